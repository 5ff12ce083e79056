//! Datasets: directories with a tree of their own. Like any operation, each change here is durable after
//! the next commit.

mod convert;
mod copy;
mod manage;
mod place;
mod restore;
mod settings;
mod stale;

pub(super) use copy::{TREE_COST, bookmark, clone, freeze};
pub(super) use manage::Missing;
pub use manage::{DatasetInfo, Datasets, Quota};
pub use place::names;
pub(super) use place::{find, find_version, walk};
pub use restore::Restored;
pub(super) use restore::{Below, restore};
pub use settings::DatasetSetting;
pub use stale::Stale;
