//! Changing which nodes make up the volume, and in which layout.
//!
//! `replace` and `reshape` take the same three steps, each carried by a checkpoint:
//! 1. New nodes join without a vote, and get the journal.
//! 2. Both shapes are in force. Quorums count among the old members and among the new, and new
//!    segments take the new layout. The rebuild fills a replacement; the caller recodes old segments.
//! 3. When nothing needs the old shape, it is dropped, and its nodes are released.

use std::sync::Arc;

use super::calls::{Calls, Link};
use super::candidate::{Candidate, examine, must_be_empty, refuse};
use super::description::{LayoutId, MAX_MEMBERS, Member, Shape};
use super::object::Life;
use super::roster::{Roster, Seat, State};
use super::{Error, NodeNumber, Object, Result, Setup, Store, survey};
use crate::node::{Contents, Identity, Location, Node, NodeId};

pub fn unlock<'a>(setup: &Setup, links: impl Iterator<Item = &'a Arc<Link>>) {
    on_each(setup, links, |node| node.unlock());
}

fn let_go<'a>(setup: &Setup, links: impl Iterator<Item = &'a Arc<Link>>) {
    on_each(setup, links, |node| node.let_go());
}

fn on_each<'a>(setup: &Setup, links: impl Iterator<Item = &'a Arc<Link>>, call: fn(&dyn Node)) {
    let mut calls = Calls::new(setup);
    for link in
        links.filter(|link| !setup.settings.read_only && !link.is_stalled() && !link.is_silent())
    {
        calls.start((), link, move |node, _| {
            call(node);
            Ok(())
        });
    }
    // A node that does not answer lets go when its lease ends.
    calls.all(&|| true);
}

impl Store {
    /// Lets go of every node.
    pub fn release(&self) {
        let links: Vec<_> =
            self.roster.read().iter().filter_map(|(_, seat)| seat.link.clone()).collect();
        unlock(&self.setup, links.iter());
    }

    fn try_save_sites(&self) -> std::io::Result<()> {
        if self.writer.is_some() {
            (self.setup.save)(&self.sites(), &self.layout())
        } else {
            Ok(())
        }
    }

    /// The nodes know who they are, so the next open copes with an old list.
    pub(super) fn save_sites(&self) {
        if let Err(error) = self.try_save_sites() {
            log::warn!("cannot record where the nodes are: {error}");
        }
    }

    pub fn shape_is_committed(&self) -> bool {
        let roster = self.roster.read();
        roster.version == roster.committed_version
    }

    pub(super) fn begin_change(&self) -> Result<()> {
        if self.shape_is_committed() && self.writer.is_some() {
            Ok(())
        } else {
            Err(Error::NoQuorum)
        }
    }

    /// The id that a new node will have. An earlier try may have named it and got no further.
    pub(super) fn name_newcomer(&self, candidate: &Candidate) -> Result<NodeId> {
        let roster = self.roster.read();
        match candidate.probe.contents {
            Contents::Named(Identity { volume, node })
                if volume == self.setup.volume
                    && candidate.bare
                    && roster.iter().all(|(_, s)| s.member.id != node) =>
            {
                Ok(node)
            }
            _ => must_be_empty(candidate).map(|()| NodeId(self.runtime().random_id())),
        }
    }

    /// Names the new nodes, seats them, and makes `change` to the shapes.
    pub(super) fn enlist(
        &self,
        newcomers: Vec<(Member, Arc<Link>)>,
        change: impl FnOnce(&mut Roster),
    ) -> Result<()> {
        if self.everyone().count() + newcomers.len() > MAX_MEMBERS {
            return Err(Error::Refused(format!(
                "a volume in a change of shape has at most {MAX_MEMBERS} nodes"
            )));
        }
        let mut calls = Calls::new(&self.setup);
        for (member, link) in &newcomers {
            let identity = Identity { volume: self.setup.volume, node: member.id };
            calls.start(link.location.clone(), link, move |node, _| node.create(identity));
        }
        calls
            .all(&|| false)
            .into_iter()
            .try_for_each(|(location, made)| made.or_else(|error| refuse(&location, error)))?;
        let mut roster = self.roster.write();
        for (member, link) in newcomers {
            roster.vacate(&link.location);
            let mut seat = Seat::new(member, Some(link));
            (seat.problem, seat.reported) = (Some("it is joining".into()), true);
            match roster.seats.iter().position(Option::is_none) {
                Some(free) => roster.seats[free] = Some(seat),
                None => roster.seats.push(Some(seat)),
            }
        }
        change(&mut roster);
        roster.version += 1;
        drop(roster);
        self.recount();
        self.try_save_sites().map_err(|error| {
            Error::Refused(format!("cannot record where the new nodes are: {error}"))
        })
    }

