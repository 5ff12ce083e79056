//! The store's account of itself.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::object::Life;
use super::roster::{Roster, Seat, Seats, State};
use super::space::sharers;
use super::{NodeNumber, RepairReport, ScrubRecord, Site, Store};
use crate::node::{Disk, Location};
use crate::scheme::Layout;

/// A `status` waits no longer for a node, whatever the deadline.
const LONGEST_CHECK: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NodeState {
    Online,
    /// It answers, and lacks something.
    Rebuilding,
    Offline,
}

#[derive(Debug, Clone)]
pub struct NodeHealth {
    pub number: NodeNumber,
    pub location: Option<Location>,
    /// Where the last writer found it, which may have been on another machine.
    pub last_location: String,
    pub state: NodeState,
    pub problem: Option<String>,
    /// Whether it is behind only for being slow, as a disk is that has to spin up.
    pub slow: bool,
    /// Whether a writer will let it in, or make it again, with no help.
    pub mends_itself: bool,
    /// Whether it is being replaced or removed.
    pub leaving: bool,
    pub helpers: Vec<NodeNumber>,
    pub stored_bytes: u64,
    pub missing_bytes: u64,
    pub failures: u64,
    pub bad_blocks: u64,
    /// Its part of its filesystem.
    pub disk: Option<Disk>,
    /// The other nodes on that filesystem.
    pub shares_disk_with: Vec<NodeNumber>,
}

/// Long work, in bytes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Work {
    pub done: u64,
    pub total: u64,
    pub elapsed: Duration,
}

#[derive(Debug, Clone)]
pub struct Health {
    /// The layout of new data, and the node at each of its positions.
    pub layout: Layout,
    pub numbers: Vec<NodeNumber>,
    pub nodes: Vec<NodeHealth>,
    pub can_lose: usize,
    pub has_majority: bool,
    /// Segments that the nodes at hand cannot decode.
    pub undecodable: usize,
    /// Segments with blocks that a repair could not recover.
    pub lost: usize,
    /// Whether commits are missing that the journal's damage hides.
    pub journal_rotten: bool,
    pub stored_data: u64,
    pub rebuild: Option<Work>,
    pub rebuild_sent: BTreeMap<NodeNumber, u64>,
    /// In a change of layout: the data that is recoded, of all.
    pub reshape: Option<Work>,
    pub last_repair: Option<RepairReport>,
    pub last_scrub: Option<ScrubRecord>,
}

impl Store {
    pub(super) fn note_writability(&self) {
        let roster = self.roster.read();
        let current = roster.select(|seat| seat.state == State::Online && seat.journal);
        if !roster.broken
            && roster.is_quorum(current)
            && roster.decodes(Some(roster.newest()), roster.at_least(State::Online))
        {
            self.outage.store(u64::MAX, Ordering::SeqCst);
        } else {
            self.outage.fetch_min(self.runtime().now().as_millis() as u64, Ordering::SeqCst);
        }
    }

    /// For how long too few nodes have been online to write, if that is so now.
    pub fn outage(&self) -> Option<Duration> {
        let since = self.outage.load(Ordering::SeqCst);
        (since != u64::MAX)
            .then(|| self.runtime().now().saturating_sub(Duration::from_millis(since)))
    }

    /// Whether every member is in use and lacks nothing.
    pub fn is_complete(&self) -> bool {
        drop(self.census());
        self.roster.read().iter().all(|(_, seat)| self.is_whole(seat))
    }

    /// The nodes that answer, stay, and lack something that no repair will now give them.
    pub fn damaged_nodes(&self) -> Vec<NodeNumber> {
        let lost = self.census().lost > 0;
        let roster = self.roster.read();
        let damaged = roster.iter().map(|(_, seat)| seat).filter(|seat| {
            let stuck = lost || seat.state == State::Readable;
            seat.state > State::Away && seat.owed > 0 && stuck && !roster.is_leaving(seat)
        });
        damaged.map(|seat| seat.member.number).collect()
    }

    pub fn sites(&self) -> Vec<Site> {
        self.roster.read().sites()
    }

    /// The layout that the volume has, or is changing to.
    pub fn layout(&self) -> Layout {
        let roster = self.roster.read();
        roster
            .placement(roster.shapes.last().layout)
            .unwrap_or(roster.newest())
            .code
            .layout()
            .clone()
    }

