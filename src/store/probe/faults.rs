//! The faults that a member's probe or its journals can show. Pure.

use crate::format::History;
use crate::node::{self, Contents, Identity, Probe, WriterId};
use crate::store::catalog::Listing;
use crate::store::cluster::Demotion;
use crate::store::error::Problem;
use crate::store::journal::Journals;

/// Why a member cannot stay in use. `None` if all is well.
pub fn fault(
    probe: &Probe,
    expected: Identity,
    writer: Option<WriterId>,
) -> Option<(Demotion, Problem)> {
    if let Some(problem) = Problem::with_contents(&probe.contents, expected.volume) {
        return Some((Demotion::Away, problem));
    }
    if matches!(probe.contents, Contents::Named(found) if found != expected) {
        return Some((Demotion::Away, Problem::Displaced));
    }
    let writer = writer?;
    let problem = if probe.contents == Contents::Unnamed {
        Problem::NoIdentity
    } else if !writer.passes(probe.fence) {
        Problem::Call(node::Error::Fenced)
    } else if !probe.locked {
        Problem::Restarted
    } else if probe.fence != Some(writer) {
        Problem::NoFence
    } else {
        return None;
    };
    Some((Demotion::ReadOnly, problem))
}

/// Compares a node's history with that of this process.
pub struct HistoryCheck {
    pub volume: node::VolumeId,
    pub history: History,
    pub writing: bool,
    /// Whether the operator has given up the commits behind damage in the journal.
    pub degraded: bool,
}

impl HistoryCheck {
    /// Why the node is not of our history, if it is not. Its journal shows that, or else, if it has neither
    /// journal nor identity, its objects do.
    pub fn conflict(
        &self,
        probe: &Probe,
        journals: &Journals,
        listing: &Listing,
    ) -> Option<Problem> {
        if let Some(what) = &journals.unknown {
            return Some(Problem::LaterFormat { what: what.clone() });
        }
        if let Some(head) = journals.head {
            if head.volume != self.volume {
                return Some(Problem::AnotherVolume);
            }
            // A reader may only be lagging behind the writer, and does no harm if it is wrong.
            let ahead_of_reader = !self.writing && head.settled.sequence > self.history.end;
            if !ahead_of_reader && !self.history.contains(head.settled) {
                return Some(Problem::Forked);
            }
        }
        let hides_commits =
            journals.beyond_rot.is_some_and(|settled| !self.history.contains(settled));
        if hides_commits && self.writing && !self.degraded {
            return Some(Problem::Forked);
        }
        let ids = || {
            listing
                .files
                .iter()
                .map(|(name, _)| name.id)
                .chain(journals.listed.iter().map(|&(id, _)| id))
        };
        let is_ours =
            |id: node::ObjectId| self.history.lineage.iter().any(|start| start.writer == id.writer);
        let nameless = journals.head.is_none() && probe.contents == Contents::Unnamed;
        (nameless && ids().next().is_some() && !ids().any(is_ours))
            .then_some(Problem::AnotherVolume)
    }
}
