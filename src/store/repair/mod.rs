//! Giving nodes the copies that they lack or have damaged, and looking for such damage.
//!
//! The catalog says what needs repair, so no queue is kept or stored, and the work resumes after a
//! restart. [`Repairer`] owns what is running and the progress so far. `rebuild` makes one copy, and
//! [`Scrubber`] has every copy checked.

mod order;
mod progress;
mod rebuild;
mod repairer;
mod scrub;

pub use progress::Work;
pub use repairer::Repairer;
pub use scrub::{ScrubId, ScrubStatus, Scrubber};
