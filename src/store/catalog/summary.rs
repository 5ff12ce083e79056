//! What the catalog's groups add up to, for the members as they are now. Pure.

use std::collections::BTreeMap;

use super::index::{Group, Index};
use super::replica_state::{Lifecycle, ReplicaState};
use crate::format::SetId;
use crate::node::Disk;
use crate::store::cluster::{MemberSet, Members};
use crate::store::placement::{
    Balance, Capacity, DiskSpace, Load, NodeUsage, Presence, Sizes, StripeSet,
};

/// One member's bytes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Bytes {
    /// What it should hold, as an owner or a move target, and what it does hold.
    pub holds: u64,
    pub stored: u64,
    /// What it lacks or has damaged: as an owner, and as a move target.
    pub missing: u64,
    pub incoming: u64,
    /// The part of what it lacks as an owner that no repair can give it.
    beyond_repair: u64,
    /// The part of what it lacks that its check may yet find.
    unlisted: u64,
    /// The segments among what it should hold, and the outdated and the hot ones among those.
    pub segments: u64,
    outdated: u64,
    hot: u64,
    promised: u64,
    /// Its copies for the read cache, which it need not hold.
    cached: u64,
}

/// One set's stored segments.
#[derive(Debug, Clone, Copy, Default)]
pub struct Contents {
    pub count: usize,
    /// Whether a repair could not recover one of them.
    pub has_lost: bool,
    /// Their length on each holder, and the data in them.
    pub node_bytes: u64,
    pub data_bytes: u64,
}

pub struct Summary {
    /// By member index.
    bytes: Vec<Bytes>,
    sets: BTreeMap<SetId, Contents>,
    /// Objects that a repair could not recover whole.
    pub lost: usize,
    /// The data in segments, as it is stored and before compression.
    pub data: u64,
    pub plain: u64,
    /// The part of that on fast nodes, and the packs that only they have.
    pub unflushed: u64,
    unflushed_packs: u64,
    /// The members that have come back, and count for nothing until they are checked.
    unchecked: MemberSet,
    metadata: u64,
    sizes: Sizes,
}

impl Summary {
    pub(super) fn new(
        (index, unchecked): (&Index, MemberSet),
        members: &Members,
        sizes: Sizes,
        metadata: u64,
    ) -> Summary {
        let slots = members.all().iter().last().map_or(0, |last| last + 1);
        let bytes = vec![Bytes::default(); slots];
        let (sets, lost, data, plain, unflushed, unflushed_packs) = Default::default();
        let mut summary = Summary {
            bytes,
            sets,
            lost,
            data,
            plain,
            unflushed,
            unflushed_packs,
            unchecked,
            metadata,
            sizes,
        };
        for (state, group) in index.groups() {
            match state.lifecycle {
                Lifecycle::Stored => summary.add(state, group, members),
                Lifecycle::Writing => {
                    summary.promise(members.holders(state.set) - state.have, group.node_bytes);
                }
                Lifecycle::Retired if state.cached => {
                    state.have.iter().for_each(|at| summary.bytes[at].cached += group.node_bytes);
                }
                Lifecycle::Retired => {}
            }
        }
        summary
    }

    fn add(&mut self, state: &ReplicaState, group: &Group, members: &Members) {
        let len = group.node_bytes;
        let owners = members.owners(state.set);
        let outdated = members.set(state.set).is_some_and(StripeSet::is_outdated);
        let hot = members.set(state.set).is_some_and(|set| members.pool().is_hot(set));
        for member in members.holders(state.set).iter() {
            let bytes = &mut self.bytes[member];
            let lacks = !state.intact().contains(member);
            let len_if = |applies| if applies { len } else { 0 };
            bytes.holds += len;
            bytes.stored += len_if(state.have.contains(member));
            bytes.missing += len_if(lacks && owners.contains(member));
            bytes.beyond_repair += len_if(lacks && owners.contains(member) && state.lost);
            bytes.incoming += len_if(lacks && !owners.contains(member));
            bytes.unlisted += len_if((state.unlisted - state.have).contains(member));
            bytes.segments += len_if(!state.is_pack());
            bytes.outdated += len_if(outdated);
            bytes.hot += len_if(hot);
        }
        if state.lost {
            self.lost += group.len();
        }
        if state.set == SetId::FAST_MIRROR {
            self.unflushed_packs += len;
        } else if state.is_fast(members) {
            self.unflushed += group.data_bytes;
        }
        if !state.is_pack() {
            self.data += group.data_bytes;
            self.plain += group.plain_bytes;
            let contents = self.sets.entry(state.set).or_default();
            contents.count += group.len();
            contents.has_lost |= state.lost;
            contents.node_bytes += len;
            contents.data_bytes += group.data_bytes;
        }
    }

    /// Counts bytes that are on their way to each of `indexes`.
    pub(super) fn promise(&mut self, indexes: MemberSet, bytes: u64) {
        for member in indexes.iter() {
            self.bytes[member].promised += bytes;
        }
    }

    pub fn bytes(&self, index: usize) -> Bytes {
        self.bytes.get(index).copied().unwrap_or_default()
    }

    pub fn contents(&self, set: SetId) -> Contents {
        self.sets.get(&set).copied().unwrap_or_default()
    }

