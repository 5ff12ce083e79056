//! What gfrfs tells the operator: problems, warnings, and what to do about each error. Pure.

pub mod advice;
mod errors;
mod fullness;
mod headline;

pub use errors::{explain, explain_unfinished};
pub use fullness::{DataUsage, Fullness};
pub use headline::{count, headline};