    /// Begins to put a new node in the place of node `number`. If that very node is at `location`,
    /// it is only looked for there from now on.
    pub fn replace(&self, number: NodeNumber, location: &Location) -> Result<()> {
        self.begin_change()?;
        let roster = self.roster.read();
        let mut voters =
            roster.iter().filter(|(_, seat)| roster.shapes.last().voters.contains(&seat.member.id));
        let Some((index, old)) = voters.find(|(_, seat)| seat.member.number == number) else {
            return Err(super::reshape::no_such_node(number));
        };
        let (old, in_use) = (old.member.id, old.state == State::Online);
        // No shape in force would name it any more, so it would leave with no handover.
        let irreplaceable =
            in_use && roster.shapes.joint && !roster.shapes.present.voters.contains(&old);
        let same_place =
            roster.target(index).is_some_and(|target| target.link.location == *location);
        drop(voters);
        drop(roster);
        let candidate = examine(&self.setup, std::slice::from_ref(location))
            .remove(0)
            .or_else(|e| refuse(location, e))?;
        if candidate.probe.contents
            == Contents::Named(Identity { volume: self.setup.volume, node: old })
        {
            if in_use && !same_place {
                return refuse(location, survey::copy_of(number));
            } else if !in_use {
                // Even in the same place: calls to a disk that was there before may never end.
                let mut roster = self.roster.write();
                let old_link = roster.target(index).map(|target| target.link);
                roster.vacate(location);
                if let Some(seat) = roster.get_mut(index) {
                    seat.relocate(Some(candidate.link.clone()));
                }
                drop(roster);
                let_go(&self.setup, old_link.iter());
            }
            self.save_sites();
            return Ok(());
        }
        if irreplaceable {
            return Err(Error::Refused(format!(
                "node {number} is still joining, and holds data already. `gfrfs repair` waits for that change to end; \
                 replace the node then"
            )));
        }
        let id = self.name_newcomer(&candidate)?;
        self.check_room(index, &candidate)?;
        self.enlist(vec![(Member::new(id, number), candidate.link)], |roster| {
            let next = roster.shapes.next.get_or_insert(roster.shapes.present.clone());
            next.voters.iter_mut().filter(|voter| **voter == old).for_each(|voter| *voter = id);
        })
    }

    /// Refuses a replacement that cannot hold what the node in `seat` should.
    fn check_room(&self, seat: usize, candidate: &Candidate) -> Result<()> {
        let (roster, objects) = (self.roster.read(), self.objects.read());
        let held = objects.values().filter(|object| {
            object.holding.lock().life == Life::Stored && roster.holders(object).has(seat)
        });
        let needs: u64 = held.map(|object| object.node_len()).sum();
        match &candidate.probe.disk {
            Some(disk) if disk.free < needs => refuse(
                &candidate.link.location,
                format!(
                    "its disk needs room for {needs} bytes and has {}. Free some space there, or \
                     choose a larger one; nothing was changed",
                    disk.free
                ),
            ),
            _ => Ok(()),
        }
    }

    /// Lets the change that is under way end without what only its absent old nodes may hold.
    pub fn accept_loss(&self) {
        let mut roster = self.roster.write();
        roster.accept_loss = roster.shapes.next.is_some();
    }

    /// Whether a replace or a reshape is under way.
    pub fn is_changing(&self) -> bool {
        self.roster.read().shapes.next.is_some()
            || self.writer.is_some() && !self.shape_is_committed()
    }

    /// Whether segments in an old layout are waiting to be recoded.
    pub fn is_recoding(&self) -> bool {
        let roster = self.roster.read();
        roster.shapes.newest().layout != roster.shapes.present.layout
            && roster.version == roster.committed_version
    }

