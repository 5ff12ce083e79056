//! Reporting a mount's health to other programs: the metrics server, the `on_change` program and alarms.

mod events;
mod hook;
mod job_ends;
pub mod metrics;
mod monitoring;
mod notify;
mod status_cache;

pub use hook::{Hook, HookProgram};
pub use monitoring::Monitoring;
pub use notify::{Channel, News, Notifier};
