//! Reaching a volume's daemon over its control socket, and telling whether it is still alive.

mod credentials;
mod liveness;
pub mod process;
mod requests;
pub mod socket;

pub use credentials::offer_key;
pub use liveness::{OUT_OF_SIGHT, cut_off_last_writer, is_dead, whereabouts};
pub use requests::{HANDOVER, POLL, ask, flush};
pub use socket::{Bound, Connection, HEARTBEAT, Reply};
