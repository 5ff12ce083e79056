//! The second half of an open: filling the catalog, checking that a writer may go on, and fencing the
//! nodes.

use std::collections::HashMap;

use super::core::Core;
use super::fast;
use super::found::FoundNode;
use super::refusals::{Lag, check_decodable, check_majority, check_not_rolled_back, could_suffice};
use crate::format::{HighWaterMark, Log, Lsn, ObjectInfo, SetId};
use crate::node::{Contents, Kind, Name, ObjectId, WriterId};
use crate::store::catalog::{Pin, Reason};
use crate::store::cluster::{MemberSet, Target};
use crate::store::error::{Error, Refusal, Result};
use crate::store::journal::{Head, list_journals};
use crate::store::probe::{check_unnamed_node, finish_checks};

pub struct Opening {
    core: Core,
    found: Vec<(Target, FoundNode)>,
    voters: MemberSet,
    /// What the journal says of each member that has that journal, and so has not been rolled back.
    trusted: Vec<(usize, HighWaterMark)>,
    /// The members that lack a settled record which was meant for them.
    behind: MemberSet,
    /// If there is a commit set, those of its nodes that have all its commits.
    witnesses: Option<MemberSet>,
    /// Whether the fast nodes have been expelled.
    recovers: bool,
}

impl Opening {
    /// `log` is the history that was chosen.
    pub(super) fn new(
        core: Core,
        found: Vec<(Target, FoundNode)>,
        log: &Log,
        recovers: bool,
    ) -> Opening {
        let voting = found.iter().filter(|(_, found)| found.journals.can_vote(&log.log_end));
        let voters = voting.map(|(target, _)| target.index).collect();
        let owed = |target: &Target| -> Lsn {
            fast::last_meant_for(log, target.id).unwrap_or(log.settled()).min(log.settled())
        };
        let behind = found.iter().filter(|(target, found)| {
            found.journals.head.is_some_and(|head| head.end < owed(target))
        });
        let behind = behind.map(|(target, _)| target.index).collect();
        let witnesses = found.iter().filter(|(it, found)| fast::is_witness(log, it.id, found));
        let witnesses = witnesses.map(|(target, _)| target.index).collect();
        let witnesses = log.records.commit_set.is_some().then_some(witnesses);
        let trust = |(target, found): &(Target, FoundNode)| {
            let mark =
                log.records.high_water_marks.iter().flatten().find(|it| it.node == target.id)?;
            let is_current = found.journals.head.is_some_and(|head| head.end >= owed(target));
            let is_named = matches!(found.probe.contents, Contents::Named(_));
            // Whether to go back to the recovery point depends on what the fast nodes really have.
            let is_doubted = core.cluster.settings().accept_fast_loss
                && log.checkpoint.description.is_fast(target.id);
            (is_current && is_named && !is_doubted).then_some((target.index, *mark))
        };
        let trusted = found.iter().filter_map(trust).collect();
        Opening { core, found, voters, trusted, behind, witnesses, recovers }
    }

    pub(super) fn lacks_commits(&self) -> bool {
        self.witnesses.is_some_and(MemberSet::is_empty)
    }

    /// Refuses to go on without commits or data that only absent fast nodes have.
    fn check_fast_nodes(&self) -> Result<()> {
        let Core { cluster, catalog, .. } = &self.core;
        let members = cluster.members();
        let settings = cluster.settings();
        // Fast nodes that are there, but have lost the data, stop only a mount that would go back for it.
        let lacks_data = catalog.lacks_fast_nodes(&members) && !settings.accept_loss
            || settings.accept_fast_loss && catalog.lacks_fast_data(&members);
        if !self.lacks_commits() && !lacks_data {
            return Ok(());
        }
        let absent = members.absentees(members.fast() - self.witnesses.unwrap_or(self.voters));
        Err(Refusal::FastNodesGone { flushed: members.flushed().unwrap_or_default(), absent }
            .into())
    }

