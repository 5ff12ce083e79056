//! The members of the volume as this process sees them, and the quorums that they make.

use std::sync::Arc;
use std::time::Duration;

use super::calls::Link;
use super::description::{
    Description, LayoutId, MAX_MEMBERS, Member, RepairReport, ScrubRecord, Shapes,
};
use super::object::{Object, Placement};
use super::{Error, NodeNumber, Result, Site};
use crate::node::{Contents, Disk, Name, NodeId, ObjectId, Probe, VolumeId};

const UNPLACED: &str = "this machine does not know where it is";

/// A set of places in the roster.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Seats(u128);

impl Seats {
    pub fn has(self, seat: usize) -> bool {
        self.0 >> seat & 1 == 1
    }

    pub fn set(&mut self, seat: usize, present: bool) {
        self.0 = self.0 & !(1 << seat) | u128::from(present) << seat;
    }

    pub fn and(self, other: Seats) -> Seats {
        Seats(self.0 & other.0)
    }

    pub fn without(self, other: Seats) -> Seats {
        Seats(self.0 & !other.0)
    }

    pub fn count(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn iter(mut self) -> impl Iterator<Item = usize> {
        std::iter::from_fn(move || {
            let seat = (self.0 != 0).then_some(self.0.trailing_zeros() as usize)?;
            self.0 &= self.0 - 1;
            Some(seat)
        })
    }
}

impl FromIterator<usize> for Seats {
    fn from_iter<I: IntoIterator<Item = usize>>(seats: I) -> Seats {
        Seats(seats.into_iter().fold(0, |set, seat| set | 1 << seat))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Away,
    /// It is the node that we expect, and its objects are listed. That is all that a reader needs.
    Readable,
    /// It has promised to obey this writer, and gets every write.
    Online,
}

pub struct Seat {
    pub member: Member,
    pub link: Option<Arc<Link>>,
    pub state: State,
    /// Changes with the state, so that a late answer from an earlier spell counts for nothing.
    pub spell: u64,
    /// Whether it holds the present journal, whole. Only then does it count toward a quorum.
    pub journal: bool,
    /// Why it is not online.
    pub problem: Option<String>,
    /// Whether the last probe showed nothing that a writer cannot put right.
    pub mends_itself: bool,
    /// Whether the log has said that it is lost, and not yet that it is whole.
    pub reported: bool,
    /// Since when it has been slow, until it is whole again or that counts as a failure.
    pub silent_since: Option<Duration>,
    /// Whether it has failed, and has not been whole since.
    pub failed: bool,
    /// When it last went out of use.
    pub left_at: Option<Duration>,
    /// Whether its link may hold its lock.
    pub locked: bool,
    /// The usable room that the last checkpoint gave for it.
    pub recorded_room: u64,
    /// Bytes that it should hold.
    pub holds: u64,
    /// Its disk, and what the store had written when that was measured.
    pub disk: Option<(Disk, u64)>,
    /// Bytes that the rebuild has yet to put on it.
    pub owed: u64,
    /// Objects on it that the volume has no use for.
    pub litter: Vec<Name>,
    pub old_journals: bool,
    /// Repairs wait until then, so as not to race an `rm -rf`.
    pub calm_at: Duration,
    pub watch: super::watch::Watch,
}

impl Seat {
    pub fn new(member: Member, link: Option<Arc<Link>>) -> Seat {
        Seat {
            problem: link.is_none().then(|| UNPLACED.into()),
            member,
            link,
            state: State::Away,
            spell: 0,
            journal: false,
            mends_itself: false,
            reported: false,
            silent_since: None,
            failed: false,
            left_at: None,
            locked: false,
            recorded_room: 0,
            holds: 0,
            disk: None,
            owed: 0,
            litter: Vec::new(),
            old_journals: true,
            calm_at: Duration::ZERO,
            watch: Default::default(),
        }
    }

    pub fn count_failure(&mut self) {
        self.member.failures += 1;
        self.silent_since = None;
        self.failed = true;
        self.report_offline();
    }

    pub fn report_offline(&mut self) {
        if let Some(problem) = self.problem.as_ref().filter(|_| !self.reported) {
            log::warn!("{} is offline: {problem}", self.label());
            self.reported = true;
        }
    }

