//! One node as a store of named objects. A node knows nothing of files or of other nodes' health.
//!
//! Every call blocks, and a call that changes something returns only once the change is durable.
//! Deadlines are the caller's job: it watches the [`Progress`] that it passes in.

pub mod block;
mod buffer;
mod directory;
mod disk;
mod http;
mod id;
mod label;
mod location;
mod net;
mod pages;
mod progress;
mod s3;
mod sectors;
mod transfer;

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use buffer::Buffer;
pub use directory::{Directory, Flock, Owner};
pub use disk::{Drive, Verdict, filesystem_id, mount_holding, mount_table, smart_interval};
#[cfg(any(test, fuzzing))]
pub use http::fuzz;
pub use http::{Server, ServerOptions};
pub use id::{Kind, Name, NodeId, ObjectId, VolumeId, WriterId};
pub(crate) use label::IDENTITY;
pub use label::Identity;
pub use location::{Access, Location};
pub use net::{accept_connections, post, printable};
pub use progress::{Progress, SmallRead, SmallReads};
pub use s3::{KeyOffer, key_offer};
pub use sectors::{PartialRead, read_around};
pub use transfer::{Combination, RebuildPlan, Share};

/// No object is larger, so no length from a disk or a peer may ask for more memory than this.
pub const MAX_OBJECT: u64 = 256 << 20;

pub type Result<T> = std::result::Result<T, Error>;

/// Why a node call failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error, Serialize, Deserialize)]
pub enum Error {
    #[error("the object is missing")]
    NotFound,
    #[error("a block failed its checksum")]
    Damaged,
    #[error("another writer is using it")]
    Busy,
    #[error("a later writer has claimed it")]
    Fenced,
    #[error("this writer does not hold its lock")]
    NotLocked,
    #[error("its disk is full")]
    NoSpace,
    #[error("it cannot do that itself")]
    Unsupported,
    /// The node did not answer, which says nothing about what it holds.
    #[error("{0}")]
    Unreachable(String),
    /// The caller has stopped waiting. The node may only be slow, or asleep.
    #[error("it gave no answer for {} s", .0.as_secs_f32())]
    #[serde(skip)]
    Silent(Duration),
    /// The node answered, and turned down the request.
    #[error("{0}")]
    Refused(String),
    /// A key, a token or a certificate is missing or was turned down. The node itself may be sound.
    #[error("{0}")]
    #[serde(skip)]
    Denied(String),
    #[error("{0}")]
    Io(String),
    /// Only the holder of the key can tell, so no node says this.
    #[error("it holds other bytes than were written")]
    #[serde(skip)]
    Forged,
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::ENOENT) => Error::NotFound,
            Some(libc::ENOSPC | libc::EDQUOT) => Error::NoSpace,
            _ => Error::Io(error.to_string()),
        }
    }
}

impl From<rustix::io::Errno> for Error {
    fn from(errno: rustix::io::Errno) -> Self {
        std::io::Error::from(errno).into()
    }
}

/// What is at a node's location now.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Probe {
    pub contents: Contents,
    /// The latest writer that the node has promised to obey.
    pub fence: Option<WriterId>,
    /// Whether this handle still holds the lock on what is there.
    pub locked: bool,
    /// `None` where there is nowhere to make the node.
    pub disk: Option<Disk>,
    /// A version that changes whenever an object comes or goes. It is `None` where only a listing can tell.
    #[serde(default)]
    pub stamp: Option<u64>,
    /// Rises when something else adds or deletes a segment. `None` from a server of 0.2.0 or before,
    /// whose stamp misses what is deleted in subfolders.
    #[serde(default)]
    pub foreign_changes: Option<u64>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Contents {
    /// No directory, or an empty one.
    Empty,
    /// Only files that gfrfs writes, but no identity that passes its checksum.
    Unnamed,
    Named(Identity),
    /// Not a node that this release can use. The text says what it is.
    Foreign(String),
}

impl Contents {
    /// For [`Node::create`]: whether it is that node already. It fails if it must not be overwritten.
    fn is_already(&self, identity: Identity) -> Result<bool> {
        match self {
            Contents::Empty | Contents::Unnamed => Ok(false),
            Contents::Named(found) if *found == identity => Ok(true),
            Contents::Named(_) => Err(Error::Refused("it is another node already".into())),
            Contents::Foreign(what) => Err(Error::Refused(format!("it is {what}"))),
        }
    }
}

/// The filesystem or bucket under a node.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Disk {
    /// Equal for nodes that share their space, and stable across boots.
    pub id: String,
    /// The physical disks under it, by names that hold until its machine restarts. A server of an
    /// earlier release gives none.
    #[serde(default)]
    pub devices: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub drive: Option<Drive>,
    /// Where it is mounted. An unmounted disk shows as a change here even if `id` is reused.
    pub mount: String,
    pub total: u64,
    pub free: u64,
    /// The room that the node holds back there, which `free` does not include.
    #[serde(default)]
    pub reserved: u64,
    /// Whether it is inodes, and not blocks, that limit `free`.
    #[serde(default)]
    pub lacks_inodes: bool,
    /// Whether the node's directory is known to take no writes.
    #[serde(default)]
    pub read_only: bool,
    /// Whether the kernel takes it for a hard disk, as it does many virtual disks too.
    #[serde(default)]
    pub rotational: bool,
}

