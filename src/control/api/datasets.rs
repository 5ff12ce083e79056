//! The reports on datasets, and on what is done to their snapshots.

use serde::{Deserialize, Serialize};

use super::escape::dataset_for_json;
use crate::fs::DatasetInfo;

/// As `dataset list --json` prints it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Dataset {
    pub path: String,
    /// With the datasets below.
    pub used_bytes: u64,
    pub quota_bytes: Option<u64>,
    pub snapshots: usize,
    pub readonly: bool,
}

impl From<DatasetInfo> for Dataset {
    fn from(info: DatasetInfo) -> Dataset {
        Dataset {
            path: dataset_for_json(info.path),
            used_bytes: info.used,
            quota_bytes: info.settings.quota,
            snapshots: info.snapshots,
            readonly: info.is_read_only,
        }
    }
}

/// As `snapshot delete --dry-run --json` prints it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Freed {
    pub freed_bytes: u64,
}

/// As `snapshot restore --json` prints it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Restored {
    /// The snapshot that keeps the state before.
    pub kept: Option<String>,
    /// Where the snapshot's files are whose place a dataset has taken.
    pub set_aside: Vec<String>,
}
