//! Giving nodes the copies that they lack or have damaged, and looking for such damage.
//!
//! The catalog says what needs repair, so no queue is kept or stored, and the work resumes after a
//! restart. [`Repair`] owns what is running and the progress so far. `rebuild` makes one copy, and
//! [`Scrubber`] has every copy checked.

mod order;
mod owner;
mod progress;
mod rebuild;
mod scrub;

pub use owner::Repair;
pub use progress::Work;
pub use scrub::{Scrubber, Standing, Ticket};