/// A part of the listing of a node's segments.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Page {
    pub objects: Vec<(ObjectId, u64)>,
    /// Where the next page starts, unless this is the last.
    pub next: Option<String>,
}

/// A store of named objects.
pub trait Node: Send + Sync {
    /// Looks afresh at the location, and renews the lease if this handle holds one.
    fn probe(&self) -> Result<Probe>;

    /// Makes the location a node, or writes its lost identity again. Objects that are there stay.
    /// Refuses a location that is foreign, or named otherwise.
    fn create(&self, identity: Identity) -> Result<()>;

    /// Keeps other writers out, or fails with `Busy`. It stores nothing.
    fn lock(&self) -> Result<()>;

    /// Like `lock`, but waits out the lease of a writer that has gone silent.
    fn await_lock(&self, _progress: &Progress) -> Result<()> {
        self.lock()
    }

    /// Like `lock`, for a writer that the other nodes vouch for. A bucket cannot tell a dead writer
    /// from a live one, so it gives way, and leaves the rest to fencing.
    fn force_lock(&self) -> Result<()> {
        self.lock()
    }

    /// Lets other writers in.
    fn unlock(&self);

    /// Gives up whatever would keep the node's disk from being unmounted, for a writer that goes on.
    fn let_go(&self) {
        self.unlock();
    }

    /// Durably fences off every earlier writer, as a promise does in Paxos, or fails with `Fenced`.
    /// It needs the lock, and must come before `put`, `append` and `pull`. `delete` also works once
    /// it has failed for lack of room.
    fn promise(&self, writer: WriterId, progress: &Progress) -> Result<()>;

    /// The objects of one kind, with their lengths, in any order.
    fn list(&self, kind: Kind, progress: &Progress) -> Result<Vec<(ObjectId, u64)>>;

    /// The page of segments that starts at `from`, which is empty for the first. A segment that is
    /// there from the first page to the last is on one of them.
    fn list_segments(&self, from: &str, progress: &Progress) -> Result<Page>;

    /// Up to `len` bytes from `offset`; fewer only where the object ends.
    fn read(&self, name: Name, offset: u64, len: u64, progress: &Progress) -> Result<Bytes>;

    /// Stores `parts` end to end as one object, all or nothing, in place of any of that name.
    fn put(&self, name: Name, parts: &[Bytes], progress: &Progress) -> Result<()>;

    /// Adds to a journal, which must be exactly `offset` bytes long. No record ends in a zero.
    fn append(&self, name: Name, offset: u64, data: Bytes, progress: &Progress) -> Result<()>;

    /// Removes an object if it is there. A crash may bring it back.
    fn delete(&self, name: Name) -> Result<()>;

    /// Holds back at least `bytes` of its disk, as far as there is room, and returns how many it holds.
    /// It may be called whenever `delete` may.
    fn hold_reserve(&self, _bytes: u64, _progress: &Progress) -> Result<u64> {
        Err(Error::Unsupported)
    }

    /// Gives up at least `bytes` of those, while it holds more than `keep`. Returns how many it gave up.
    fn release_reserve(&self, _bytes: u64, _keep: u64) -> Result<u64> {
        Err(Error::Unsupported)
    }

    /// Counts the bad or missing blocks of an object that should hold one strip for each seed.
    fn verify(
        &self,
        name: Name,
        strip_len: u64,
        seeds: &[u64],
        progress: &Progress,
    ) -> Result<u64> {
        transfer::verify(self, name, strip_len, seeds, progress)
    }

    /// This node's share of a repair, with the bytes that left the node for it.
    fn share(&self, name: Name, share: &Share, progress: &Progress) -> Result<(Vec<Bytes>, u64)> {
        let parts = share.read(|offset, len| self.read(name, offset, len, progress))?;
        let sent = if self.computes() { share.sent_len() } else { share.read_len() };
        Ok((share.combine(parts)?, sent))
    }

    /// Whether a combination is computed where the bytes are. A bucket has to send all its inputs.
    fn computes(&self) -> bool {
        true
    }

    /// The number of records at which a journal becomes costly to read back.
    fn journal_records(&self) -> u64 {
        u64::MAX
    }

    /// Has the node fetch each share straight from the helper at the same index and store the
    /// result. Returns the bytes received from each. On any error the caller relays instead.
    fn pull(
        &self,
        _order: &RebuildPlan,
        _helpers: &[Location],
        _progress: &Progress,
    ) -> Result<Vec<u64>> {
        Err(Error::Unsupported)
    }
}
