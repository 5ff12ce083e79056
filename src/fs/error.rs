//! Why an operation failed.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use crate::{store, tree};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
    #[error("the file is gone, with its dataset or by a restore")]
    Stale,
    #[error("it exists already")]
    Exists,
    #[error("not a directory")]
    NotDirectory,
    #[error("it is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("the name is too long")]
    NameTooLong,
    #[error("an argument is invalid")]
    Invalid,
    #[error("the operation is not permitted")]
    NotPermitted,
    #[error("a link or a rename cannot cross the edge of a dataset or a snapshot")]
    CrossesTrees,
    #[error("it is a dataset")]
    IsDataset,
    #[error("it would exceed a quota")]
    OverQuota,
    #[error("too many links")]
    TooManyLinks,
    #[error("the file would be too large")]
    TooLarge,
    #[error("no such attribute")]
    NoXattr,
    #[error("the attribute is too large")]
    XattrTooLarge,
    #[error("the operation is not supported")]
    Unsupported,
    #[error("there is no more data")]
    PastEnd,
    #[error("the volume is full")]
    NoSpace,
    #[error("it is read-only")]
    ReadOnly,
    #[error("it was stopped before it had finished")]
    Stopped,
    #[error("it was cancelled")]
    Cancelled,
    #[error("the change has begun, but too few nodes can record it")]
    Unrecorded,
    #[error("too few nodes can record the change now, but it may still take effect when they can")]
    InDoubt,
    #[error("no node at hand has the latest checkpoint intact")]
    NoCheckpoint,
    #[error("no fast or bulk node at hand has the latest checkpoint intact")]
    NoCheckpointOnFastNodes,
    #[error("it is not on the bulk nodes yet")]
    NotOnBulkNodes,
    #[error("the flush cannot finish: {0}")]
    FlushHeld(Held),
    #[error("there is no snapshot {name:?}")]
    NoSnapshot { name: String },
    #[error("the snapshot {name:?} exists already")]
    SnapshotExists { name: String },
    #[error(
        "{name:?} cannot name a snapshot: use 1 to {longest} bytes, with no slash or control character"
    )]
    SnapshotName { name: String, longest: usize },
    #[error("the volume has as many datasets and snapshots as it can number")]
    TooManyTrees,
    #[error("{:?} {fault}", OsStr::from_bytes(path))]
    Dataset { path: Vec<u8>, fault: DatasetFault },
    #[error(transparent)]
    Replica(#[from] ReplicaFault),
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error(transparent)]
    Malformed(#[from] tree::Malformed),
}

/// Why a snapshot cannot be sent or received.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum ReplicaFault {
    #[error("the snapshot has been deleted meanwhile")]
    Deleted,
    #[error("the replica lacks the snapshot that the stream starts from")]
    NoBase,
    #[error("the replica has this snapshot already")]
    HasIt,
    #[error("a first copy needs a new or empty place, and this one has files or is a replica")]
    NotEmpty,
    #[error(
        "the two have diverged: the replica has changed since the last snapshot that they share"
    )]
    Diverged,
    #[error(
        "the two have diverged: the replica has received snapshots that this volume does not know"
    )]
    Overtaken,
    #[error("another transfer to the same place has taken over, or this one was discarded")]
    TakenOver,
    #[error("the dataset has no such replica")]
    UnknownTarget,
}

/// What keeps data on the fast nodes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Held {
    #[error("too few bulk nodes are in use to protect the data as well as the fast nodes do")]
    Unprotected,
    #[error("some data on the fast nodes cannot be read")]
    Unreadable,
    #[error("the bulk nodes are full")]
    NoRoom,
}

/// What is wrong with a path that is to be a dataset.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DatasetFault {
    #[error("is not a dataset")]
    Missing,
    #[error("is a dataset already")]
    Exists,
    #[error("exists already, and a clone needs a new name")]
    Taken,
    #[error("has `..` in it. Give the path from the volume's root")]
    Leaves,
    #[error("is a symbolic link. Give the path that it leads to, from the volume's root")]
    Symlink,
    #[error("is a file, not a directory")]
    File,
    #[error("has the name that a dataset keeps for its snapshots")]
    Reserved,
    #[error("is the volume's root")]
    Root,
    #[error("is read-only")]
    ReadOnly,
    #[error(
        "would be removed or covered, and holds snapshots of its own or a dataset with snapshots=off"
    )]
    InTheWay,
    #[error("has files, snapshots or datasets")]
    NotEmpty,
    #[error("has files with hard links outside it, which cannot cross the edge of a dataset:\n{}", listed(.0))]
    HardLinks(Vec<Vec<u8>>),
}

fn listed(paths: &[Vec<u8>]) -> String {
    let lines = paths.iter().map(|path| format!("  {:?}", OsStr::from_bytes(path)));
    Vec::from_iter(lines).join("\n")
}

impl DatasetFault {
    pub fn at(self, path: &[u8]) -> Error {
        Error::Dataset { path: if path.is_empty() { b"." } else { path }.into(), fault: self }
    }
}

impl Error {
    /// For a failure to commit a change of nodes that this process will go on with.
    pub fn after_a_change(self) -> Error {
        if self.may_pass() { Error::Unrecorded } else { self }
    }

    /// For a failure to commit any other change, which may be left in memory or on some of the nodes.
    pub fn in_doubt(self) -> Error {
        if self.may_pass() { Error::InDoubt } else { self }
    }

    /// For a failure to find a file by its number. The caller may find the path again by name.
    pub(super) fn into_stale(self) -> Error {
        if self == Error::NotFound { Error::Stale } else { self }
    }

    fn may_pass(&self) -> bool {
        matches!(*self, Error::NO_QUORUM | Error::Store(store::Error::Full))
    }

    pub const NO_QUORUM: Error = Error::Store(store::Error::NoQuorum);
    pub const UNREADABLE: Error = Error::Store(store::Error::Unreadable);
}
