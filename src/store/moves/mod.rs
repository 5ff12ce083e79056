//! Moving positions of stripe sets from node to node: off nodes that leave or stay away, and to where
//! they let the pool hold more.
//!
//! [`Mover`] only begins, ends and cancels moves. The copying is a repair like any other, since the
//! catalog knows that a move target lacks what its set holds.
//!
//! ```text
//!  begin --> in the journal --> copied and read back --> switch --> in the journal --> old copy deleted
//! ```

mod ending;
mod handover;
mod mover;

pub use handover::Handover;
pub use mover::Mover;
