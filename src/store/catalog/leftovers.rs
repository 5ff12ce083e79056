//! Files on each node that no set wants there, until it is safe to delete them. Pure.

use std::collections::{BTreeMap, BTreeSet};

use super::index::Index;
use super::listing::Listing;
use crate::node::{Name, NodeId, WriterId};
use crate::store::cluster::{Member, Members, Target};
use crate::store::format::{NodeNumber, Turn};

#[derive(Default)]
pub struct Leftovers(BTreeMap<NodeId, BTreeSet<Name>>);

/// Whether `file` on node `number` is of an object that is gone, or from a turn that is over.
fn is_left_over(file: Name, number: NodeNumber, index: &Index, members: &Members) -> bool {
    let (name, turn) = Turn::split(file);
    match index.get(name).filter(|(_, holding)| !holding.is_retired()) {
        Some((_, holding)) => members.set(holding.set).is_some_and(|set| turn < set.turn(number)),
        None => true,
    }
}

impl Leftovers {
    /// Takes in what a node holds, as it begins to obey `writer`. A later writer's files are not ours to judge.
    pub fn find(
        &mut self,
        (target, listing): (&Target, &Listing),
        writer: Option<WriterId>,
        index: &Index,
        members: &Members,
    ) {
        let ours = listing.keys().filter(|file| Some(file.id.writer) <= writer);
        let found = ours.filter(|&&file| is_left_over(file, target.number, index, members));
        self.0.entry(target.id).or_default().extend(found);
    }

    /// Notes `file`, if it is one.
    pub fn add(&mut self, member: &Member, file: Name, index: &Index, members: &Members) {
        if is_left_over(file, member.number(), index, members) {
            self.0.entry(member.id()).or_default().insert(file);
        }
    }

    pub fn has_any(&self, member: &Member) -> bool {
        self.0.get(&member.id()).is_some_and(|files| !files.is_empty())
    }

    /// Those that `target` can delete now. A read that began before a switch may still want the old copy.
    pub fn take(&mut self, target: &Target, index: &Index, members: &Members) -> Vec<Name> {
        let Some(files) = self.0.get_mut(&target.id) else { return Vec::new() };
        let may_go = |file: &Name| match index.get(Turn::split(*file).0) {
            Some((_, holding)) if holding.is_retired() => true,
            Some((object, _)) => members.sets().is_settled() && !object.is_pinned(),
            None => true,
        };
        let going: Vec<Name> = files.iter().copied().filter(may_go).collect();
        for &file in &going {
            assert!(is_left_over(file, target.number, index, members), "no name is needed again");
            files.remove(&file);
        }
        going
    }
}
