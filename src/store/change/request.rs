//! What an operator can ask to be changed, and the pool that would come of it. Pure.

use std::collections::BTreeMap;

use crate::format::{Coding, NodeNumber, PolicyRecord, Tier};
use crate::node::Location;
use crate::store::error::Refusal;
use crate::store::placement::Pool;

#[derive(Debug, Clone, Default)]
pub struct Change {
    /// New nodes, their tier, and the domain that they are in.
    pub add: Vec<Location>,
    pub tier: Tier,
    pub add_to: Option<String>,
    pub remove: Vec<NodeNumber>,
    /// With a coding, every segment is recoded, unless the volume only becomes `auto`. Otherwise, only
    /// those are that cannot stay as they are.
    pub coding: Option<Coding>,
    /// In place of the present domains.
    pub domains: Option<BTreeMap<NodeNumber, String>>,
}

impl Change {
    /// What becomes of `now`, where the new nodes get the numbers `added`.
    pub(super) fn apply(&self, now: &Pool, added: &[NodeNumber]) -> Result<Pool, Refusal> {
        let of_tier = |tier, before: &[NodeNumber]| {
            let kept = before.iter().filter(|number| !self.remove.contains(number));
            Vec::from_iter(kept.chain(added.iter().filter(|_| tier == self.tier)).copied())
        };
        let (bulk, fast) =
            (of_tier(Tier::Bulk, now.numbers()), of_tier(Tier::Fast, now.fast_numbers()));
        let mut domains = self.domains.clone().unwrap_or_else(|| now.policy().domains.clone());
        domains.retain(|number, _| !self.remove.contains(number));
        if let Some(name) = &self.add_to {
            domains.extend(added.iter().map(|&number| (number, name.clone())));
        }
        let pool = |coding| {
            Pool::new(
                &PolicyRecord { coding, domains: domains.clone() },
                bulk.clone(),
                fast.clone(),
            )
        };
        match (&self.coding, now.fixed_layout()) {
            (Some(coding), _) => pool(coding.clone()),
            // A fixed layout that no longer fits on the nodes leaves its promise behind.
            (None, Some(_)) if !self.remove.is_empty() => pool(now.policy().coding.clone())
                .or_else(|_| pool(Coding::pool(now.survive(), now.point()))),
            (None, _) => pool(now.policy().coding.clone()),
        }
    }
}