    /// An earlier writer needs all of its commit set, so one of them that has our fence stops it.
    fn check_commit_set_is_fenced(&self) -> Result<()> {
        let members = self.core.cluster.members();
        let is_fenced = self.witnesses.is_none_or(|it| it.overlaps(members.writable()));
        if is_fenced || self.core.cluster.settings().degraded {
            return Ok(());
        }
        Err(Refusal::FastNodesUnfenced { absent: members.absentees(MemberSet::EMPTY) }.into())
    }

    /// Whether the nodes might do for a writer that waives the majority.
    pub(super) fn could_suffice(&self) -> bool {
        could_suffice(&self.core.cluster, self.voters)
    }

    /// Refuses early if not even waiving the majority would help. Otherwise the refusal waits for the
    /// segments, which decide what it advises.
    pub(super) fn check_majority(&self) -> Result<()> {
        if self.could_suffice() {
            Ok(())
        } else {
            Ok(check_majority(&self.core, self.voters, false)?)
        }
    }

    /// Puts the packs in the catalog, with the nodes that listed them.
    pub(super) fn adopt_packs(&self, infos: &[ObjectInfo]) -> Result<Vec<Pin>> {
        let mut listers: HashMap<Name, MemberSet> = HashMap::new();
        for (target, found) in &self.found {
            for &(name, _) in &found.listing.files {
                listers.entry(name).or_default().set(target.index, true);
            }
        }
        let fast = self.core.cluster.members().fast();
        let adopt = |info: &ObjectInfo| {
            let name = Name { kind: Kind::Pack, id: info.id };
            let listers = listers.get(&name).copied().unwrap_or_default();
            let is_fast = self.witnesses.is_some() && fast.includes(listers);
            let mirror = if is_fast { SetId::FAST_MIRROR } else { SetId::MIRROR };
            self.core.catalog.adopt(*info, listers, mirror)?;
            Ok(self.core.catalog.pin(name).ok_or(Refusal::MalformedObject { id: info.id })?)
        };
        infos.iter().map(adopt).collect()
    }

    /// Puts a segment in the catalog, with the nodes that the journal says have it.
    pub fn adopt(&self, info: ObjectInfo) -> Result<()> {
        let covering = self.trusted.iter().filter(|(_, mark)| mark.covers(info.id));
        let presumed = covering.map(|&(at, _)| at).collect();
        let name = self.core.catalog.adopt(info, presumed, SetId::MIRROR)?;
        if name.kind == Kind::Segment {
            Ok(())
        } else {
            Err(Refusal::MalformedObject { id: info.id }.into())
        }
    }

    /// Gives a reader what its `older` store knew of the segments, less the `removed` ones, and says
    /// whether it could. A small volume lists its nodes again instead.
    pub(in crate::store) fn inherit(&mut self, older: &Core, removed: &[ObjectId]) -> Result<bool> {
        let trusted: MemberSet = self.trusted.iter().map(|&(at, _)| at).collect();
        let members = older.cluster.members();
        let summary = older.catalog.summary(&members);
        // No record names the copies that a rebuild makes, so a member that it has finished is listed again.
        let rebuilt = self
            .trusted
            .iter()
            .filter(|(at, mark)| mark.first_lacking.is_none() && summary.bytes(*at).missing > 0);
        let kept = (trusted & members.readable()) - rebuilt.map(|&(at, _)| at).collect();
        drop(members);
        if older.catalog.is_small() || !self.core.catalog.inherit(&older.catalog, kept) {
            return Ok(false);
        }
        self.core.catalog.learn(&[], removed)?;
        self.found.retain(|(target, _)| !kept.contains(target.index));
        Ok(true)
    }

    fn with_head(&self, keep: impl Fn(Head) -> bool) -> MemberSet {
        let kept = self.found.iter().filter(|(_, found)| found.journals.head.is_some_and(&keep));
        kept.map(|(target, _)| target.index).collect()
    }

    fn check_history(&self) -> Result<()> {
        let settled = self.core.journal.settled();
        let behind = self.behind;
        let unaware = self.with_head(|head| head.end.writer < settled.writer);
        check_not_rolled_back(&self.core, Lag { voters: self.voters, behind, unaware })?;
        Ok(check_decodable(&self.core)?)
    }

