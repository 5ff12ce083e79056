//! What commands write: results, progress bars and the log.

pub mod logging;
mod output;

pub use output::{
    bytes, costs, count, job_progress, nodes, numbers, plain, print, print_json, rebuilt, say,
    time, with_progress,
};
