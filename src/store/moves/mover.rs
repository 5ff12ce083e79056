//! The mover. Its lock comes before the cluster's, and no node is called under it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::ending::{MoveConditions, MovingSet};
use crate::format::SetId;
use crate::store::catalog::Catalog;
use crate::store::cluster::{Cluster, Member, MemberSet, Members};
use crate::store::journal::Journal;
use crate::store::placement::{Balance, Decision, Ending, StripeSet};

/// How often a target is sought again for the positions that have found none.
const EVACUATE: Duration = Duration::from_secs(5);
/// How often it is worked out whether moves would let the pool hold more.
const REBALANCE: Duration = Duration::from_secs(30);
/// How long a move target may be away before its moves go to others.
const TARGET_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Mover {
    cluster: Arc<Cluster>,
    catalog: Arc<Catalog>,
    journal: Arc<Journal>,
    state: Mutex<MoverState>,
}

struct MoverState {
    evacuate_at: Duration,
    rebalance_at: Duration,
    /// Whether an operator is waiting for the next rebalance.
    asked: bool,
    /// The members that were written off, and those that were writable, at the last evacuation.
    seen: (MemberSet, MemberSet),
}

impl Mover {
    pub fn new(cluster: Arc<Cluster>, catalog: Arc<Catalog>, journal: Arc<Journal>) -> Mover {
        let state = MoverState {
            evacuate_at: Duration::ZERO,
            rebalance_at: cluster.io().now() + REBALANCE,
            asked: false,
            seen: Default::default(),
        };
        Mover { cluster, catalog, journal, state: Mutex::new(state) }
    }

    /// Makes the next steps look for moves at once.
    pub fn hurry(&self) {
        self.cluster.note_absences();
        let mut state = self.state.lock();
        state.evacuate_at = Duration::ZERO;
        state.rebalance_at = Duration::ZERO;
        state.asked = true;
    }

    /// Whether the operator wants no move that only gains room.
    pub fn is_rebalance_cancelled(&self) -> bool {
        self.journal.jobs().is_rebalance_cancelled()
    }

    /// It lasts from the journal's next record on.
    pub fn cancel_rebalance(&self, cancelled: bool) {
        self.journal.jobs().set_rebalance_cancelled(cancelled);
    }

    /// Whether there is a move that can end.
    pub fn is_moving(&self) -> bool {
        let members = self.cluster.members();
        self.catalog.summary(&members).is_moving(&members)
    }

    /// Drops empty sets, ends moves and begins others. Says whether the sets have changed, which the
    /// caller then has to put in the journal.
    pub fn step(&self, accept_loss: bool) -> bool {
        let mut state = self.state.lock();
        let members = self.cluster.members();
        if self.cluster.writer().is_none() || !members.is_quorum(members.voting()) {
            return false;
        }
        let before = members.sets().version();
        let now = self.cluster.io().now();
        let seen = (members.select(Member::is_written_off), members.writable());
        let has_work = members.sets().iter().any(StripeSet::is_moving)
            || !self.catalog.sets().empty_sets(&members).is_empty();
        drop(members);
        let decide = |members: &Members| self.endings(members, accept_loss);
        let endings = if has_work { self.catalog.sets().end_moves(decide) } else { Vec::new() };
        // A move that was given up is not tried again at once.
        if endings.contains(&Ending::Switch) || state.seen != seen || state.evacuate_at <= now {
            state.seen = seen;
            state.evacuate_at = now + EVACUATE;
            self.evacuate();
        }
        if !endings.is_empty() {
            state.rebalance_at = now;
        } else if state.rebalance_at <= now && self.can_rebalance(state.asked) {
            state.rebalance_at = now + REBALANCE;
            state.asked &= self.catalog.sets().begin_moves(&self.decide(Balance::rebalance).moves);
        }
        self.cluster.members().sets().version() != before
    }

