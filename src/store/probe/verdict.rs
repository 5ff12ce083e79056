//! What a probe of a member in use, or its journals, say about it. Pure.

use crate::format::History;
use crate::node::{self, Contents, Identity, Probe, WriterId};
use crate::store::catalog::Listing;
use crate::store::cluster::Fall;
use crate::store::error::Problem;
use crate::store::journal::Journals;

/// Why a member cannot stay in use, unless all is well.
pub fn fault(
    probe: &Probe,
    expected: Identity,
    writer: Option<WriterId>,
) -> Option<(Fall, Problem)> {
    if let Some(problem) = Problem::with_contents(&probe.contents, expected.volume) {
        return Some((Fall::Away, problem));
    }
    if matches!(probe.contents, Contents::Named(found) if found != expected) {
        return Some((Fall::Away, Problem::Displaced));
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
    Some((Fall::ReadOnly, problem))
}

/// This process, as far as judging a node's history depends on it.
pub struct Judge {
    pub volume: node::VolumeId,
    pub history: History,
    pub writing: bool,
    /// Whether the operator has given up commits that rot hides.
    pub degraded: bool,
}

impl Judge {
    /// Objects to a node whose journal, or whose objects if it has neither journal nor identity, are
    /// not of our history.
    pub fn objection(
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
            // A reader only lags behind the writer, and cannot harm what it misjudges.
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