    pub fn note_probe(&mut self, probe: &Probe) {
        let at_home = probe.disk.as_ref().is_some_and(|disk| self.member.is_at_home(disk));
        self.mends_itself =
            probe.contents == Contents::Unnamed || probe.contents == Contents::Empty && at_home;
    }

    /// Expects it somewhere else from now on.
    pub fn relocate(&mut self, link: Option<Arc<Link>>) {
        self.problem = Some(if link.is_some() { "it has moved" } else { UNPLACED }.into());
        (self.link, self.state, self.journal) = (link, State::Away, false);
        (self.watch.next_at, self.watch.misplaced) = (Duration::ZERO, true);
        self.watch.rest_until = Duration::ZERO;
        self.spell += 1;
    }

    pub fn location(&self) -> String {
        self.link.as_ref().map_or(self.member.location.clone(), |link| link.location.to_string())
    }

    /// Names it in a message. The location is quoted, since it is a user's text.
    pub fn label(&self) -> String {
        format!("node {} ({:?})", self.member.number, self.location())
    }
}

/// A member, during one spell, to call without holding the roster.
#[derive(Clone)]
pub struct Target {
    pub seat: usize,
    pub spell: u64,
    pub id: NodeId,
    pub number: NodeNumber,
    pub link: Arc<Link>,
}

pub struct Roster {
    /// A member keeps its place for as long as the store is open.
    pub seats: Vec<Option<Seat>>,
    pub placements: Vec<Arc<Placement>>,
    pub shapes: Shapes,
    /// Counts changes of shape, and the last of them that a checkpoint has carried.
    pub version: u64,
    pub committed_version: u64,
    pub last_repair: Option<RepairReport>,
    pub last_scrub: Option<ScrubRecord>,
    /// Whether the operator has waived the majority, and there has been none since.
    pub waived: bool,
    /// Whether the operator has given up what only absent, leaving nodes may hold.
    pub accept_loss: bool,
    /// Whether a failed commit has left the journal unusable until the next checkpoint.
    pub broken: bool,
    /// The bytes of the last checkpoint's packs.
    pub metadata_len: u64,
    /// The latest journal whose checkpoint is settled. Earlier ones can go.
    pub settled_journal: Option<ObjectId>,
    /// When lost objects are next tried again.
    pub retry_at: Duration,
}

impl Roster {
    pub fn new(description: Description, waived: bool) -> Result<Roster> {
        let Description { members, layouts, shapes, last_repair, last_scrub, .. } = description;
        let placements: Vec<_> = layouts
            .into_iter()
            .map(|layout| Placement::load(layout).map(Arc::new))
            .collect::<Result<_>>()?;
        let known = |id| placements.iter().any(|placement| placement.stored.id == id);
        let countable =
            members.iter().all(|member| (member.failures | member.bad_blocks) >> 63 == 0)
                && (shapes.last_number.0 | shapes.present.layout.0) >> 31 == 0;
        if members.len() > MAX_MEMBERS
            || !countable
            || known(LayoutId::MIRROR)
            || !known(shapes.present.layout)
            || !known(shapes.last().layout)
        {
            return Err(Error::Refused("the volume's stored description is malformed".into()));
        }
        Ok(Roster {
            seats: members.into_iter().map(|member| Some(Seat::new(member, None))).collect(),
            placements,
            shapes,
            version: 1,
            committed_version: 0,
            last_repair,
            last_scrub,
            waived,
            accept_loss: false,
            broken: true,
            metadata_len: 0,
            settled_journal: None,
            retry_at: Duration::ZERO,
        })
    }

    pub fn describe(&self, volume: VolumeId) -> Description {
        Description {
            volume,
            members: self
                .iter()
                .map(|(_, seat)| Member { location: seat.location(), ..seat.member.clone() })
                .collect(),
            layouts: self.placements.iter().map(|placement| placement.stored.clone()).collect(),
            shapes: self.shapes.clone(),
            last_repair: self.last_repair.clone(),
            last_scrub: self.last_scrub.clone(),
        }
    }

