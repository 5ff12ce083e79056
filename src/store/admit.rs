//! Letting a node in that is not in use: one that returns, one that was swapped with another, or an
//! emptied one that is made again. Nothing is written to a location until it is known to be ours.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::object::Life;
use super::roster::{State, Target};
use super::survey::{self, Journals, Listing};
use super::watch::INTERVAL;
use super::{Object, Store};
use crate::node::{self, Contents, Identity, NodeId, Probe};

pub const FORMER: &str = "it holds a former node of this volume, and is left untouched";

/// Why a node stays out.
enum Setback {
    Call(node::Error),
    /// With how far it may be used meanwhile.
    Problem(State, String),
}

impl From<node::Error> for Setback {
    fn from(error: node::Error) -> Setback {
        match error {
            node::Error::Unreachable(_) | node::Error::Silent(_) | node::Error::Refused(_) => {
                Setback::Call(error)
            }
            answer => Setback::Problem(State::Readable, answer.to_string()),
        }
    }
}

fn refuse<T>(problem: impl Into<String>) -> Result<T, Setback> {
    Err(Setback::Problem(State::Away, problem.into()))
}

impl Store {
    /// With `eager`, an operator is waiting, so a directory is not left to settle first.
    pub(super) fn admit(self: &Arc<Self>, target: &Target, probe: Probe, eager: bool) {
        match self.try_admit(target, probe, eager) {
            Ok(()) => {}
            Err(Setback::Call(error)) => self.call_failed(target, "", &error),
            Err(Setback::Problem(state, problem)) => self.demote(target, state, problem),
        }
    }

    fn try_admit(
        self: &Arc<Self>,
        target: &Target,
        probe: Probe,
        eager: bool,
    ) -> Result<(), Setback> {
        let identity = Identity { volume: self.setup.volume, node: target.id };
        let itself =
            probe.contents == Contents::Named(identity) || probe.contents == Contents::Unnamed;
        self.roster.write().current(target).into_iter().for_each(|seat| {
            seat.watch.misplaced = !itself;
            seat.note_probe(&probe);
        });
        match (&probe.contents, survey::objection(&probe, identity.volume)) {
            (Contents::Empty, _) if self.writer.is_some() => {
                self.may_remake(target, &probe, eager)?
            }
            (_, Some(objection)) => return refuse(objection),
            (Contents::Named(found), _) if !itself => return self.swap(target, found.node),
            _ => {}
        }
        let listing = self.call(target, survey::list)?;
        let settled = self.has_settled(target, (probe.contents.clone(), listing.len())) || eager;
        if itself {
            self.vouch(target, &probe, &listing)?;
            self.take_stock(target, &probe, &listing);
        }
        let Some(writer) = self.writer.filter(|_| settled) else { return Ok(()) };
        // A deposed writer must not take the lock of a restarted server from its successor.
        if !writer.passes(probe.fence) {
            return Err(node::Error::Fenced.into());
        }

        // With its identity back, nothing would show that its files were in doubt.
        if probe.contents == Contents::Unnamed {
            self.save_damage();
        }
        if !itself {
            self.call(target, move |node, _| node.create(identity))?;
        }
        if let Some(seat) = self.roster.write().current(target) {
            seat.locked = true;
        }
        // What was vouched for must be what is now locked.
        let locked = self.call(target, |node, _| node.seize().and_then(|()| node.probe()))?;
        if !locked.locked
            || locked.contents != Contents::Named(identity) && locked.contents != probe.contents
        {
            return refuse("it changed while it was being let in");
        }
        let journals = self.vouch(target, &locked, &listing)?;
        self.rest(target, 5 * INTERVAL);
        self.call(target, move |node, progress| {
            node.create(identity).and_then(|()| node.promise(writer, progress))
        })?;
        // An emptied node would promise anything. It must not help a deposed writer to a quorum,
        // so the other nodes have to show first that we are still the writer.
        if journals.head.is_none() && !(self.shape_is_committed() && self.commit(&[]).is_ok()) {
            self.rest(target, INTERVAL);
            return Err(Setback::Problem(
                State::Readable,
                "it has no journal, and waits for a quorum of the others".into(),
            ));
        }
        let listing = self.call(target, survey::list)?;
        self.take_stock(target, &probe, &listing);
        self.promote(target, &self.call(target, |node, _| node.probe())?, &listing);
        self.rest(target, INTERVAL);
        // What the volume dropped while the node was away makes room for what it missed.
        self.tidy();
        self.retry_lost();
        Ok(())
    }

    fn rest(&self, target: &Target, time: Duration) {
        self.roster
            .write()
            .current(target)
            .into_iter()
            .for_each(|seat| seat.watch.next_at = self.runtime().now() + time);
    }

    /// An empty directory may be the mount point of an absent disk, and nodes that are needed to
    /// decode may only have been moved away.
    fn may_remake(&self, target: &Target, probe: &Probe, eager: bool) -> Result<(), Setback> {
        let roster = self.roster.read();
        let at_home = roster
            .get(target.seat)
            .zip(probe.disk.as_ref())
            .is_some_and(|(s, disk)| s.member.is_at_home(disk));
        let leaving = !roster.shapes.last().voters.contains(&target.id);
        drop(roster);
        if leaving {
            return refuse("it is gone or empty");
        }
        if !at_home {
            return refuse(
                "it is gone or empty, and not on the filesystem that it was on: its disk may be absent",
            );
        }
        if self.outage().is_some() && !(eager && self.census().undecodable == 0) {
            return refuse("it is gone or empty, and too few other nodes are online to rebuild it");
        }
        Ok(())
    }

