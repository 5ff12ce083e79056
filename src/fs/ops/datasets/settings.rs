//! A change to one of a dataset's settings.

use serde::{Deserialize, Serialize};

use crate::tree::{Compression, DatasetSettings};

/// `None` is no quota, or the setting of the dataset above.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum DatasetSetting {
    Quota(Option<u64>),
    Compress(Compression),
    InheritCompress,
    ReadOnly(Option<bool>),
    Snapshots(bool),
}

impl DatasetSetting {
    pub(super) fn apply_all(
        changes: &[DatasetSetting],
        mut settings: DatasetSettings,
    ) -> DatasetSettings {
        for &change in changes {
            match change {
                DatasetSetting::Quota(quota) => settings.quota = quota,
                DatasetSetting::Compress(level) => settings.compress = Some(level),
                DatasetSetting::InheritCompress => settings.compress = None,
                DatasetSetting::ReadOnly(is_on) => settings.read_only = is_on,
                DatasetSetting::Snapshots(is_on) => settings.is_excluded = !is_on,
            }
        }
        settings
    }
}
