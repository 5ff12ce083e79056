//! The allocator. Its lock comes before the cluster's.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::format::{NodeNumber, SetId};
use crate::node::block::{BLOCK, PAYLOAD};
use crate::pool::{self, NodeFill};
use crate::store::catalog::{Catalog, SetPin, Summary};
use crate::store::cluster::{Cluster, MemberSet, Members};
use crate::store::placement::{Coder, NodeRoom, Pick, Pool, StripeSet, WriteClass};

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
    /// By class of writes.
    choices: [Choice; WriteClass::ALL.len()],
    /// The bytes that files take, as the last writer of new data has told.
    used: Option<u64>,
}

/// The last choice of a set for one class.
#[derive(Default)]
struct Choice {
    /// The bytes of files that the set gets before the next is chosen.
    left: u64,
    /// When it was made, with the writable members and the version of the sets then.
    chosen_at: Duration,
    chosen_for: (MemberSet, u64),
    /// The nodes whose disks were failing then.
    failing: Vec<NodeNumber>,
}

/// Room for one segment.
pub struct Allocation {
    pub set: SetId,
    pub is_fast: bool,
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
    class: WriteClass,
    summary: Summary,
    rooms: Vec<NodeRoom>,
}

/// The set of `class`. One that has found none shares that of new data.
fn filling(members: &Members, class: WriteClass) -> &StripeSet {
    members.sets().filled_by(class).unwrap_or(members.sets().filling())
}

fn headroom(room: &NodeRoom) -> u64 {
    room.headroom.saturating_sub(room.promised)
}

