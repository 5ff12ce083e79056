//! Checking every block on every node. A node checks its own, so nothing moves but what is mended.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::calls::Calls;
use super::object::Life;
use super::record::Log;
use super::roster::{State, Target};
use super::{NodeNumber, Object, ScrubRecord, Store};
use crate::node::frame::BLOCK;
use crate::node::{self, Kind, Name, Node, ObjectId, Progress, read_around};

#[derive(Debug, Default)]
pub struct Scrubbed {
    pub bytes_checked: u64,
    pub blocks_mended: u64,
    /// The nodes that could not be checked whole.
    pub unchecked: BTreeSet<NodeNumber>,
    /// The ranges of segments' data that cannot be read.
    pub unreadable: Vec<(ObjectId, Vec<Range<u64>>)>,
}

fn verifier(
    object: &Object,
    target: &Target,
) -> impl FnOnce(&dyn Node, &Progress) -> node::Result<u64> + use<> {
    let (name, strip_len, seeds) =
        (object.name(), object.info.strip_len, object.seeds(object.strips_on(target.number)));
    move |node, progress| node.verify(name, strip_len, &seeds, progress)
}

impl Store {
    pub(super) fn verify(&self, object: &Object, target: &Target) -> node::Result<u64> {
        self.call(target, verifier(object, target))
    }

    /// Checks everything, and mends what it can unless this is a reader. `progress` is told the
    /// bytes done and the bytes in all, and stops the scrub by returning false.
    pub fn scrub(self: &Arc<Self>, progress: &mut dyn FnMut(u64, u64) -> bool) -> Option<Scrubbed> {
        let failures = || self.roster.read().select(|seat| seat.state < self.in_use());
        let bad = || self.roster.read().iter().map(|(_, seat)| seat.member.bad_blocks).sum::<u64>();
        let bad_before = bad();
        self.measure();
        let out = failures();
        self.look_now();
        // A node whose identity or fence was damaged has just been let in again.
        let mut scrubbed = Scrubbed {
            blocks_mended: out.without(failures()).count() as u64,
            ..Scrubbed::default()
        };
        self.scrub_journals(&mut scrubbed);
        let names: Vec<(Name, u64)> =
            self.objects.read().iter().map(|(&name, o)| (name, o.info.len)).collect();
        let (mut done, total) = (0, names.iter().map(|(_, len)| len).sum());
        for (name, len) in names {
            let object = self.objects.read().get(&name).cloned();
            if let Some(object) = object.filter(|object| object.holding.lock().life == Life::Stored)
            {
                self.scrub_object(&object, &mut scrubbed);
            }
            done += len;
            if !progress(done, total) {
                return None;
            }
        }
        self.save_damage();
        // The rebuild may have mended what the first look found before the scrub came to it.
        if self.writer.is_some() && scrubbed.unreadable.is_empty() && self.is_complete() {
            scrubbed.blocks_mended = scrubbed.blocks_mended.max(bad().saturating_sub(bad_before));
        }
        Some(scrubbed)
    }

