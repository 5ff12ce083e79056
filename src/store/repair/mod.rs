//! Giving nodes the copies that they lack or have damaged, and looking for such damage.
//!
//! The catalog says what needs repair, so no queue is kept or stored, and the work resumes after a
//! restart. [`Repairer`] owns what is running and the progress so far. `rebuilder` makes one copy, and
//! [`Scrubber`] has every copy checked.

mod object_check;
mod plan;
mod progress;
mod rebuilder;
mod repairer;
mod scrubber;

pub use progress::Work;
pub use repairer::Repairer;
pub use scrubber::{ScrubId, ScrubStatus, Scrubber};
