//! The stored types of the journal, and their versions. Pure.
//!
//! A change to any type here changes the format, so none of them is shown to users as it is.
//! `docs/format.md` gives the bytes.

mod description;
mod history;
mod record;
#[cfg(test)]
mod tests;
mod v1;

pub use description::{
    Checkpoint, Configuration, Description, Finding, MAX_MEMBERS, MemberRecord, MembershipRecord,
    NodeNumber, ObjectInfo, RepairRecord, Room, ScrubRecord, SetId, SetRecord,
};
pub use history::{History, Point};
pub use record::{Body, FORMAT, Log, Records, Tip, Unusable};
