//! What commands and daemons say to each other, and what `--json` prints. Scripts and daemons of other
//! releases rely on these names. None of these types is stored on the nodes.

mod change;
mod datasets;
mod escape;
pub mod import;
mod io_stats;
mod replicas;
mod reports;
mod request;
mod settings;
mod space_level;
mod status;

pub use change::{Change, Domains, coding};
pub use datasets::{Dataset, Freed, Restored};
pub use escape::{dataset_for_json, escape_name, escape_text, path_for_json, shell_word};
pub use io_stats::{IoStats, NodeIo, Operations};
pub use replicas::{Received, Replica, ReplicaRequest};
pub use reports::{
    ChangeKind, Difference, Flushed, Forecast, Job, JobKind, JobState, KeySlot, LastScrub,
    NodeState, RepairReport, Rotation, ScrubReport, Snapshot,
};
pub use request::{Answer, FromAnswer, NOT_MOUNTED, Repaired, Request};
pub use settings::Setting;
pub use space_level::SpaceLevel;
pub use status::{
    LayoutShare, LayoutStatus, Move, NodeStatus, PointShare, Progress, Status, VolumeState,
};