    /// Whether the open must wait for the listings. It never refuses on the journal's evidence alone, and
    /// if listing is quick, it does not rely on the journal once any node is in doubt.
    fn needs_listings(&self) -> bool {
        let Core { cluster, catalog, .. } = &self.core;
        let is_in_doubt = self.trusted.len() < cluster.members().all().len();
        is_in_doubt && catalog.is_small()
            || self.trusted.is_empty()
            || self.found.iter().any(|(_, found)| found.probe.contents == Contents::Unnamed)
            || cluster.writer().is_some()
                && self.check_history().and(self.check_fast_nodes()).is_err()
    }

    /// Ends the open, once every object is adopted. A writer must then write a checkpoint.
    pub fn take_over(self) -> Result<()> {
        let Core { cluster, catalog, journal } = &self.core;
        for (target, _) in &self.found {
            catalog.checker().begin(target, Reason::Opened);
        }
        if self.needs_listings() {
            finish_checks(cluster, catalog);
        }
        let nameless =
            || self.found.iter().filter(|(_, found)| found.probe.contents == Contents::Unnamed);
        for (target, _) in nameless() {
            check_unnamed_node(cluster, catalog, target);
        }
        catalog.damage().load_local();
        let Some(writer) = cluster.writer() else {
            return if cluster.settings().accept_fast_loss {
                self.check_fast_nodes()
            } else {
                Ok(())
            };
        };
        let readable = cluster.members().readable();
        let history = self.check_history();
        check_majority(&self.core, self.voters & readable, history.is_ok())?;
        history?;
        self.check_fast_nodes()?;
        for (target, found) in &self.found {
            self.report_damage(target, found);
        }
        // Once they have their identities back, nothing else would show that their files are suspect.
        if nameless().next().is_some() {
            journal.save_damage();
        }
        self.fence(writer)?;
        let writable = cluster.members().writable();
        let takes_segments = cluster.members().decodes_all(writable);
        check_majority(&self.core, writable, takes_segments)?;
        self.check_commit_set_is_fenced()?;
        // This comes before the checkpoint, after which nothing would show why the anchor is ahead.
        if let Some(anchor) = cluster.rollback_anchor().filter(|_| self.recovers) {
            let reset = anchor.record(journal.settled());
            reset.map_err(|error| Refusal::NoRollbackAnchor { why: error.to_string() })?;
        }
        cluster.report_absentees();
        Ok(())
    }

    /// Stores the fence of `writer` on the voters, which then refuse earlier writers.
    fn fence(&self, writer: WriterId) -> Result<()> {
        let cluster = &self.core.cluster;
        let mut calls = cluster.io().calls();
        for (target, found) in &self.found {
            cluster.note_journal(target, false);
            if self.voters.contains(target.index) && cluster.members().current(target).is_some() {
                let identity = cluster.identity(target.id);
                let promise = target.link.promise(writer);
                calls.start((target, found), &target.link, move |node, progress| {
                    node.create(identity)?;
                    promise(node, progress)?;
                    list_journals(node, progress)
                });
            }
        }
        let enough = || {
            let members = cluster.members();
            members.is_majority(self.voters & members.prompt())
                && self.witnesses.is_none_or(|it| it.overlaps(members.prompt()))
        };
        for ((target, found), answer) in calls.all(&enough) {
            match answer {
                // Where no lock keeps it out, the last writer goes on until it is fenced.
                Ok(listed) if listed != found.journals.listed => return Err(Error::Changed),
                Ok(_) => cluster.promised(target, found.probe.disk.as_ref()),
                Err(error) => cluster.write_failed(target, error),
            }
        }
        Ok(())
    }

    /// Counts what the node's scan has found damaged.
    fn report_damage(&self, target: &Target, found: &FoundNode) {
        let files = usize::from(found.probe.contents == Contents::Unnamed)
            + usize::from(found.journals.is_damaged());
        if files > 0 {
            let what = format_args!("{files} of its files must be written anew");
            self.core.cluster.report_damage(target, files as u64, what);
        }
    }
}
