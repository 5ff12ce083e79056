//! How much more the nodes can take.
//!
//! Every node holds an equal share, so the fullest sets the limit, and nodes on one filesystem
//! divide its space. A reserve is held back so that a full volume can still commit and clean.

use std::sync::atomic::Ordering;

use super::description::Room;
use super::object::Placement;
use super::roster::{Roster, Seat, State};
use super::{NodeNumber, Settings, Store};
use crate::node::Disk;
use crate::node::frame::{BLOCK, PAYLOAD};

/// The sizes of things, which shrink with the nodes so that the reserve stays a small part of them.
pub struct Sizes {
    pub stripe: usize,
    pub journal: u64,
}

impl Sizes {
    pub fn new(settings: &Settings, roster: &Roster) -> Sizes {
        let shares = roster.iter().filter_map(|(_, seat)| match &seat.disk {
            Some((disk, _)) => Some(disk.total / sharers(roster, seat).count() as u64),
            None => seat.member.room.map(|room| room.total),
        });
        let smallest = shares.min().unwrap_or(u64::MAX);
        // A mount reads every node's journal into memory at once.
        let journal = (smallest / 128).min((128 << 20) / roster.iter().count().max(1) as u64);
        Sizes {
            stripe: (smallest / 16).max(256 << 10).min(settings.stripe_bytes as u64) as usize,
            journal: journal.max(64 << 10).min(settings.journal_bytes),
        }
    }
}

fn filesystem(seat: &Seat) -> Option<&String> {
    let home = seat.member.home.as_ref().map(|(id, _)| id);
    seat.disk.as_ref().map(|(disk, _)| &disk.id).or(home)
}

/// The members on the same filesystem as `seat`, itself included, and those that will be back there.
pub fn sharers<'a>(roster: &'a Roster, seat: &'a Seat) -> impl Iterator<Item = &'a Seat> {
    let counts = move |other: &Seat| {
        other.state > State::Away || other.member.id == seat.member.id || !roster.is_leaving(other)
    };
    let all = roster.iter().map(|(_, other)| other);
    all.filter(move |&other| filesystem(other) == filesystem(seat) && counts(other))
}

/// In bytes of files.
#[derive(Debug, Clone, Copy, Default)]
pub struct Space {
    pub total: u64,
    pub free: u64,
    /// What cleaning may use: all but the room for a checkpoint that writes every page.
    pub headroom: u64,
    /// The bytes of packs that fit on each node beside the journal.
    pub spare: u64,
    /// The node with the least room.
    pub fullest: Option<NodeNumber>,
}

impl Placement {
    /// The bytes of files that fit where each node has `bytes`.
    pub fn holds(&self, bytes: u64) -> u64 {
        let data = u128::from(bytes) * (self.code.data_strips() * PAYLOAD) as u128
            / (self.slots() * BLOCK) as u128;
        data.try_into().unwrap_or(u64::MAX)
    }

    /// What `data` bytes of files take on each node.
    pub fn takes(&self, data: u64) -> u64 {
        (u128::from(data) * (self.slots() * BLOCK) as u128
            / (self.code.data_strips() * PAYLOAD) as u128) as u64
    }
}

impl Store {
    /// The journal's length at which a checkpoint is due.
    pub fn journal_limit(&self) -> u64 {
        self.sizes.journal
    }

    /// What a node keeps free: for two segments, and for journals and a checkpoint written anew.
    pub(super) fn reserve(
        &self,
        roster: &Roster,
        placement: &Placement,
        disk_share: u64,
    ) -> (u64, u64) {
        let segment = (self.sizes.stripe * placement.slots() / placement.code.strips()) as u64;
        (
            2 * segment,
            4 * self.sizes.journal + roster.metadata_len + (disk_share / 200).min(1 << 30),
        )
    }

    /// The seat's part of its filesystem, less what was written since the probe and what rebuilds will add.
    pub(super) fn share(&self, roster: &Roster, seat: &Seat) -> Option<Disk> {
        let (disk, written_then) = seat.disk.as_ref()?;
        let (count, owed) = sharers(roster, seat)
            .fold((0, 0), |(count, owed), other| (count + 1, owed + other.owed));
        let since = self.written.load(Ordering::Relaxed).saturating_sub(*written_then);
        let free = (disk.free.saturating_sub(owed) / count).saturating_sub(since);
        Some(Disk { total: disk.total / count, free, ..disk.clone() })
    }

    /// Notes what each node in use can hold, for the time when it is away. A large change is worth
    /// a checkpoint.
    pub(super) fn remember_room(&self, roster: &mut Roster) {
        for index in roster.at_least(State::Online).iter() {
            let share = roster.get(index).and_then(|seat| self.share(roster, seat));
            if let Some((seat, disk)) = roster.get_mut(index).zip(share) {
                let usable = disk.free.saturating_add(seat.holds);
                seat.member.room = Some(Room { total: disk.total, usable });
                if seat.recorded_room.abs_diff(usable) > disk.total / 8 {
                    self.want_checkpoint();
                }
            }
        }
    }

    pub fn space(&self) -> Space {
        let roster = self.roster.read();
        let placement = roster.newest();
        let seats = roster.iter().map(|(_, seat)| seat);
        let seats = seats.filter(|seat| placement.position(seat.member.number).is_some());
        let space_of = |seat: &Seat, total: u64, free: u64| {
            let (cleaning, metadata) = self.reserve(&roster, placement, total);
            let less = |bytes: u64, reserve| placement.holds(bytes.saturating_sub(reserve));
            Space {
                total: less(total, cleaning + metadata),
                free: less(free, cleaning + metadata),
                headroom: less(free, roster.metadata_len + 2 * self.sizes.journal),
                spare: free.saturating_sub(2 * self.sizes.journal),
                fullest: Some(seat.member.number),
            }
        };
        // A node that is only read gets neither the writes nor the deletes, so its figures say nothing.
        let best = seats.clone().map(|seat| seat.state).fold(State::Readable, State::max);
        let present = seats.clone().filter(|seat| seat.state == best).filter_map(|seat| {
            self.share(&roster, seat).map(|disk| space_of(seat, disk.total, disk.free))
        });
        // One that is away has to take it all when it returns, but cleaning need not wait for that.
        let is_measured = |seat| sharers(&roster, seat).any(|other| other.state == best);
        let absent = seats.filter(|seat| seat.state < best && !roster.is_leaving(seat));
        let absent = absent
            .filter(|seat| filesystem(seat).is_none() || !is_measured(seat))
            .filter_map(|seat| {
                let room = seat.member.room?;
                let space = space_of(seat, room.total, room.usable.saturating_sub(seat.holds));
                Some(Space { headroom: u64::MAX, spare: u64::MAX, ..space })
            });
        let least = |a: Space, b: Space| Space {
            total: a.total.min(b.total),
            free: a.free.min(b.free),
            headroom: a.headroom.min(b.headroom),
            spare: a.spare.min(b.spare),
            fullest: if (b.free, b.spare) < (a.free, a.spare) { b.fullest } else { a.fullest },
        };
        present.reduce(least).map(|present| absent.fold(present, least)).unwrap_or_default()
    }
}
