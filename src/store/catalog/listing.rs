//! What a node says that it holds.

use std::collections::HashMap;

use crate::node::{self, Kind, Name, Node, Progress};

/// The segments and packs on a node, with their lengths.
pub type Listing = HashMap<Name, u64>;

pub fn list(node: &dyn Node, progress: &Progress) -> node::Result<Listing> {
    let mut listing = Listing::new();
    for kind in [Kind::Segment, Kind::Pack] {
        listing.extend(
            node.list(kind, progress)?.into_iter().map(|(id, len)| (Name { kind, id }, len)),
        );
    }
    Ok(listing)
}
