//! Cancelling a change of membership, which is a change back to the present configuration.
//!
//! The nodes that were joining then leave, and are released as any leaving node is: once nothing needs them.

use std::sync::Arc;

use super::member::Member;
use super::member_set::MemberSet;
use super::members::Members;
use crate::format::{Configuration, NodeNumber, SetId};
use crate::store::placement::{Pool, StripeSet};

/// The part of a change that is given up. The rest goes on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Undo {
    /// Every `replace`, or that of one node.
    Replacements(Option<NodeNumber>),
    /// Every `add`, `remove` and `reshape`.
    Layout,
}

/// The pool and the nodes that cancelling a change goes back to.
pub struct Rollback {
    undo: Undo,
    pub pool: Arc<Pool>,
    pub nodes: MemberSet,
}

/// Whether `set` is less protected than `pool` promises.
fn falls_short(set: &StripeSet, pool: &Pool) -> bool {
    set.layout().n() - set.layout().k() < pool.survive() || !pool.spans_domains(set)
}

impl Rollback {
    /// Whether `set` is to be recoded. What a cancelled reshape has recoded stays as it is, if it can.
    pub fn outdates(&self, set: &StripeSet) -> bool {
        match self.undo {
            Undo::Replacements(_) => set.is_outdated(),
            Undo::Layout => falls_short(set, &self.pool),
        }
    }
}

impl Members {
    /// Each node of the present configuration that is being replaced, and its replacement.
    pub fn replacements(&self) -> Vec<(usize, usize)> {
        let pair = |new| {
            let old = (self.numbered(self.get(new)?.number()) & self.present()).iter().next()?;
            Some((old, new))
        };
        self.joining().iter().filter_map(pair).collect()
    }

    /// Whether the change adds or removes a node, beside replacing any.
    pub fn changes_numbers(&self) -> bool {
        !self.present_pool.has_nodes_of(&self.last_pool)
    }

    pub fn changes_policy(&self) -> bool {
        self.present_pool.policy() != self.last_pool.policy() || self.membership.recodes()
    }

    /// `None` if there is nothing to undo. A working node is not given up for one that is offline.
    pub fn rollback_for(&self, undo: Undo) -> Option<Rollback> {
        let mut nodes = self.all() - self.leaving();
        let pool = match undo {
            Undo::Replacements(only) => {
                let before = nodes;
                for (old, new) in self.replacements() {
                    let is_meant = only.is_none_or(|number| self.numbered(number).contains(old));
                    if is_meant && (self.readable().contains(old) || !self.in_use().contains(new)) {
                        nodes.set(old, true);
                        nodes.set(new, false);
                    }
                }
                (nodes != before).then_some(&self.last_pool)?
            }
            Undo::Layout => {
                let removed = self.select(|member| !self.last_pool.has_node(member.number()));
                let added = self.select(|member| !self.present_pool.has_node(member.number()));
                nodes = (nodes - added) | (removed & self.present());
                (self.changes_numbers() || self.changes_policy()).then_some(&self.present_pool)?
            }
        };
        Some(Rollback { undo, pool: pool.clone(), nodes })
    }

    /// Cancels a part of the change, and says whether there was any. A checkpoint is then due.
    pub(super) fn cancel(&mut self, undo: Undo) -> bool {
        let Some(back) = self.rollback_for(undo) else { return false };
        // In the present order, so that a change that is wholly undone leads to an equal configuration.
        let present = &self.membership.present().nodes;
        let mut nodes: Vec<_> = self.among(back.nodes).map(Member::id).collect();
        nodes.sort_by_key(|id| present.iter().position(|old| old == id).unwrap_or(usize::MAX));
        let next = Configuration { nodes, policy: back.pool.policy().clone() };
        match undo {
            Undo::Replacements(_) => self.membership.amend(next),
            Undo::Layout => self.membership.go_back(next),
        }
        self.last_pool = back.pool.clone();
        let changed = self.sets().iter().filter(|set| set.is_outdated() != back.outdates(set));
        let changed: Vec<(SetId, bool)> = changed.map(|it| (it.id(), !it.is_outdated())).collect();
        self.edit_sets(|sets| changed.iter().for_each(|&(id, to)| sets.set_outdated(id, to)));
        true
    }
}
