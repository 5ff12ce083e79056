//! A change of nodes or of policy, as commands and a daemon pass it.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::code::Code;
use crate::format::{Coding, NodeNumber, Tier};
use crate::node::Location;
use crate::pool::Policy;
use crate::store;

/// Nodes with one name fail together.
pub type Domains = BTreeMap<NodeNumber, String>;

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Change {
    /// New nodes, their tier, and the domain that they are in.
    pub add: Vec<Location>,
    #[serde(default)]
    pub tier: Tier,
    pub add_to: Option<String>,
    pub remove: Vec<NodeNumber>,
    /// With a policy, everything is recoded, unless the volume only becomes `auto`.
    pub policy: Option<Policy>,
    /// These replace the present domains.
    pub domains: Option<Domains>,
    /// Gives up what only the leaving nodes may hold.
    pub accept_loss: bool,
}

pub fn coding(policy: &Policy) -> Result<Coding> {
    Ok(match &policy.layout {
        Some(layout) => Coding::fixed(&Code::build(layout)?),
        None if policy.is_auto() => Coding::Auto { survive: policy.survive },
        None => Coding::pool(policy.survive, policy.point),
    })
}

impl Change {
    pub fn for_store(self) -> Result<store::Change> {
        let Change { add, tier, add_to, remove, policy, domains, accept_loss: _ } = self;
        let coding = policy.as_ref().map(coding).transpose()?;
        Ok(store::Change { add, tier, add_to, remove, coding, domains })
    }
}