    /// Whether the location has looked the same for a while, so that no `rm -rf` is under way.
    fn has_settled(&self, target: &Target, look: (Contents, usize)) -> bool {
        let now = self.runtime().now();
        let mut roster = self.roster.write();
        let Some(seat) = roster.current(target) else { return false };
        let since = seat
            .watch
            .seen
            .take()
            .filter(|(seen, _)| *seen == look)
            .map_or(now, |(_, since)| since);
        seat.watch.seen = Some((look, since));
        now >= since + INTERVAL / 2
    }

    /// Another member is at this one's location. If that member is not at its own, they trade.
    fn swap(&self, target: &Target, found: NodeId) -> Result<(), Setback> {
        let mut roster = self.roster.write();
        let Some((other, seat)) = roster.iter().find(|(_, seat)| seat.member.id == found) else {
            return refuse(FORMER);
        };
        if seat.state > State::Away || seat.link.is_some() && !seat.watch.misplaced {
            return refuse(survey::copy_of(seat.member.number));
        }
        let link = seat.link.clone();
        if roster.current(target).is_none() {
            return Ok(());
        }
        for (index, link) in [(other, Some(target.link.clone())), (target.seat, link)] {
            roster.get_mut(index).into_iter().for_each(|seat| seat.relocate(link.clone()));
        }
        drop(roster);
        self.recount();
        self.save_sites();
        Ok(())
    }

    /// Refuses a node whose journal, or whose objects if it has neither journal nor identity, are
    /// not of our history.
    fn vouch(
        &self,
        target: &Target,
        probe: &Probe,
        listing: &Listing,
    ) -> Result<Journals, Setback> {
        let journals = self.call(target, survey::read_journals)?;
        let history = self.history.lock();
        let ours = |writer| history.lineage.iter().any(|start| start.writer == writer);
        let mut writers = listing
            .keys()
            .map(|name| name.id.writer)
            .chain(journals.listed.iter().map(|(id, _)| id.writer))
            .peekable();
        let problem = match (&journals.unknown, journals.head) {
            (Some(what), _) => Some(format!("it uses {what}, which needs a later gfrfs")),
            (_, Some(head)) if head.volume != self.setup.volume => {
                Some(survey::ANOTHER_VOLUME.into())
            }
            // A reader only lags behind the writer, and cannot harm what it misjudges.
            (_, Some(head)) if self.writer.is_none() && head.settled.sequence > history.end => None,
            (_, Some(head)) if !history.contains(head.settled) => Some(survey::FORKED.into()),
            _ if self.writer.is_some()
                && !self.settings().degraded
                && journals.beyond_rot.is_some_and(|settled| !history.contains(settled)) =>
            {
                Some(survey::FORKED.into())
            }
            (_, None)
                if probe.contents == Contents::Unnamed
                    && writers.peek().is_some()
                    && !writers.any(ours) =>
            {
                Some(survey::ANOTHER_VOLUME.into())
            }
            _ => None,
        };
        drop((writers, history));
        let Some(problem) = problem else { return Ok(journals) };
        self.rest(target, 5 * INTERVAL);
        refuse(problem)
    }

    /// Notes which objects a node holds, and puts it in use for reading.
    fn take_stock(&self, target: &Target, probe: &Probe, listing: &Listing) {
        let mut roster = self.roster.write();
        let Some(seat) = roster.current(target) else { return };
        for (name, object) in self.objects.read().iter() {
            let (mut holding, len) = (object.holding.lock(), listing.get(name));
            let damaged =
                self.damage.lock().contains((target.id, *name)) || len != Some(&object.node_len());
            holding.set(target.seat, len.is_some(), damaged);
        }
        seat.state = State::Readable;
        if self.writer.is_none() {
            seat.watch.admitted_at = Some(self.runtime().now());
            seat.problem = None;
        }
        drop(roster);
        if probe.contents == Contents::Unnamed {
            self.doubt(target, listing);
        }
        self.recount();
    }

    /// Without an identity, a directory could be a copy of some other node. Checksums cover the
    /// strip, so a few segments show which; if none passes, all are written anew.
    pub(super) fn doubt(&self, target: &Target, listing: &Listing) {
        let objects = self.objects.read();
        let held = objects
            .values()
            .filter(|object| object.placement.is_some() && listing.contains_key(&object.name()));
        let held: Vec<Arc<Object>> = held.cloned().collect();
        drop(objects);
        if !held.iter().take(3).any(|object| self.verify(object, target) == Ok(0)) {
            for object in held {
                object.holding.lock().set(target.seat, true, true);
                self.damage.lock().set((target.id, object.name()), true);
            }
        }
    }

    /// Puts a node that has made its promise in use for writing.
    pub(super) fn promote(&self, target: &Target, probe: &Probe, listing: &Listing) {
        let mut roster = self.roster.write();
        let Some(seat) = roster.current(target) else { return };
        let objects = self.objects.read();
        let needed = |name| {
            objects.get(name).is_some_and(|object| object.holding.lock().life != Life::Retired)
        };
        seat.litter = listing
            .keys()
            .filter(|name| !needed(name) && Some(name.id.writer) <= self.writer)
            .copied()
            .collect();
        seat.litter.sort_unstable();
        (seat.state, seat.journal, seat.problem) = (State::Online, false, None);
        seat.watch.admitted_at = Some(self.runtime().now());
        seat.watch.rest_until = Duration::ZERO;
        if let Some(disk) = &probe.disk {
            seat.member.home = Some((disk.id.clone(), disk.mount.clone()));
            seat.disk = Some((disk.clone(), self.written.load(Ordering::Relaxed)));
        }
        drop((objects, roster));
        self.recount();
    }
}