    pub fn sites(&self) -> Vec<Site> {
        let site = |seat: &Seat| Site {
            number: seat.member.number,
            id: seat.member.id,
            location: seat.link.as_ref().map(|link| link.location.clone()),
        };
        let mut sites: Vec<Site> = self.iter().map(|(_, seat)| site(seat)).collect();
        sites.sort_by_key(|site| site.number);
        sites
    }

    pub fn iter(&self) -> impl Iterator<Item = (usize, &Seat)> + Clone {
        self.seats.iter().enumerate().filter_map(|(index, seat)| Some((index, seat.as_ref()?)))
    }

    pub fn get(&self, seat: usize) -> Option<&Seat> {
        self.seats.get(seat)?.as_ref()
    }

    pub fn get_mut(&mut self, seat: usize) -> Option<&mut Seat> {
        self.seats.get_mut(seat)?.as_mut()
    }

    pub fn select(&self, keep: impl Fn(&Seat) -> bool) -> Seats {
        self.iter().filter(|(_, seat)| keep(seat)).map(|(index, _)| index).collect()
    }

    /// Whether it is being replaced or removed.
    pub fn is_leaving(&self, seat: &Seat) -> bool {
        !self.shapes.last().voters.contains(&seat.member.id)
    }

    pub fn at_least(&self, state: State) -> Seats {
        self.select(|seat| seat.state >= state)
    }

    /// The members with no call that is stalled.
    pub fn prompt(&self) -> Seats {
        self.select(|seat| seat.link.as_ref().is_some_and(|link| !link.is_stalled()))
    }

    pub fn target(&self, index: usize) -> Option<Target> {
        let seat = self.get(index)?;
        let Member { id, number, .. } = seat.member;
        Some(Target { seat: index, spell: seat.spell, id, number, link: seat.link.clone()? })
    }

    pub fn targets(&self, seats: Seats) -> Vec<Target> {
        seats.iter().filter_map(|seat| self.target(seat)).collect()
    }

    /// The target's seat, if nothing has happened to it since the target was taken.
    pub fn current(&mut self, target: &Target) -> Option<&mut Seat> {
        self.get_mut(target.seat)
            .filter(|seat| seat.spell == target.spell && seat.member.id == target.id)
    }

    pub fn placement(&self, id: LayoutId) -> Option<&Arc<Placement>> {
        self.placements.iter().find(|placement| placement.stored.id == id)
    }

    /// The placement of new segments.
    pub fn newest(&self) -> &Arc<Placement> {
        self.placement(self.shapes.newest().layout).expect("every shape's layout is loaded")
    }

    /// The code's positions that `seats` fill.
    pub fn positions(&self, placement: &Placement, seats: Seats) -> u64 {
        let positions =
            seats.iter().filter_map(|seat| placement.position(self.get(seat)?.member.number));
        positions.fold(0, |set, position| set | 1 << position)
    }

    /// The members that should hold `object`.
    pub fn holders(&self, object: &Object) -> Seats {
        self.select(|seat| !object.strips_on(seat.member.number).is_empty())
    }

    pub fn decodes(&self, placement: Option<&Arc<Placement>>, seats: Seats) -> bool {
        placement.map_or(seats.count() > 0, |placement| {
            placement.code.decodable(self.positions(placement, seats))
        })
    }

    fn polls(&self, seats: Seats, wins: impl Fn(usize, usize) -> bool) -> bool {
        self.shapes.in_force().all(|shape| {
            wins(
                self.select(|seat| shape.voters.contains(&seat.member.id)).and(seats).count(),
                shape.voters.len(),
            )
        })
    }

    /// Enough to become the writer.
    pub fn is_majority(&self, seats: Seats) -> bool {
        self.polls(seats, |votes, voters| 2 * votes > voters)
    }

    /// Enough to stay the writer: half, which every majority overlaps.
    pub fn is_quorum(&self, seats: Seats) -> bool {
        self.is_half(seats) || self.waived && seats.count() > 0
    }

    pub fn is_half(&self, seats: Seats) -> bool {
        self.polls(seats, |votes, voters| 2 * votes >= voters)
    }

    /// Whether `seats` can take commits and new segments.
    pub fn suffice(&self, seats: Seats) -> bool {
        self.is_quorum(seats) && self.decodes(Some(self.newest()), seats)
    }
}
