//! What an import has yet to bring.

use std::collections::BTreeMap;

use crate::format::NodeNumber;

/// New data is placed by the room that there will be, and nothing is rebalanced meanwhile.
pub struct Arrival {
    pub bytes: u64,
    /// What it will free on each node's disk.
    pub freed: BTreeMap<NodeNumber, u64>,
}