    pub fn rebuild_progress(&self) -> Option<Work> {
        let repairs = self.census();
        let roster = self.roster.read();
        let left: u64 = roster
            .iter()
            .filter(|(_, seat)| seat.state == State::Online)
            .map(|(_, seat)| seat.owed)
            .sum();
        let (done, started) =
            repairs.tally.as_ref().map(|tally| (tally.report.bytes_written, tally.started)).unzip();
        let (done, elapsed) =
            (done.unwrap_or(0), started.map_or(Duration::ZERO, |at| self.runtime().now() - at));
        (!repairs.is_idle()).then_some(Work { done, total: done + left, elapsed })
    }

    /// With `probe`, every node is asked first, so that a loss of a moment ago shows.
    pub fn health(self: &Arc<Self>, probe: bool) -> Health {
        let mut silent = Seats::default();
        if probe {
            silent = self.check(self.everyone(), self.settings().deadline.min(LONGEST_CHECK));
            self.relist_quickly();
            self.read_notes();
        }
        let rebuild = self.rebuild_progress();
        let mut repairs = self.census();
        // Under the same lock as the figures below, so that "healthy" comes with its report.
        self.close_if_finished(&mut repairs);
        let roster = self.roster.read();
        let newest = roster.newest();
        let (mut stored, mut recoded, mut data) = (vec![0; roster.seats.len()], 0, 0);
        for object in self.objects.read().values() {
            let holding = *object.holding.lock();
            if holding.life == Life::Stored {
                holding.have.iter().for_each(|seat| stored[seat] += object.node_len());
                data += if object.placement.is_some() { object.info.len } else { 0 };
                recoded += if object.info.layout == roster.shapes.last().layout {
                    object.info.len
                } else {
                    0
                };
            }
        }
        let describe =
            |(index, seat)| self.describe_node(&roster, seat, silent.has(index), stored[index]);
        let mut nodes: Vec<NodeHealth> = roster.iter().map(describe).collect();
        nodes.sort_by_key(|node| (node.number, node.leaving));
        let whole = roster.select(|seat| self.is_whole(seat)).without(silent);
        let in_force = roster.shapes.in_force().filter_map(|shape| roster.placement(shape.layout));
        let can_lose = in_force
            .map(|placement| placement.code.can_lose(roster.positions(placement, whole)))
            .min();
        let reshaping = roster.shapes.last().layout != roster.shapes.present.layout;
        Health {
            layout: newest.code.layout().clone(),
            numbers: newest.stored.numbers.clone(),
            nodes,
            can_lose: can_lose.flatten().filter(|_| !self.rotten).unwrap_or(0),
            journal_rotten: self.rotten,
            has_majority: roster.is_majority(roster.at_least(State::Readable).without(silent)),
            undecodable: repairs.undecodable,
            lost: repairs.lost,
            stored_data: data,
            rebuild: rebuild.filter(|_| !repairs.is_idle()),
            rebuild_sent: repairs.tally.iter().flat_map(|t| t.report.bytes_sent.clone()).collect(),
            reshape: reshaping.then_some(Work {
                done: recoded,
                total: data,
                elapsed: Duration::ZERO,
            }),
            last_repair: roster.last_repair.clone(),
            last_scrub: roster.last_scrub.clone(),
        }
    }

    fn describe_node(
        &self,
        roster: &Roster,
        seat: &Seat,
        silent: bool,
        stored_bytes: u64,
    ) -> NodeHealth {
        let number = seat.member.number;
        let placed = roster
            .placements
            .iter()
            .rev()
            .find_map(|placement| Some((placement, placement.position(number)?)));
        let helpers = placed.map(|(placement, position)| {
            placement
                .code
                .layout()
                .helpers(position)
                .into_iter()
                .map(|helper| placement.stored.numbers[helper])
                .collect()
        });
        let state = match seat.state {
            state if silent || state < self.in_use() => NodeState::Offline,
            _ if self.is_whole(seat) => NodeState::Online,
            _ => NodeState::Rebuilding,
        };
        let others =
            sharers(roster, seat).map(|other| other.member.number).filter(|&other| other != number);
        NodeHealth {
            number,
            location: seat.link.as_ref().map(|link| link.location.clone()),
            last_location: seat.member.location.clone(),
            state,
            problem: seat.problem.clone().or(silent.then(|| "it is not answering".into())),
            slow: state != NodeState::Online
                && (seat.silent_since.is_some() || silent && !seat.failed),
            mends_itself: seat.mends_itself && state == NodeState::Offline,
            leaving: roster.is_leaving(seat),
            helpers: helpers.unwrap_or_default(),
            stored_bytes: if seat.state == State::Away { 0 } else { stored_bytes },
            missing_bytes: seat.owed,
            failures: seat.member.failures,
            bad_blocks: seat.member.bad_blocks,
            disk: self.share(roster, seat),
            shares_disk_with: others.filter(|_| seat.disk.is_some()).collect(),
        }
    }
}
