//! Letting a node in that is not in use: one that returns, one that was swapped with another, or an
//! emptied one that is made again. Nothing is written to a location until it is known to be ours.

use std::time::Duration;

use super::check::{check_journal, history_check, read_pages};
use super::schedule::INTERVAL;
use crate::node::{self, Contents, Probe, WriterId};
use crate::store::catalog::{self, Catalog, Listing, Pin, Reason};
use crate::store::cluster::{Cluster, Demotion, Reach, Replica, Target, swap_locations};
use crate::store::error::Problem;
use crate::store::journal::{Journal, Journals, read_journals};

/// Why a node is not let in, and how long to wait before the next attempt.
pub struct Rejection {
    pub demotion: Demotion,
    pub problem: Problem,
    pub retry_after: Duration,
}

impl Rejection {
    fn with_long_delay(self) -> Rejection {
        Rejection { retry_after: 5 * INTERVAL, ..self }
    }
}

impl From<Problem> for Rejection {
    fn from(problem: Problem) -> Rejection {
        Rejection { demotion: Demotion::Away, problem, retry_after: Duration::ZERO }
    }
}

impl From<node::Error> for Rejection {
    fn from(error: node::Error) -> Rejection {
        use node::Error::{Denied, Refused, Silent, Unreachable};
        let answers = !matches!(error, Unreachable(_) | Silent(_) | Refused(_) | Denied(_));
        Rejection {
            demotion: if answers { Demotion::ReadOnly } else { Demotion::Away },
            ..Problem::Call(error).into()
        }
    }
}

/// One attempt, after a probe.
pub struct Admission<'a> {
    pub cluster: &'a Cluster,
    pub catalog: &'a Catalog,
    pub journal: &'a Journal,
    pub target: &'a Target,
    pub probe: &'a Probe,
    /// Whether an operator is waiting.
    pub eager: bool,
}

