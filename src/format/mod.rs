//! The stored types of the journal, and their versions. Pure.
//!
//! A change to any type here changes the format, so none of them is shown to users as it is.
//! `docs/internals/format.md` gives the bytes.

mod copies;
mod description;
mod envelope;
mod history;
mod jobs;
mod keys;
mod numbers;
mod object;
mod record;
mod sets;
#[cfg(test)]
mod tests;
mod v1;
mod v2;

pub use copies::{DamageRecord, HighWaterMark, Loss};
pub use description::{
    Checkpoint, Configuration, Description, DriveRecord, MAX_MEMBERS, MemberRecord,
    MembershipRecord, Options, RepairRecord, Room, ScrubRecord, Tier,
};
pub use history::{CommitSet, History, Lsn};
pub use jobs::{JobKind, JobsRecord, ScrubCounts, ScrubProgress};
pub use keys::{Keys, MAX_SLOTS, Slot};
pub use numbers::{NodeNumber, SetId};
pub use object::{Framing, ObjectInfo};
pub use record::{Body, FORMAT, Log, LogEnd, Records, Unusable};
pub use sets::{Coding, Incarnation, Move, Part, PolicyRecord, SERIAL_BITS, SetRecord, SetsRecord};
pub use v1::decode_object;
