//! How a reader keeps up with a writer: it reads on in the journal, and when the writer has started
//! another, it opens the volume anew.

use std::time::Duration;

use bytes::Bytes;

use super::calls::Calls;
use super::record::{Finding, Records};
use super::roster::{State, Target};
use super::{ObjectInfo, Result, Store, survey};
use crate::node::{Kind, Name, read_around};

pub enum News {
    /// The payloads of new commits, if any.
    Commits(Vec<Bytes>),
    NewJournal,
}

impl Store {
    pub fn news(&self) -> News {
        let mut journal = self.journal.lock();
        let Some(mut tip) = journal.tip else { return News::NewJournal };
        let roster = self.roster.read();
        let targets = roster.targets(roster.at_least(State::Readable).and(roster.prompt()));
        drop(roster);
        let mut calls = Calls::new(&self.setup);
        for target in targets {
            let link = target.link.clone();
            calls.start(target, &link, survey::list_journals);
        }
        let mut longest: Vec<(u64, Target)> = Vec::new();
        // A silent node must not hold up the news; the watch deals with it.
        while let Some((target, listed)) = calls.next(Duration::from_millis(500), &|| false) {
            match listed {
                Err(error) => self.call_failed(&target, "it cannot be listed", &error),
                Ok(listed)
                    if listed
                        .iter()
                        .any(|(id, _)| *id > tip.journal && !journal.passed_over.contains(id)) =>
                {
                    return News::NewJournal;
                }
                Ok(listed) => longest.extend(
                    listed.iter().find(|(id, _)| *id == tip.journal).map(|&(_, len)| (len, target)),
                ),
            }
        }
        longest.sort_by_key(|&(len, _)| std::cmp::Reverse(len));
        let mut records = Records::default();
        for (len, target) in &longest {
            let (name, offset) = (Name { kind: Kind::Journal, id: tip.journal }, tip.len);
            let Some(more) = len.checked_sub(offset).filter(|&more| more > 0) else { break };
            match self
                .call(target, move |node, progress| read_around(node, name, offset, more, progress))
            {
                Ok(read) => records.read_on(&mut tip, &[read.bytes]),
                Err(error) => {
                    log::debug!("cannot follow the journal on node {}: {error}", target.number)
                }
            }
        }
        let mut roster = self.roster.write();
        for (len, target) in &longest {
            // A node that has the journal may be a commit behind for a moment, and is not stale for that.
            let caught_up = *len >= journal.tip.map_or(0, |before| before.len);
            roster.current(target).into_iter().for_each(|seat| seat.journal = caught_up);
        }
        drop(roster);
        journal.tip = Some(tip);
        self.history.lock().end = tip.point().sequence;
        self.follow_findings(&records.findings);
        News::Commits(records.payloads)
    }

    fn follow_findings(&self, findings: &[Finding]) {
        self.damage.lock().replay(findings);
        for finding in findings {
            let seats = self.roster.read().select(|seat| seat.member.id == finding.node);
            let objects = self.objects.read();
            for object in finding.objects.iter().filter_map(|name| objects.get(name)) {
                seats
                    .iter()
                    .for_each(|seat| object.holding.lock().set(seat, true, finding.damaged));
            }
            drop(objects);
            self.recount();
        }
    }

    /// Makes `segments`, in order of id, the known ones. A read finds out who really has a new one.
    pub fn learn(&self, segments: &[ObjectInfo]) -> Result<()> {
        let listed = |name: &Name| segments.binary_search_by_key(&name.id, |info| info.id).is_ok();
        self.objects.write().retain(|name, _| name.kind != Kind::Segment || listed(name));
        let new: Vec<ObjectInfo> =
            segments.iter().copied().filter(|info| self.segment(info.id).is_none()).collect();
        for object in self.register(new.into_iter())? {
            let holders = self.roster.read().holders(&object);
            object.holding.lock().have = holders;
        }
        self.recount();
        Ok(())
    }
}