impl Admission<'_> {
    /// Says whether the node now takes writes. `has_settled` is told how many objects it holds, and
    /// says whether the place has been still for long enough to be written to.
    pub fn run(&self, has_settled: impl FnOnce(usize) -> bool) -> Result<bool, Rejection> {
        let Admission { cluster, target, probe, .. } = *self;
        let identity = cluster.identity(target.id);
        cluster.note_probe(target, probe);
        let is_emptied = probe.contents == Contents::Empty && cluster.writer().is_some();
        if is_emptied {
            self.check_remake()?;
        } else if let Some(problem) = Problem::with_contents(&probe.contents, identity.volume) {
            return Err(problem.into());
        } else if let Contents::Named(found) = probe.contents
            && found != identity
        {
            swap_locations(cluster, target, found.node)?;
            return Ok(false);
        }
        let listing = self.first_page()?;
        let settled = has_settled(listing.files.len()) || self.eager;
        if !is_emptied {
            self.check_history(probe, &listing)?;
            // A node that can only be read comes here again and again.
            let is_known = cluster.members().readable().contains(target.index);
            if !is_known || self.lists_whole() {
                self.begin_check(&listing)?;
            }
        }
        let Some(writer) = cluster.writer().filter(|_| settled) else { return Ok(false) };
        let journals = self.lock(writer, &listing)?;
        self.promise(writer, &journals).map(|()| true)
    }

    fn first_page(&self) -> node::Result<Listing> {
        self.cluster.call(self.target, |node, progress| catalog::list(node, "", progress))
    }

    /// Whether the node is listed whole before it is let in. If not, the rest is listed in the background.
    fn lists_whole(&self) -> bool {
        self.catalog.is_small() || self.probe.contents == Contents::Unnamed
    }

    /// An empty directory may be the mount point of an absent disk, and nodes that are needed to
    /// decode may only have been moved away.
    fn check_remake(&self) -> Result<(), Problem> {
        let members = self.cluster.members();
        let place = members.get(self.target.index).zip(self.probe.disk.as_ref());
        if members.leaving().contains(self.target.index) {
            return Err(Problem::Empty);
        }
        if !place.is_some_and(|(member, disk)| member.record().is_at_home(disk)) {
            return Err(Problem::EmptyElsewhere);
        }
        if !self.catalog.checker().all_are_checked(&members) {
            return Err(Problem::Empty);
        }
        let dispensable = self.eager && self.catalog.undecodable(&members) == 0;
        // A new node fills a position, and may lack what only the absent ones can restore.
        let decodes = members.decodes_all(members.readable())
            && !self.catalog.needs_absent(&members, self.target.index);
        drop(members);
        if (self.cluster.outage().is_some() || !decodes) && !dispensable {
            Err(Problem::EmptyAndNeeded)
        } else {
            Ok(())
        }
    }

    fn check_history(&self, probe: &Probe, listing: &Listing) -> Result<Journals, Rejection> {
        let key = self.cluster.key().cloned();
        let journals = self.cluster.call(self.target, move |node, progress| {
            read_journals(node, progress, key.as_deref())
        })?;
        match history_check(self.cluster, self.journal).conflict(probe, &journals, listing) {
            Some(problem) => Err(Rejection::from(problem).with_long_delay()),
            None => Ok(journals),
        }
    }

    /// Begins to check which objects the node holds, and puts it in use for reading.
    fn begin_check(&self, first: &Listing) -> node::Result<()> {
        let Admission { cluster, catalog, target, .. } = *self;
        if let Some(cursor) = catalog.checker().begin(target, Reason::Returned) {
            catalog.checker().note_page(target, &cursor, first);
        }
        read_pages(cluster, catalog, target, || self.lists_whole())?;
        if self.probe.contents == Contents::Unnamed {
            check_unnamed_node(self.cluster, self.catalog, self.target);
        }
        self.cluster.listed(self.target);
        Ok(())
    }

    /// Returns its journals as they are under the lock.
    fn lock(&self, writer: WriterId, listing: &Listing) -> Result<Journals, Rejection> {
        let Admission { cluster, target, probe, .. } = *self;
        let identity = cluster.identity(target.id);
        // A deposed writer must not take the lock of a restarted server from its successor.
        if !writer.passes(probe.fence) {
            return Err(node::Error::Fenced.into());
        }
        match probe.contents {
            // Once it has its identity back, nothing else would show that its files are suspect.
            Contents::Unnamed => self.journal.save_damage(),
            Contents::Empty => cluster.call(target, move |node, _| node.create(identity))?,
            Contents::Named(_) | Contents::Foreign(_) => {}
        }
        cluster.locking(target);
        // The node that is now locked must be the one that was checked.
        let locked =
            cluster.call(target, |node, _| node.force_lock().and_then(|()| node.probe()))?;
        let same =
            locked.contents == Contents::Named(identity) || locked.contents == probe.contents;
        if !locked.locked || !same {
            return Err(Problem::Unsteady.into());
        }
        self.check_history(&locked, listing)
    }

    fn promise(&self, writer: WriterId, journals: &Journals) -> Result<(), Rejection> {
        let Admission { cluster, target, .. } = *self;
        let identity = cluster.identity(target.id);
        let with_long_delay = |error| Rejection::from(error).with_long_delay();
        let promise = target.link.promise(writer);
        let promised = cluster.call(target, move |node, progress| {
            node.create(identity)?;
            promise(node, progress)
        });
        if promised == Err(node::Error::NoSpace)
            && let Err(error) = catalog::make_room(cluster, self.catalog, target)
        {
            log::debug!("no room can be made on node {}: {error}", target.number);
        }
        promised.map_err(with_long_delay)?;
        // An emptied node has lost its fence and accepts any writer. It must not help a deposed writer to a
        // quorum, so the other nodes have to show first that we are still the writer. A commit set cannot,
        // since a later writer may have expelled it.
        if journals.head.is_none() {
            let committed = cluster.members().membership().is_committed();
            if !committed || self.journal.commit(&[]) != Ok(Reach::All) {
                return Err(Rejection {
                    demotion: Demotion::ReadOnly,
                    ..Problem::AwaitsQuorum.into()
                });
            }
        }
        self.first_page().and_then(|first| self.begin_check(&first)).map_err(with_long_delay)?;
        let probe = cluster.call(target, |node, _| node.probe()).map_err(with_long_delay)?;
        cluster.promised(target, probe.disk.as_ref());
        if journals.is_damaged() {
            check_journal(cluster, self.journal, target);
        }
        Ok(())
    }
}

/// Checks a node that has no identity, which could be a copy of another node. A checksum depends on the
/// strip, so a few segments show that. If none passes, all its copies are marked as damaged.
pub fn check_unnamed_node(cluster: &Cluster, catalog: &Catalog, target: &Target) {
    let held = catalog.names(usize::MAX, |it| !it.is_pack() && it.have.contains(target.index));
    let copy = |&name| {
        let object = catalog.pin(name)?;
        let replica =
            cluster.members().replica(catalog.replica_state(&object).set, target.index)?;
        Some((object, Replica { target: target.clone(), ..replica }))
    };
    let passes = |(object, replica): (Pin, Replica)| {
        cluster.call(target, object.verifier(&replica)) == Ok(0)
    };
    if !held.iter().filter_map(copy).take(3).any(passes) {
        for (object, replica) in held.iter().filter_map(copy) {
            catalog.note_copy(&object, &replica, true);
        }
    }
}