    fn scrub_object(self: &Arc<Self>, object: &Arc<Object>, scrubbed: &mut Scrubbed) {
        let roster = self.roster.read();
        let targets = roster.targets(roster.holders(object).and(roster.at_least(State::Readable)));
        let absent = roster.holders(object).iter().filter_map(|seat| roster.get(seat));
        let absent = absent.filter(|seat| seat.state == State::Away && !roster.is_leaving(seat));
        scrubbed.unchecked.extend(absent.map(|seat| seat.member.number));
        let suspect = object.holding.lock().damaged;
        drop(roster);
        let mut calls = Calls::new(&self.setup);
        for target in targets {
            let (link, verify) = (target.link.clone(), verifier(object, &target));
            calls.start(target, &link, verify);
        }
        let mut faults = Vec::new();
        for (target, answer) in calls.all(&|| self.can_spare_the_stalled()) {
            scrubbed.bytes_checked += if answer.is_ok() { object.node_len() } else { 0 };
            match &answer {
                Ok(0) => {
                    if suspect.has(target.seat) {
                        self.clear_damage(object, &target);
                    }
                    continue;
                }
                Ok(bad) => self.note_damage(object, &target, *bad, &node::Error::Damaged),
                Err(error) => self.read_failed(object, &target, error),
            }
            if self.roster.write().current(&target).is_none() {
                scrubbed.unchecked.insert(target.number);
                continue;
            }
            self.roster
                .write()
                .current(&target)
                .into_iter()
                .for_each(|seat| seat.calm_at = Duration::ZERO);
            faults.push((target.seat, answer.unwrap_or(object.node_len().div_ceil(BLOCK as u64))));
        }
        if !faults.is_empty() {
            self.mend_now(object);
        }
        let roster = self.roster.read();
        let intact = object.holding.lock().intact().and(roster.at_least(State::Readable));
        let safe = roster.decodes(object.placement.as_ref(), intact);
        drop(roster);
        scrubbed.blocks_mended +=
            faults.iter().filter(|(seat, _)| intact.has(*seat)).map(|(_, bad)| bad).sum::<u64>();
        if !safe && object.placement.is_some() {
            scrubbed.unreadable.push((object.info.id, self.unreadable(object)));
        }
    }

    /// A copy that gave an error once has passed its check.
    fn clear_damage(&self, object: &Object, target: &Target) {
        let mut roster = self.roster.write();
        if roster.current(target).is_some() {
            let mut holding = object.holding.lock();
            holding.set(target.seat, true, false);
            holding.lost = false;
            self.damage.lock().set((target.id, object.name()), false);
        }
        drop(roster);
        self.recount();
    }

    fn scrub_journals(&self, scrubbed: &mut Scrubbed) {
        let Some(tip) = self.journal.lock().tip else { return };
        let roster = self.roster.read();
        let targets = roster.targets(roster.select(|seat| seat.journal));
        drop(roster);
        let name = Name { kind: Kind::Journal, id: tip.journal };
        for target in targets {
            let read = self
                .call(&target, move |node, progress| read_around(node, name, 0, tip.len, progress));
            scrubbed.bytes_checked += read.as_ref().map_or(0, |read| read.bytes.len() as u64);
            let problem =
                match read.map(|read| (Log::parse(tip.journal, &[read.bytes]), read.error)) {
                    Ok((Ok(log), None)) if log.tip == tip => continue,
                    Ok((_, error)) => error.unwrap_or(node::Error::Damaged),
                    Err(error @ (node::Error::NotFound | node::Error::Io(_))) => error,
                    Err(error) => {
                        self.call_failed(&target, "a read failed", &error);
                        scrubbed.unchecked.insert(target.number);
                        continue;
                    }
                };
            let noted = self.note_damaged_journal(&target, tip.journal, &problem);
            scrubbed.blocks_mended += u64::from(noted && self.writer.is_some());
        }
    }

    /// A bad journal is mended by the next checkpoint, which starts a new one on every node. Says
    /// whether it is still the present one.
    pub(super) fn note_damaged_journal(
        &self,
        target: &Target,
        id: ObjectId,
        problem: &node::Error,
    ) -> bool {
        let mut roster = self.roster.write();
        let present = roster.settled_journal.is_none_or(|settled| settled == id);
        let Some(seat) = roster.current(target).filter(|seat| present && seat.journal) else {
            return false;
        };
        log::warn!("{} is damaged: {}: {problem}", seat.label(), Name { kind: Kind::Journal, id });
        seat.member.bad_blocks += 1;
        seat.journal = false;
        drop(roster);
        self.want_checkpoint();
        self.recount();
        true
    }

    pub fn note_scrub(&self, record: ScrubRecord) {
        self.roster.write().last_scrub = Some(record);
        self.want_checkpoint();
    }
}
