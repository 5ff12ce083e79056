//! Carrying out requests on an open volume. A mount's daemon and a command do that in the same way.

mod datasets;
mod executor;
mod import;
mod jobs;
mod reader_status;
mod replicas;
mod server;
mod status;

pub use executor::Executor;
pub use import::Importer;
pub use server::Server;
