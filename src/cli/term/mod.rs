//! What commands write: results, progress bars and the log.

mod format;
pub mod logging;
mod output;
mod progress;

pub use format::{
    bytes, costs, count, fast_nodes, healing, nodes, numbers, plain_table, purpose, rebuilt, time,
};
pub use output::{plain, print, print_json, print_while_read, say};
pub use progress::{job_progress, shows_progress, with_progress};