impl<'a> SpaceView<'a> {
    fn new(members: &'a Members, catalog: &Catalog, class: WriteClass) -> SpaceView<'a> {
        let pool = members.pool().for_class(class);
        let summary = catalog.summary(members);
        let mut rooms = summary.capacity(members).rooms(pool);
        // While recoding waits, hot data gives no room back.
        if rooms.iter().any(NodeRoom::delays_recoding) {
            rooms.iter_mut().for_each(|room| room.hot = 0);
        }
        for (number, room) in pool.numbers().iter().zip(&mut rooms) {
            room.expected =
                members.arrival().and_then(|it| it.freed.get(number).copied()).unwrap_or(0);
        }
        SpaceView { members, pool, class, summary, rooms }
    }

    /// Recoding may use half the reserve of a node with hot data, since it is about to free more.
    fn free(&self, room: &NodeRoom) -> u64 {
        let dip = if self.class == WriteClass::Cold { room.hot } else { 0 };
        let most = room.headroom.saturating_sub(room.reserve / 2).max(room.free);
        room.free.saturating_add(dip).min(most).saturating_sub(room.promised)
    }

    /// While segments are recoded or sources deleted, the widths are chosen for the room that this will free. A node
    /// counts only if it has some room `now`.
    fn eventual(room: &NodeRoom, bytes: u64, now: u64) -> u64 {
        let freed = (room.outdated + room.hot).saturating_add(room.expected);
        if now == 0 { 0 } else { bytes.saturating_add(freed).saturating_sub(room.promised).max(1) }
    }

    fn rooms_of(&self, numbers: &[NodeNumber]) -> impl Iterator<Item = &NodeRoom> {
        let all = self.pool.numbers().iter().zip(&self.rooms);
        all.filter(|(number, _)| numbers.contains(number)).map(|(_, room)| room)
    }

    fn least(&self, set: &StripeSet, bytes: impl Fn(&NodeRoom) -> u64) -> u64 {
        self.rooms_of(set.numbers()).map(bytes).min().unwrap_or(0)
    }

    /// Whether the policy allows new data there, and nothing is about to move or recode it.
    fn is_allowed(&self, set: &StripeSet) -> bool {
        set.is_open() && self.pool.allows(set)
    }

    fn is_fit(&self, set: &StripeSet) -> bool {
        self.is_allowed(set) && self.rooms_of(set.numbers()).all(|room| room.in_use)
    }

    /// Whether new data is hot, where files take `used` bytes.
    fn is_young(&self, used: Option<u64>) -> bool {
        let usable = self.rooms.iter().map(|it| it.usable.saturating_add(it.expected));
        let promised = || self.pool.holds(&Vec::from_iter(usable));
        let coming = self.members.arrival().map_or(0, |it| it.bytes);
        self.class == WriteClass::New
            && self.pool.has_hot_data()
            && pool::is_young(used.unwrap_or(self.summary.data).saturating_add(coming), promised())
    }

    /// The nodes whose disks are failing, unless an import would not fit without them.
    fn avoided(&self) -> Vec<NodeNumber> {
        let failing = self.members.failing();
        let Some(arrival) = self.members.arrival().filter(|_| !failing.is_empty()) else {
            return failing;
        };
        let rooms = self.pool.numbers().iter().zip(&self.rooms).map(|(number, room)| {
            if failing.contains(number) { 0 } else { room.free.saturating_add(room.expected) }
        });
        let fits = arrival.bytes.saturating_add(arrival.bytes / 16)
            <= self.pool.holds(&Vec::from_iter(rooms));
        if fits { failing } else { Vec::new() }
    }

    /// The best set by the room for hot data, or else by that for users, or else by that for cleaning.
    /// With no room at all, the present one stays if it may.
    fn pick(&self, used: Option<u64>) -> Option<Pick> {
        let sets = self.members.sets();
        let bytes = |set: &StripeSet| self.summary.contents(set.id()).node_bytes;
        let existing: Vec<_> = sets.iter().map(|set| (set, bytes(set))).collect();
        let absent = self.rooms.iter().enumerate().filter(|(_, room)| !room.in_use);
        let away = absent.map(|(index, _)| 1 << index).sum();
        let failing = self.avoided();
        let by = |hot, bytes: &dyn Fn(&NodeRoom) -> u64| {
            let without = |left_out: &[NodeNumber]| {
                let rooms = self.pool.numbers().iter().zip(&self.rooms);
                let each = rooms
                    .map(|(number, room)| if left_out.contains(number) { 0 } else { bytes(room) });
                self.pool.next_set(hot, &Vec::from_iter(each), away, &existing)
            };
            // A failing disk gets data only if no set can do without it.
            without(&failing).or_else(|| (!failing.is_empty()).then(|| without(&[]))?)
        };
        let can_be_written = |pick: &Pick| match pick {
            Pick::Existing(id) => self.members.can_fill(*id),
            Pick::New { layout, numbers } => {
                self.rooms_of(numbers).filter(|room| room.in_use).count() >= layout.k()
            }
        };
        let is_young = self.is_young(used);
        let for_hot = |room: &NodeRoom| {
            let free = room
                .free
                .saturating_add(room.outdated + room.expected)
                .saturating_sub(room.promised);
            let fill =
                NodeFill { free, usable: room.usable.saturating_add(room.expected), ..room.fill() };
            if self.free(room) == 0 { 0 } else { fill.room_for_hot() }
        };
        let for_users = |room: &NodeRoom| Self::eventual(room, room.free, self.free(room));
        let for_cleaning = |room: &NodeRoom| Self::eventual(room, room.headroom, headroom(room));
        let hot = is_young.then(|| by(true, &for_hot)).flatten();
        let roomy = (hot.filter(can_be_written))
            .or_else(|| by(false, &for_users).filter(can_be_written))
            .or_else(|| by(false, &for_cleaning).filter(can_be_written));
        let present = sets.filled_by(self.class).filter(|set| self.is_allowed(set));
        if roomy.is_some() || present.is_some_and(|set| self.members.can_fill(set.id())) {
            return roomy;
        }
        let any = by(is_young, &|room| room.total.max(1));
        any.filter(|pick| can_be_written(pick) || present.is_none())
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

    fn strip_blocks(&self, set: &StripeSet, members: &Members) -> usize {
        let (coder, sizes) = (set.coder(), self.catalog.sizes());
        let in_memory = self.cluster.settings().stripe_bytes / (coder.code().strips() * BLOCK);
        let most = if set.is_fast() { sizes.fast_segment } else { sizes.segment };
        let on_a_node = most as usize / (coder.slots() * BLOCK);
        let row = (coder.code().data_strips() * PAYLOAD) as u64;
        let wished = members.options().segment_size.map_or(u64::MAX, |size| size.div_ceil(row));
        let blocks = (in_memory.min(on_a_node) as u64).min(wished).max(1) as usize;
        if blocks > CHUNK_BLOCKS { blocks - blocks % CHUNK_BLOCKS } else { blocks }
    }

    fn full_capacity(&self, set: &StripeSet, members: &Members) -> u64 {
        (self.strip_blocks(set, members) * set.code().data_strips() * PAYLOAD) as u64
    }

    /// The data in a full segment of `class`, and the most of it that the nodes' reserves cover.
    pub fn capacities(&self, class: WriteClass) -> (u64, u64) {
        let members = self.cluster.members();
        let set = filling(&members, class);
        let unstored = self.catalog.sizes().for_code(set.coder()).unstored();
        (self.full_capacity(set, &members), set.coder().holds(unstored))
    }

    /// Makes the best set the one that `class` fills.
    fn choose(&self, state: &mut AllocatorState, class: WriteClass) {
        let members = self.cluster.members();
        if class == WriteClass::Fast && !members.takes_fast_data() {
            return;
        }
        let space = SpaceView::new(&members, &self.catalog, class);
        let pick = space.pick(state.used);
        let pool = members.pool().clone();
        let share = space.share();
        let known = match &pick {
            Some(Pick::New { layout, .. }) => members.sets().coder_for(layout),
            _ => None,
        };
        drop(members);
        match pick {
            Some(Pick::Existing(id)) => self.catalog.sets().fill(class, id),
            Some(Pick::New { layout, numbers }) => {
                match pool.for_class(class).coder(&layout, known) {
                    Ok(coder) => self.catalog.sets().fill_new(class, &pool, numbers, coder),
                    Err(refusal) => {
                        log::error!("new data stays in the stripe set that it was in: {refusal}")
                    }
                }
            }
            None => {}
        }
        let members = self.cluster.members();
        state.choices[class as usize] = Choice {
            left: if pool.for_class(class).rotates(filling(&members, class)) {
                1
            } else {
                share.max(1)
            },
            chosen_at: self.cluster.io().now(),
            chosen_for: (members.writable(), members.sets().version()),
            failing: members.failing(),
        };
    }

    /// Has `class` leave a set that has lost a node or is on its way out, without waiting for its next
    /// segment. With `always`, it chooses anew in any case.
    pub fn review(&self, class: WriteClass, always: bool) {
        let mut state = self.state.lock();
        let members = self.cluster.members();
        let Some(set) = members.sets().filled_by(class) else { return };
        let last = &state.choices[class as usize];
        let is_due = last.chosen_for != (members.writable(), members.sets().version())
            || last.chosen_at + REVIEW <= self.cluster.io().now();
        let is_allowed = set.is_open() && members.pool().for_class(class).allows(set);
        let is_fit = is_allowed && members.writable().includes(members.owners(set.id()));
        let is_worthwhile = is_due && !is_fit && members.is_quorum(members.voting());
        let is_needed = match class {
            WriteClass::New => true,
            WriteClass::Cold => is_allowed && members.pool().has_hot_data(),
            WriteClass::Fast => is_allowed && members.takes_fast_data(),
        };
        drop(members);
        if !is_needed {
            self.catalog.sets().leave(class);
        } else if self.cluster.writer().is_some() && (always || is_worthwhile) {
            self.choose(&mut state, class);
        }
    }

    /// Chooses the set of the next new segment, if that is due, so that [`Allocator::allocate`] need not.
    /// Files take `used` bytes.
    pub fn choose_ahead(&self, used: u64) {
        let mut state = self.state.lock();
        state.used = Some(used);
        if state.choices[WriteClass::New as usize].left == 0 && self.cluster.writer().is_some() {
            self.choose(&mut state, WriteClass::New);
        }
    }

    /// Room for the next segment. The caller has made sure that the pool has room for what it puts there.
    pub fn allocate(&self, class: WriteClass) -> Allocation {
        let mut state = self.state.lock();
        if let Some(allocation) = self.take(&mut state, class, false) {
            return allocation;
        }
        self.choose(&mut state, class);
        let taken = self.take(&mut state, class, class != WriteClass::Fast);
        drop(state);
        taken.unwrap_or_else(|| self.allocate(WriteClass::New))
    }

    /// Room in the set that `class` fills. `None` if it is time to choose another, unless it is `needed`.
    fn take(
        &self,
        state: &mut AllocatorState,
        class: WriteClass,
        needed: bool,
    ) -> Option<Allocation> {
        let Choice { left, failing, .. } = &mut state.choices[class as usize];
        let members = self.cluster.members();
        if class == WriteClass::Fast && !members.takes_fast_data() {
            return None;
        }
        let space = SpaceView::new(&members, &self.catalog, class);
        let set = filling(&members, class);
        let coder = set.coder().clone();
        let free = space.least(set, |room| space.free(room));
        let full = self.full_capacity(set, &members);
        let is_spent = *left == 0
            || *failing != members.failing()
            || members.sets().filled_by(class).is_none();
        if !needed && (is_spent || !space.is_fit(set) || coder.holds(free) < full) {
            return None;
        }
        // A short segment dips into the reserve, rather than be followed by ever shorter ones.
        let wanted = if free > 0 { coder.holds(free).max(full / 8) } else { full };
        let possible = coder.holds(space.least(set, headroom));
        let capacity = full.min(wanted).min(possible.max(PAYLOAD as u64));
        *left = left.saturating_sub(capacity);
        Some(Allocation {
            set: set.id(),
            is_fast: set.is_fast(),
            pin: self.catalog.sets().pin(&members, set.id(), coder.takes(capacity).max(1)),
            strip_blocks: (capacity as usize).div_ceil(coder.code().data_strips() * PAYLOAD),
            capacity: capacity as usize,
            coder,
        })
    }
}