    fn conditions(&self, members: &Members, accept_loss: bool) -> MoveConditions {
        let summary = self.catalog.summary(members);
        let now = self.cluster.wall_clock();
        let rooms = summary.capacity(members).rooms(members.pool());
        let full =
            members.pool().numbers().iter().zip(rooms).filter(|(_, room)| room.headroom == 0);
        let full: Vec<_> = full.map(|(&number, _)| number).collect();
        let spent = members.full();
        let is_unable = |(index, member): &(usize, &Member)| {
            member.is_written_off()
                || member.away_for(now).is_some_and(|away| away >= TARGET_TIMEOUT)
                || (full.contains(&member.number()) || spent.contains(*index))
                    && summary.bytes(*index).incoming > 0
        };
        let unable = members.iter().filter(is_unable).map(|(index, _)| index).collect();
        let cancelled = self.is_rebalance_cancelled();
        MoveConditions { caught_up: summary.caught_up(members), unable, accept_loss, cancelled }
    }

    /// The moves that can end now.
    fn endings(&self, members: &Members, accept_loss: bool) -> Vec<(SetId, Ending)> {
        // Ending a move deletes copies, so it must not rely on what nodes are only presumed to hold,
        // and the bulk nodes' own journal has to say so.
        if !self.catalog.checker().all_are_checked(members) || members.commit_set().is_some() {
            return Vec::new();
        }
        let conditions = self.conditions(members, accept_loss);
        let mut states = self.catalog.replica_states(|state| !state.is_pack());
        states.sort_by_key(|state| state.set);
        let ending = |set: &StripeSet| {
            let from = states.partition_point(|state| state.set < set.id());
            let states = &states[from..states.partition_point(|it| it.set <= set.id())];
            Some((set.id(), MovingSet { members, set, states, conditions }.ending()?))
        };
        members.sets().iter().filter(|set| set.is_moving()).filter_map(ending).collect()
    }

    fn balance(&self) -> Balance {
        let members = self.cluster.members();
        self.catalog.summary(&members).balance(&members)
    }

    /// Runs `decide` as if the sets were split, really splits those that it would move, and runs it again.
    fn decide(&self, decide: impl Fn(&Balance) -> Decision) -> Decision {
        let balance = self.balance();
        let trial = decide(&balance.in_pieces());
        let touched: BTreeSet<SetId> = trial.moves.iter().map(|&(id, _)| id).collect();
        if touched.is_empty() {
            return trial;
        }
        for (load, count) in balance.cuts().filter(|(load, _)| touched.contains(&load.id)) {
            // One part at a time, since all I/O waits meanwhile.
            for _ in 1..count {
                if !self.catalog.sets().split(load.id, load.bytes / count as u64) {
                    break;
                }
            }
        }
        decide(&self.balance())
    }

    /// Begins to move the positions of nodes that are leaving or written off.
    fn evacuate(&self) {
        let balance = self.balance();
        if !balance.needs_evacuation() {
            return;
        }
        let mut decision = self.decide(|balance| balance.evacuate(false));
        // Only the operator's `remove` recodes, and only what no node could take even if it came back.
        let left = |decision: &Decision| -> BTreeSet<SetId> {
            let gone = decision.stranded.iter().filter(|(_, at)| !balance.pool().contains(*at));
            gone.map(|&(id, _)| id).collect()
        };
        let mut stranded = left(&decision);
        if !stranded.is_empty() {
            stranded = &stranded & &left(&self.balance().evacuate(true));
            self.catalog.sets().outdate(&stranded);
        }
        decision.moves.retain(|(id, _)| !stranded.contains(id));
        let heals = decision.moves.iter().any(|(_, one)| one.heals);
        if self.catalog.sets().begin_moves(&decision.moves) && heals {
            log::info!("the data of a node that stays away is being rebuilt on the others");
        }
    }

    /// Free space is only known once all else is done. Unless `asked`, it also waits for absent nodes.
    fn can_rebalance(&self, asked: bool) -> bool {
        let members = self.cluster.members();
        let summary = self.catalog.summary(&members);
        // Evening the disks out would chase an import, and fill a failing disk.
        members.arrival().is_none()
            && (asked || members.failing().is_empty())
            && !members.is_changing()
            && !self.is_rebalance_cancelled()
            && self.catalog.checker().all_are_checked(&members)
            && !summary.is_moving(&members)
            && !members.sets().iter().any(StripeSet::is_outdated)
            && !self.catalog.awaits_deletes(&members)
            && (asked || summary.is_protected(&members))
    }
}
