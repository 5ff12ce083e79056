//! `add`, `remove`, `replace` and `reshape`: vetting new nodes, beginning a change of membership, and ending or cancelling it safely.
//!
//! The steps themselves are the cluster's. [`Changes`] says whether a change may begin, and owns the
//! one decision that can lose data: when the leaving nodes are no longer needed.

mod changes;
mod goal;
mod request;

pub use changes::Changes;
pub use request::Change;