    /// The sets that hold data, and the one that is about to.
    pub fn sets_in_use<'a>(&self, members: &'a Members) -> impl Iterator<Item = &'a StripeSet> {
        let filling = members.sets().filling().id();
        members
            .sets()
            .iter()
            .filter(move |set| set.id() == filling || self.sets.contains_key(&set.id()))
    }

    /// The bytes that `indexes` lack, as owners or move targets.
    pub fn lacking(&self, indexes: MemberSet) -> u64 {
        indexes.iter().map(|index| self.bytes(index).missing + self.bytes(index).incoming).sum()
    }

    fn current(&self, members: &Members) -> MemberSet {
        (members.in_use() - self.unchecked) & members.select(|member| member.has_journal())
    }

    /// The members that are in use and lack nothing that they keep.
    pub fn whole(&self, members: &Members) -> MemberSet {
        let current = self.current(members);
        current.iter().filter(|&index| self.bytes(index).missing == 0).collect()
    }

    /// Those that lack nothing that they could be given.
    pub fn caught_up(&self, members: &Members) -> MemberSet {
        let current = self.current(members);
        current
            .iter()
            .filter(|&index| self.bytes(index).missing == self.bytes(index).beyond_repair)
            .collect()
    }

    /// Whether some move can end. That of a set with a lost segment waits for a node or for the operator.
    pub fn is_moving(&self, members: &Members) -> bool {
        members.sets().iter().any(|set| set.is_moving() && !self.contents(set.id()).has_lost)
    }

    /// Whether every owner of a set in use is whole.
    pub fn is_protected(&self, members: &Members) -> bool {
        let whole = self.whole(members);
        self.sets_in_use(members).all(|set| whole.includes(members.owners(set.id())))
    }

    /// Its nodes are in the order of [`Members::iter`].
    pub fn capacity<'a>(&self, members: &'a Members) -> Capacity<'a> {
        let leaving = members.leaving();
        // A full node is not sent what it lacks, so the rest of its reserve is available for cleaning.
        let full = members.full();
        let nodes = members.iter().map(|(index, member)| {
            let home = member.record().home.as_ref().map(|(id, _)| id);
            let presence = match (member.is_writable(), member.is_readable()) {
                (true, _) => Presence::Writable,
                (false, true) => Presence::ReadOnly,
                (false, false) => Presence::Away,
            };
            let bytes = self.bytes(index);
            let written = member.link().map_or(0, |link| link.written());
            // Whatever its filesystem says, a node whose reserve is not whole has no other room.
            let is_short = member.link().is_some_and(|link| link.reserve().is_short());
            let free = |disk: &Disk| {
                members.reserved_on(disk).saturating_add(if is_short { 0 } else { disk.free })
            };
            let packs = if member.is_fast() { 0 } else { self.unflushed_packs };
            let awaited = bytes.missing + bytes.incoming - bytes.unlisted + packs;
            let holds = bytes.holds + bytes.cached + packs;
            let is_bucket = member.link().is_some_and(|link| link.location().is_bucket());
            let (probed, written_since) = match (member.disk(), members.options().bucket_size) {
                (Some(_), Some(total)) if is_bucket => {
                    (Some(DiskSpace { total, free: total.saturating_sub(holds) }), 0)
                }
                (Some((disk, then)), _) => (
                    Some(DiskSpace { total: disk.total, free: free(disk) }),
                    written.saturating_sub(*then),
                ),
                (None, _) => (None, 0),
            };
            NodeUsage {
                number: member.number(),
                tier: member.tier(),
                presence,
                leaving: leaving.contains(index),
                written_off: member.is_written_off(),
                filesystem: member.disk().map(|(disk, _)| &disk.id).or(home).map(String::as_str),
                probed,
                written_since,
                remembered: member.record().room,
                holds,
                missing: if full.contains(index) { 0 } else { awaited },
                segments: bytes.segments + bytes.cached,
                outdated: bytes.outdated,
                hot: bytes.hot,
                promised: bytes.promised,
            }
        });
        let data_in = |is_meant: &dyn Fn(&StripeSet) -> bool| {
            let sets = members.sets().bulk().filter(|set| is_meant(set));
            sets.map(|set| self.contents(set.id()).data_bytes).sum()
        };
        let recoding = data_in(&StripeSet::is_outdated);
        let hot = data_in(&|set| members.pool().is_hot(set));
        let sizes = self.sizes.for_code(members.sets().filling().coder());
        Capacity {
            nodes: nodes.collect(),
            sizes,
            metadata: self.metadata,
            data: self.data,
            recoding,
            hot,
            unflushed: self.unflushed,
        }
    }

    /// Those of all sets of bulk nodes.
    pub fn loads(&self, members: &Members) -> Vec<Load> {
        members.sets().bulk().map(|set| self.load(set)).collect()
    }

    fn load(&self, set: &StripeSet) -> Load {
        let Contents { count, node_bytes, has_lost, .. } = self.contents(set.id());
        let id = set.id();
        let coder = set.coder().clone();
        let numbers = set.final_numbers();
        Load { id, coder, numbers, bytes: node_bytes, segments: count, has_lost }
    }

    /// For deciding on moves. Outdated sets are left to be recoded, and empty ones to the allocator.
    pub fn balance(&self, members: &Members) -> Balance {
        let pool = members.pool();
        // A segment that is still being filled must not keep a node from leaving.
        let matters = |set: &&StripeSet| {
            self.sets.contains_key(&set.id()) || set.numbers().iter().any(|&at| !pool.contains(at))
        };
        let sets = members.sets().bulk().filter(|set| !set.is_outdated()).filter(matters);
        let loads = sets.map(|set| self.load(set));
        Balance::new(pool.clone(), loads.collect(), self.capacity(members).rooms(pool))
    }
}
