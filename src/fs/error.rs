//! Why an operation failed.

use crate::{store, tree};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("no such file or directory")]
    NotFound,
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
    #[error("a link or a rename cannot cross into or out of a snapshot")]
    CrossesSnapshot,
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
    #[error("there is no snapshot {name:?}")]
    NoSnapshot { name: String },
    #[error("the snapshot {name:?} exists already")]
    SnapshotExists { name: String },
    #[error(
        "{name:?} cannot name a snapshot: use 1 to {longest} bytes, with no slash or control character"
    )]
    SnapshotName { name: String, longest: usize },
    #[error("the volume has used up its 16,777,215 snapshot numbers")]
    SnapshotsUsedUp,
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error(transparent)]
    Malformed(#[from] tree::Malformed),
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

    fn may_pass(&self) -> bool {
        matches!(*self, Error::NO_QUORUM | Error::Store(store::Error::Full))
    }

    pub const NO_QUORUM: Error = Error::Store(store::Error::NoQuorum);
    pub const UNREADABLE: Error = Error::Store(store::Error::Unreadable);
}
