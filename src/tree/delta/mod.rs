//! What turns one version of the files into another, in terms that hold on any volume: inode numbers,
//! names and offsets, but no addresses.

mod check;
mod plan;

use std::ops::Range;

use serde::{Deserialize, Serialize};
use serde_bytes::Bytes;

pub use plan::{Delta, Step};

use super::{Flags, Ino, Inode, Time};

/// A place in a file of the base, or of what has been built so far.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Origin {
    pub is_in_base: bool,
    /// The tree's place among those of its snapshot.
    pub tree: u32,
    pub ino: Ino,
    pub offset: u64,
}

/// Doing a run of them twice leaves what doing it once does.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Patch<'a> {
    /// With its birth time and its flags. The receiver counts `allocated` itself.
    Inode(Inode, Option<Time>, Flags),
    /// Of the inode, its data and its attributes. Its names go by themselves.
    Remove,
    Target(#[serde(borrow)] Option<&'a Bytes>),
    Xattr(&'a Bytes, Option<&'a Bytes>),
    /// A name in this directory, with its inode and its cookie.
    Entry(&'a Bytes, Option<(Ino, u64)>),
    Hole(Range<u64>),
    Share(Range<u64>, Origin),
    Data(u64, &'a Bytes),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Item<'a> {
    pub tree: u32,
    pub ino: Ino,
    #[serde(borrow)]
    pub patch: Patch<'a>,
}
