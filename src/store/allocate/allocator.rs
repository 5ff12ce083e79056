//! The allocator. Its lock comes before the cluster's.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::format::{NodeNumber, SetId};
use crate::node::block::{BLOCK, PAYLOAD};
use crate::store::catalog::{Catalog, SetPin, Summary};
use crate::store::cluster::{Cluster, MemberSet, Members};
use crate::store::placement::{Coder, NodeRoom, Pick, Pool, StripeSet};

/// Long strips are a multiple of this many blocks, which is also the unit of reading ahead.
pub const CHUNK_BLOCKS: usize = 256;
/// How often a set that is not fit for new data is looked at again, while nothing else changes.
const REVIEW: Duration = Duration::from_secs(1);

pub struct Allocator {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    state: Mutex<AllocatorState>,
}

#[derive(Default)]
struct AllocatorState {
    /// The bytes of files that the set gets before the next is chosen.
    left: u64,
    /// When the last was chosen, with the writable members and the version of the sets then.
    chosen_at: Duration,
    chosen_for: (MemberSet, u64),
}

/// Room for one segment.
pub struct Allocation {
    pub set: SetId,
    pub coder: Arc<Coder>,
    pub pin: SetPin,
    pub strip_blocks: usize,
    /// The data that fits. It is less than usual where a node is nearly full.
    pub capacity: usize,
}

/// The nodes' room at one moment.
struct SpaceView<'a> {
    members: &'a Members,
    pool: &'a Pool,
    summary: Summary,
    rooms: Vec<NodeRoom>,
}

fn free(room: &NodeRoom) -> u64 {
    room.free.saturating_sub(room.promised)
}

fn headroom(room: &NodeRoom) -> u64 {
    room.headroom.saturating_sub(room.promised)
}

/// While segments are recoded, the widths are chosen for the room that this will free.
fn eventual(room: &NodeRoom, now: u64) -> u64 {
    if now == 0 { 0 } else { now.saturating_add(room.outdated) }
}

impl<'a> SpaceView<'a> {
    fn new(members: &'a Members, catalog: &Catalog) -> SpaceView<'a> {
        let pool = &**members.pool();
        let summary = catalog.summary(members);
        let rooms = summary.capacity(members).rooms(pool);
        SpaceView { members, pool, summary, rooms }
    }

    fn rooms_of(&self, numbers: &[NodeNumber]) -> impl Iterator<Item = &NodeRoom> {
        let all = self.pool.numbers().iter().zip(&self.rooms);
        all.filter(|(number, _)| numbers.contains(number)).map(|(_, room)| room)
    }

    fn least(&self, set: &StripeSet, bytes: fn(&NodeRoom) -> u64) -> u64 {
        self.rooms_of(set.numbers()).map(bytes).min().unwrap_or(0)
    }

    /// Whether the policy allows new data there, and nothing is about to move or recode it.
    fn is_allowed(&self, set: &StripeSet) -> bool {
        set.is_open() && self.pool.allows(set)
    }

    fn is_fit(&self, set: &StripeSet) -> bool {
        self.is_allowed(set) && self.rooms_of(set.numbers()).all(|room| room.in_use)
    }

    /// The best set by the room for users, or else by that for cleaning. With no room at all, the
    /// present one stays if it may.
    fn pick(&self) -> Option<Pick> {
        let sets = self.members.sets();
        let bytes = |set: &StripeSet| self.summary.contents(set.id()).node_bytes;
        let existing: Vec<_> = sets.iter().map(|set| (set, bytes(set))).collect();
        let absent = self.rooms.iter().enumerate().filter(|(_, room)| !room.in_use);
        let away = absent.map(|(index, _)| 1 << index).sum();
        let by = |bytes: &dyn Fn(&NodeRoom) -> u64| {
            self.pool.next_set(&Vec::from_iter(self.rooms.iter().map(bytes)), away, &existing)
        };
        let can_be_written = |pick: &Pick| match pick {
            Pick::Existing(id) => self.members.can_fill(*id),
            Pick::New { layout, numbers } => {
                self.rooms_of(numbers).filter(|room| room.in_use).count() >= layout.k()
            }
        };
        let roomy = by(&|room| eventual(room, free(room)))
            .filter(can_be_written)
            .or_else(|| by(&|room| eventual(room, headroom(room))).filter(can_be_written));
        let present = sets.filling();
        if roomy.is_some() || self.is_allowed(present) && self.members.can_fill(present.id()) {
            return roomy;
        }
        let any = by(&|room| room.total.max(1));
        any.filter(|pick| can_be_written(pick) || !self.is_allowed(present))
    }

    /// The data that a set gets before the next is chosen. It is little at first, so that the first data is
    /// spread too.
    fn share(&self) -> u64 {
        let totals: Vec<u64> = self.rooms.iter().map(|room| room.total).collect();
        (self.summary.data / 16).min(self.pool.holds(&totals) / 256)
    }
}

impl Allocator {
    pub fn new(cluster: Arc<Cluster>, catalog: Arc<Catalog>) -> Allocator {
        Allocator { cluster, catalog, state: Mutex::default() }
    }

