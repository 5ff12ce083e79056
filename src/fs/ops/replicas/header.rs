//! What a stream says before its patches. Pure.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::fs::error::Result;
use crate::fs::ops::snapshots::check_snapshot_name;
use crate::tree::{Guid, Ino, Malformed, Position, Time};

const MOST_MEMBERS: usize = 1 << 16;

/// One tree of a snapshot.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Member {
    /// The place of the tree that it hangs in, and the stub there. The first has none.
    pub parent: Option<(u32, Ino)>,
    /// As [`Guid::across`] gives it, so that two replicas on one volume have datasets of their own.
    pub dataset: Guid,
    pub quota: Option<u64>,
    /// The place in the base of the tree that it starts from.
    pub base: Option<u32>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Header {
    /// With the items that this stream leaves out, since the receiver has them.
    pub start: Position,
    pub name: String,
    pub created: Time,
    /// In order of parent, as every volume lists them.
    pub members: Vec<Member>,
}

impl Header {
    pub(super) fn check(&self) -> Result<()> {
        check_snapshot_name(&self.name)?;
        let hangs_above = |(at, member): (u32, &Member)| match member.parent {
            Some((parent, stub)) => parent < at && stub >= Ino::FIRST,
            None => at == 0,
        };
        let is_sound = (1..=MOST_MEMBERS).contains(&self.members.len())
            && self.members[0].dataset == Guid::default()
            && BTreeSet::from_iter(self.members.iter().map(|it| it.dataset)).len()
                == self.members.len()
            && self.created.is_valid()
            && (0..).zip(&self.members).all(hangs_above)
            && self.members.is_sorted_by(|a, b| a.parent < b.parent);
        if is_sound { Ok(()) } else { Err(Malformed("list of datasets").into()) }
    }
}
