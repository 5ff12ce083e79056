//! Reporting a mount's health to other programs: the metrics server and the `on_change` program.

mod events;
mod hook;
mod job_ends;
pub mod metrics;
mod monitoring;
mod status_cache;

pub use hook::{Hook, HookProgram};
pub use monitoring::Monitoring;