    fn strip_blocks(&self, coder: &Coder, members: &Members) -> usize {
        let in_memory = self.cluster.settings().stripe_bytes / (coder.code().strips() * BLOCK);
        let on_a_node = self.catalog.sizes().segment as usize / (coder.slots() * BLOCK);
        let row = (coder.code().data_strips() * PAYLOAD) as u64;
        let wished = members.options().segment_size.map_or(u64::MAX, |size| size.div_ceil(row));
        let blocks = (in_memory.min(on_a_node) as u64).min(wished).max(1) as usize;
        if blocks > CHUNK_BLOCKS { blocks - blocks % CHUNK_BLOCKS } else { blocks }
    }

    fn full_capacity(&self, coder: &Coder, members: &Members) -> u64 {
        (self.strip_blocks(coder, members) * coder.code().data_strips() * PAYLOAD) as u64
    }

    /// The data in a full segment of the set that is being filled.
    pub fn segment_capacity(&self) -> u64 {
        let members = self.cluster.members();
        self.full_capacity(members.sets().filling().coder(), &members)
    }

    /// Makes the best set the one that is being filled.
    fn choose(&self, state: &mut AllocatorState) {
        let members = self.cluster.members();
        let space = SpaceView::new(&members, &self.catalog);
        let pick = space.pick();
        let pool = members.pool().clone();
        let share = space.share();
        let known = match &pick {
            Some(Pick::New { layout, .. }) => members.sets().coder_for(layout),
            _ => None,
        };
        drop(members);
        match pick {
            Some(Pick::Existing(id)) => self.catalog.sets().fill(id),
            Some(Pick::New { layout, numbers }) => match pool.coder(&layout, known) {
                Ok(coder) => self.catalog.sets().fill_new(&pool, numbers, coder),
                Err(refusal) => {
                    log::error!("new data stays in the stripe set that it was in: {refusal}")
                }
            },
            None => {}
        }
        let members = self.cluster.members();
        state.left = if pool.rotates(members.sets().filling()) { 1 } else { share.max(1) };
        state.chosen_at = self.cluster.io().now();
        state.chosen_for = (members.writable(), members.sets().version());
    }

    /// Leaves a set that has lost a node or is on its way out, without waiting for the next segment.
    /// With `always`, it chooses anew in any case.
    pub fn review(&self, always: bool) {
        let mut state = self.state.lock();
        let members = self.cluster.members();
        let is_due = state.chosen_for != (members.writable(), members.sets().version())
            || state.chosen_at + REVIEW <= self.cluster.io().now();
        let set = members.sets().filling();
        let is_fit = set.is_open()
            && members.pool().allows(set)
            && members.writable().includes(members.owners(set.id()));
        let is_worthwhile = is_due && !is_fit && members.is_quorum(members.voting());
        drop(members);
        if self.cluster.writer().is_some() && (always || is_worthwhile) {
            self.choose(&mut state);
        }
    }

    /// Chooses the set of the next segment, if that is due. [`Allocator::allocate`] then need not.
    pub fn choose_ahead(&self) {
        let mut state = self.state.lock();
        if state.left == 0 && self.cluster.writer().is_some() {
            self.choose(&mut state);
        }
    }

    /// Room for the next segment. The caller has made sure that the pool has room for what it puts there.
    pub fn allocate(&self) -> Allocation {
        let mut state = self.state.lock();
        if let Some(allocation) = self.take(&mut state, false) {
            return allocation;
        }
        self.choose(&mut state);
        self.take(&mut state, true).expect("a set that has just been chosen is taken as it is")
    }

    /// Room in the set that is being filled. `None` if it is time to choose another, unless `just_chosen`.
    fn take(&self, state: &mut AllocatorState, just_chosen: bool) -> Option<Allocation> {
        let members = self.cluster.members();
        let space = SpaceView::new(&members, &self.catalog);
        let set = members.sets().filling();
        let coder = set.coder().clone();
        let free = space.least(set, free);
        let full = self.full_capacity(&coder, &members);
        if !just_chosen && (state.left == 0 || !space.is_fit(set) || coder.holds(free) < full) {
            return None;
        }
        // A short segment dips into the reserve, rather than be followed by ever shorter ones.
        let wanted = if free > 0 { coder.holds(free).max(full / 8) } else { full };
        let possible = coder.holds(space.least(set, headroom));
        let capacity = full.min(wanted).min(possible.max(PAYLOAD as u64));
        state.left = state.left.saturating_sub(capacity);
        Some(Allocation {
            set: set.id(),
            pin: self.catalog.sets().pin(&members, set.id(), coder.takes(capacity).max(1)),
            strip_blocks: (capacity as usize).div_ceil(coder.code().data_strips() * PAYLOAD),
            capacity: capacity as usize,
            coder,
        })
    }
}
