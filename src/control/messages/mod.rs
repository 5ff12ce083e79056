//! What gfrfs tells the operator: problems, warnings, and the cure for each error. Pure.

pub mod advice;
mod errors;
mod fullness;

pub use errors::{explain, explain_unfinished};
pub use fullness::{Contents, Fullness};
