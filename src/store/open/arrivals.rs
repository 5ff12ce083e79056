//! The members that an open has found, from their listings until they obey the new writer.

use super::checks::{Lag, check_decodable, check_majority, check_not_rolled_back};
use super::found::{Core, Found};
use crate::node::{Contents, Kind, Name, WriterId};
use crate::store::catalog::Pin;
use crate::store::cluster::{MemberSet, Target};
use crate::store::error::{Error, Refusal, Result};
use crate::store::format::{ObjectInfo, Tip, Turn};
use crate::store::journal::{Head, list_journals};
use crate::store::probe::doubt_copies;

pub struct Arrivals {
    core: Core,
    found: Vec<(Target, Found)>,
    voters: MemberSet,
}

impl Arrivals {
    /// `tip` is the end of the history that was chosen.
    pub(super) fn new(core: Core, found: Vec<(Target, Found)>, tip: &Tip) -> Arrivals {
        let voting = found.iter().filter(|(_, found)| found.journals.can_vote(tip));
        let voters = voting.map(|(target, _)| target.index).collect();
        Arrivals { core, found, voters }
    }

    pub(super) fn check_majority(&self) -> Result<()> {
        Ok(check_majority(&self.core, self.voters)?)
    }

    /// Puts stored objects of one kind in the catalog, with the nodes that listed them.
    pub fn adopt(&self, kind: Kind, infos: &[ObjectInfo]) -> Result<()> {
        let listings: Vec<_> =
            self.found.iter().map(|(target, found)| (target.index, &found.listing)).collect();
        self.core.catalog.adopt(infos.iter().copied(), &listings)?;
        infos.iter().try_for_each(|info| self.pin(kind, info).map(drop))
    }

    pub(super) fn pin(&self, kind: Kind, info: &ObjectInfo) -> Result<Pin> {
        let pin = self.core.catalog.pin(Name { kind, id: info.id });
        Ok(pin.ok_or(Refusal::MalformedObject { id: info.id })?)
    }

    fn with_head(&self, keep: impl Fn(Head) -> bool) -> MemberSet {
        let kept = self.found.iter().filter(|(_, found)| found.journals.head.is_some_and(&keep));
        kept.map(|(target, _)| target.index).collect()
    }

    /// Ends the open, once every object is adopted. A writer must then write a checkpoint.
    pub fn take_over(self) -> Result<()> {
        let Core { cluster, catalog, journal } = &self.core;
        let nameless =
            || self.found.iter().filter(|(_, found)| found.probe.contents == Contents::Unnamed);
        for (target, _) in nameless() {
            doubt_copies(cluster, catalog, target);
        }
        catalog.read_notes();
        let Some(writer) = cluster.writer() else { return Ok(()) };
        let settled = journal.settled();
        let behind = self.with_head(|head| head.end < settled);
        let unaware = self.with_head(|head| head.end.writer < settled.writer);
        check_not_rolled_back(&self.core, Lag { voters: self.voters, behind, unaware })?;
        check_decodable(&self.core)?;
        for (target, found) in &self.found {
            self.report_damage(target, found);
        }
        // With their identities back, nothing would show that their files were in doubt.
        if nameless().next().is_some() {
            journal.save_damage();
        }
        self.fence(writer)?;
        let writable = cluster.members().writable();
        check_majority(&self.core, writable)?;
        cluster.report_absentees();
        Ok(())
    }

    /// Has the voters promise to obey `writer`.
    fn fence(&self, writer: WriterId) -> Result<()> {
        let Core { cluster, catalog, .. } = &self.core;
        let mut calls = cluster.io().calls();
        for (target, found) in &self.found {
            cluster.note_journal(target, false);
            if self.voters.contains(target.index) {
                let identity = cluster.identity(target.id);
                calls.start((target, found), &target.link, move |node, progress| {
                    node.create(identity)?;
                    node.promise(writer, progress)?;
                    list_journals(node, progress)
                });
            }
        }
        let enough = || {
            let members = cluster.members();
            members.is_majority(self.voters & members.prompt())
        };
        for ((target, found), answer) in calls.all(&enough) {
            match answer {
                // Where no lock keeps it out, the last writer goes on until it is fenced.
                Ok(listed) if listed != found.journals.listed => return Err(Error::Changed),
                Ok(_) => {
                    cluster.promised(target, found.probe.disk.as_ref());
                    catalog.note_unused(target, &found.listing);
                }
                Err(error) => cluster.write_failed(target, error),
            }
        }
        Ok(())
    }

    /// Counts what the visit has shown to be damaged. An object that the node lacks may only be one
    /// that it missed, so that is left to the rebuild's report.
    fn report_damage(&self, target: &Target, found: &Found) {
        let misshapen = found.listing.iter().filter(|&(&file, &len)| {
            self.core
                .catalog
                .pin(Turn::split(file).0)
                .is_some_and(|object| object.node_len() != len)
        });
        let files = misshapen.count()
            + usize::from(found.probe.contents == Contents::Unnamed)
            + usize::from(found.journals.is_damaged());
        if files > 0 {
            let what = format_args!("{files} of its files must be written anew");
            self.core.cluster.report_damage(target, files as u64, what);
        }
    }
}
