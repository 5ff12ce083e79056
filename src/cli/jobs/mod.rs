//! `gfrfs job`, and how the other commands start a job and wait for it.

mod driver;
pub mod job;

pub use driver::WaitArgs;