    pub fn is_outdated(&self, layout: LayoutId) -> bool {
        layout != self.roster.read().shapes.newest().layout
    }

    /// Takes the next step of a change, if its time has come. A checkpoint is then due.
    pub fn advance(&self) -> bool {
        if self.roster.read().shapes.next.is_none() {
            return false;
        }
        let idle = self.repairs_are_idle();
        let mut roster = self.roster.write();
        let Some(next) =
            roster.shapes.next.clone().filter(|_| roster.version == roster.committed_version)
        else {
            return false;
        };
        let named = roster.select(|seat| next.voters.contains(&seat.member.id));
        let current = roster.select(|seat| seat.state == State::Online && seat.journal).and(named);
        if 2 * current.count() <= next.voters.len() && !roster.waived {
            return false;
        }
        if roster.shapes.joint {
            if !idle || !self.old_shape_is_needless(&roster, &next) {
                return false;
            }
            (roster.shapes.present, roster.shapes.next, roster.shapes.joint) =
                (next.clone(), None, false);
            roster.accept_loss = false;
            roster.placements.retain(|placement| placement.stored.id == next.layout);
        } else {
            // Recoding without one of the new layout's nodes would only make work for the rebuild.
            let recoding = next.layout != roster.shapes.present.layout;
            if recoding && current != named {
                return false;
            }
            roster.shapes.joint = true;
        }
        roster.version += 1;
        let ended = roster.shapes.next.is_none();
        drop(roster);
        if ended {
            self.dismiss();
        }
        true
    }

    fn old_shape_is_needless(&self, roster: &Roster, next: &Shape) -> bool {
        // Every draft and segment holds its placement, until it is deleted.
        let recoded = roster
            .placements
            .iter()
            .all(|p| p.stored.id == next.layout || Arc::strong_count(p) == 1);
        let leaving = roster.select(|seat| !next.voters.contains(&seat.member.id));
        let joining = roster
            .select(|seat| !roster.shapes.present.voters.contains(&seat.member.id))
            .without(leaving);
        let arrived = joining
            .without(roster.select(|seat| seat.state == State::Online && seat.journal))
            .count()
            == 0;
        let staying = roster.at_least(State::Readable).without(leaving);
        let handed_over = |object: &Arc<Object>| {
            let holding = *object.holding.lock();
            let wanting = roster.holders(object).and(joining);
            // Of a segment, a newcomer with a whole copy has all that its predecessor had.
            let copied = wanting.without(holding.intact()).count() == 0
                && (object.placement.is_some() || holding.intact().and(staying).count() > 0);
            // Only the operator can give up what a leaving node may hold. Whatever can be read
            // there is passed on first.
            let within_reach = holding.have.and(leaving).and(roster.at_least(State::Readable));
            let hopeless = holding.lost
                && (roster.accept_loss || self.settings().accept_loss)
                && (within_reach.count() == 0 || wanting.without(holding.have).count() == 0);
            holding.life == Life::Retired || copied || hopeless
        };
        recoded && arrived && self.objects.read().values().all(handed_over)
    }

    /// Unseats the members that no shape names.
    fn dismiss(&self) {
        let mut roster = self.roster.write();
        let shapes = roster.shapes.clone();
        let named = |id| shapes.present.voters.contains(&id) || shapes.last().voters.contains(&id);
        let mut links = Vec::new();
        for index in roster.select(|seat| !named(seat.member.id)).iter() {
            self.objects
                .read()
                .values()
                .for_each(|object| object.holding.lock().set(index, false, false));
            if let Some(seat) = roster.seats[index].take() {
                log::info!(
                    "{} is released: the volume needs nothing that is left there",
                    seat.label()
                );
                links.extend(seat.link);
            }
        }
        drop(roster);
        unlock(&self.setup, links.iter());
        self.recount();
    }
}

impl Roster {
    /// A location belongs to one member at most.
    fn vacate(&mut self, location: &Location) {
        let there =
            |seat: &&mut Seat| seat.link.as_ref().is_some_and(|link| link.location == *location);
        self.seats.iter_mut().flatten().filter(there).for_each(|seat| seat.relocate(None));
    }
}
