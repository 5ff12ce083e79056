//! The operations, a file for each kind. Each gets the state from [`Admission`], changes it in memory,
//! and returns: commits and cleaning are not its business.
//!
//! Permissions are the kernel's to check. Every rule that keeps the tree whole is checked here.
//!
//! [`Admission`]: crate::fs::space::Admission

mod attributes;
mod damage;
mod datasets;
mod diff;
mod flags;
mod import;
mod limits;
mod names;
mod paths;
mod read;
mod replicas;
mod retention;
mod snapshots;
mod streams;
mod write;

pub use attributes::{Attributes, Changes, SetTime, XattrRule};
pub use damage::{DamagedFiles, Naming};
pub use datasets::{DatasetInfo, DatasetSetting, Datasets, Quota, Stale, names as path_names};
pub use diff::{Change, Difference};
pub use import::{Facts, Imports};
pub use limits::MAX_NAME;
pub use names::{Listed, Names, NewFile, RenameRule, Whiteout};
pub use paths::join;
pub use read::{Read, Reader};
#[cfg(any(test, fuzzing))]
pub use replicas::{Header, try_items};
pub use replicas::{News, Offer, Outgoing, Published, Receiver, Targets, Version};
pub use retention::{Keep, Period};
pub use snapshots::{Rotation, SnapshotInfo, Snapshots};
pub use write::{Allocate, ShortWrite, WriteOptions, Writer};
