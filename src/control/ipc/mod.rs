//! Reaching a volume's daemon over its control socket, and telling whether it is still alive.

mod credentials;
mod liveness;
pub mod process;
mod raw;
mod requests;
pub mod socket;

pub use credentials::offer_key;
pub use liveness::{HIDDEN_MOUNT, abort_dead_mounts, is_dead, locate_mount};
pub use raw::Raw;
pub use requests::{HANDOVER, POLL, ask, ask_with_progress, flush, io_stats, writer_status};
pub use socket::{Bound, Connection, HEARTBEAT, Reply};
