//! Comparing the pages of a member's listing with the catalog.

use std::sync::Arc;

use parking_lot::RwLock;

use super::damage_tracker::DamageTracker;
use super::index::Index;
use super::inventory::Inventory;
use super::listing::Listing;
use super::replica_state::ReplicaState;
use super::running_checks::{Cursor, Reason};
use crate::format::Incarnation;
use crate::node::block::BLOCK;
use crate::node::{Name, WriterId};
use crate::store::cluster::{Cluster, MemberSet, Members, Target};

/// The files that are applied under one hold of the lock, which every read and write waits for.
const LISTED_AT_ONCE: usize = 64;

pub struct Checker {
    cluster: Arc<Cluster>,
    inventory: Arc<RwLock<Inventory>>,
    damage: DamageTracker,
}

impl Checker {
    pub(super) fn new(
        cluster: Arc<Cluster>,
        inventory: Arc<RwLock<Inventory>>,
        damage: DamageTracker,
    ) -> Checker {
        Checker { cluster, inventory, damage }
    }

    /// Begins a check of the member, and returns the cursor of its first page.
    pub fn begin(&self, target: &Target, reason: Reason) -> Option<Cursor> {
        let members = self.cluster.members();
        members.current(target)?;
        let mut inventory = self.inventory.write();
        mark_unlisted(&mut inventory.index, target.index, reason, &members);
        Some(inventory.checks.begin(target.index, reason))
    }

    /// The page that a member's check is waiting for.
    pub fn cursor(&self, target: &Target) -> Option<Cursor> {
        self.inventory.read().checks.cursor(target.index)
    }

    /// The readable members that are being checked for `least` or a more serious reason.
    pub fn checking(&self, members: &Members, least: Reason) -> MemberSet {
        self.inventory.read().checks.members(least) & members.readable()
    }

    /// Runs `note` under the lock, unless the member has been demoted or its check is past `cursor`.
    fn in_check<T>(
        &self,
        (target, cursor): (&Target, &Cursor),
        note: impl FnOnce(&mut Inventory, &Members, Reason) -> T,
    ) -> Option<T> {
        let members = self.cluster.members();
        members.current(target)?;
        let mut inventory = self.inventory.write();
        let reason = inventory.checks.reason(target.index, cursor)?;
        Some(note(&mut inventory, &members, reason))
    }

    /// Applies one page of a check. Files that a member lacks on its return do not count as bad blocks; the
    /// rebuild reports them.
    pub fn note_page(&self, target: &Target, cursor: &Cursor, listing: &Listing) {
        let writer = self.cluster.writer();
        let mut faults = 0;
        for files in listing.files.chunks(LISTED_AT_ONCE) {
            self.in_check((target, cursor), |inventory, members, _| {
                for &file in files {
                    faults += usize::from(note_listed(inventory, target, file, members, writer));
                }
            });
        }
        self.in_check((target, cursor), |inventory, members, reason| {
            let is_last = listing.next.is_none();
            let (files, blocks) = drop_unlisted(&mut inventory.index, target.index, |state| {
                is_last || state.is_pack()
            });
            // A reader cannot tell a vanished file from one that the writer has deleted since the open.
            if files > 0 && reason != Reason::Returned && writer.is_some() {
                inventory.bad_blocks.add_missing(members, target, files, blocks);
                inventory.note_vanishing(target.id, self.cluster.io().now());
            }
            match &listing.next {
                Some(from) => inventory.checks.next_page(target.index, from.clone()),
                None => inventory.checks.end(target.index),
            }
        });
        if faults > 0 {
            let what = format_args!("{faults} of its files must be written anew");
            self.damage.count_bad_blocks(target, faults as u64, what);
        }
    }

    /// Whether every readable member has been checked since the open, or since it returned. Until
    /// then, the catalog only presumes what it holds.
    pub fn all_are_checked(&self, members: &Members) -> bool {
        self.checking(members, Reason::Opened).is_empty()
    }
}

/// Marks the copies that the check looks for. A routine check looks only for those that the member is
/// thought to have, and for missing ones that no repair could make.
fn mark_unlisted(index: &mut Index, member: usize, reason: Reason, members: &Members) {
    index.update_all(|state| {
        if reason == Reason::Routine {
            let is_needed = state.is_stored()
                && !members.decodes(state.set, state.intact() & members.readable())
                && members.owners(state.set).contains(member);
            state.unlisted.set(member, is_needed || state.possible().contains(member));
        } else {
            state.unlisted.set(member, members.holders(state.set).contains(member));
            state.verified.set(member, false);
        }
    });
}

/// Records a file that a member has listed. Says whether it is newly found to have the wrong length.
fn note_listed(
    inventory: &mut Inventory,
    target: &Target,
    (file, len): (Name, u64),
    members: &Members,
    writer: Option<WriterId>,
) -> bool {
    let at = target.index;
    let (name, _) = Incarnation::split(file);
    let is_current = |state: &ReplicaState| members.file(state.set, at, name) == Some(file);
    let Some(state) = inventory.index.replica_state(name).filter(is_current) else {
        // A later writer's files must never be taken for orphans.
        if let Some(member) = members.get(at).filter(|_| Some(file.id.writer) <= writer) {
            inventory.orphans.add(member, file, &inventory.index, members);
        }
        return false;
    };
    if !state.unlisted.contains(at) && !state.is_retired() {
        return false;
    }
    let has_wrong_len = inventory.index.node_len(name) != Some(len);
    let is_known = inventory.damage.contains((target.id, name));
    inventory.index.update(name, |state| {
        state.unlisted.set(at, false);
        state.lost &= state.have.contains(at);
        if has_wrong_len || is_known || !state.have.contains(at) {
            state.set_copy(at, true, has_wrong_len || is_known);
        }
    });
    if has_wrong_len && writer.is_some() {
        inventory.damage.set((target.id, name), true);
    }
    let is_news = has_wrong_len && !state.damaged.contains(at);
    if is_news {
        inventory.bad_blocks.begin((target.id, name), 1);
    }
    is_news
}

/// Marks the member's unlisted copies as missing, for the objects that pass `among`. Returns how many
/// stored ones it was thought to have, and their blocks.
fn drop_unlisted(
    index: &mut Index,
    member: usize,
    among: impl Fn(&ReplicaState) -> bool,
) -> (u64, u64) {
    let is_missing = |state: &ReplicaState| state.unlisted.contains(member) && among(state);
    let missing =
        index.names(|state| is_missing(state) && state.is_stored() && state.have.contains(member));
    let count = missing
        .filter_map(|name| index.node_len(name))
        .fold((0, 0), |(files, blocks), len| (files + 1, blocks + len.div_ceil(BLOCK as u64)));
    index.update_all(|state| {
        if is_missing(state) {
            state.set_copy(member, false, false);
        }
    });
    count
}
