//! The settings that are kept on the nodes, as commands and a daemon pass them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::format::Options;
use crate::fs::DatasetSetting;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Setting {
    /// `None` is never.
    SpareAfter(Option<Duration>),
    /// A level of zstd, where 0 is its usual one. `None` is no compression.
    Compress(Option<u8>),
    /// Bytes a second. `None` is no limit.
    JobRate(Option<u64>),
    /// `None` leaves it to gfrfs.
    SegmentSize(Option<u64>),
    /// `None` is never.
    FlushAfter(Option<Duration>),
    Dataset(DatasetSetting),
}

impl Setting {
    pub fn all(options: &Options) -> Vec<Setting> {
        vec![
            Setting::SpareAfter(options.spare_after),
            Setting::Compress(options.compress),
            Setting::JobRate(options.job_rate),
            Setting::SegmentSize(options.segment_size),
            Setting::FlushAfter(options.flush_after),
        ]
    }

    /// Changes `options`, or adds to the changes of the `root` dataset.
    pub fn apply(self, options: &mut Options, root: &mut Vec<DatasetSetting>) {
        match self {
            Setting::SpareAfter(time) => options.spare_after = time,
            Setting::Compress(level) => options.compress = level,
            Setting::JobRate(rate) => options.job_rate = rate,
            Setting::SegmentSize(size) => options.segment_size = size,
            Setting::FlushAfter(time) => options.flush_after = time,
            Setting::Dataset(setting) => root.push(setting),
        }
    }
}
