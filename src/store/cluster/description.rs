//! What a checkpoint stores of the members, and what changes for them once it is settled. Pure.

use std::time::Duration;

use super::commit_set::Reach;
use super::member_set::MemberSet;
use super::members::{Members, Waiver};
use super::target::Target;
use crate::format::Description;
use crate::node::{ObjectId, VolumeId};

/// The versions of the membership and of the stripe sets that a checkpoint carries.
#[derive(Debug, Clone, Copy)]
pub struct Versions {
    pub membership: u64,
    pub sets: u64,
}

pub fn describe(members: &mut Members, volume: VolumeId) -> (Description, Versions) {
    let (membership, version) = members.membership.record();
    let description = Description {
        volume,
        members: members.iter_mut().map(|(_, member)| member.take_record()).collect(),
        sets: members.sets().record(),
        membership,
        options: members.options.clone(),
        keys: members.keys.clone(),
        last_repair: None,
        last_scrub: None,
        flushed: None,
    };
    (description, Versions { membership: version, sets: members.sets().version() })
}

/// A checkpoint that is settled.
pub struct Started<'a> {
    pub journal: ObjectId,
    pub reach: Reach,
    pub holders: &'a [Target],
    /// The version of the membership in it, and the time of its recovery point.
    pub membership: u64,
    pub flushed: Option<Duration>,
}

/// Says whether the checkpoint has committed a new version of the membership.
pub fn settle(members: &mut Members, started: Started) -> bool {
    let Started { journal, reach, holders, membership, flushed } = started;
    assert!(members.journal < Some(journal), "journals follow each other");
    let current = holders.iter().filter(|target| members.current(target).is_some());
    let current: MemberSet = current.map(|target| target.index).collect();
    let meant = members.within(reach);
    for (index, member) in members.iter_mut().filter(|&(index, _)| meant.contains(index)) {
        member.set_has_journal(current.contains(index));
    }
    members.journal = Some(journal);
    members.journal_is_open = true;
    if reach == Reach::CommitSet {
        return false;
    }
    members.journal_of_all = Some(journal);
    members.bulk_is_idle = false;
    members.flushed = flushed;
    let changed = members.membership.commit(membership);
    // Once a majority is back, it could elect another writer, so going on without one would fork.
    if members.is_majority(holders.iter().map(|target| target.index).collect()) {
        members.waiver = Waiver::None;
    }
    changed
}
