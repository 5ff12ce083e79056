//! `gfrfs job`, and how the other commands start a job and wait for it.

mod driver;
pub mod job;
mod outcome;

pub use driver::{WaitArgs, run_request};
pub use outcome::{conclude, remaining_problems};
