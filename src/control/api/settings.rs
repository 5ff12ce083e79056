//! The settings that are kept on the nodes, as commands and a daemon pass them.

use std::mem::discriminant;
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
    /// `None` is no limit.
    BucketSize(Option<u64>),
    DrainFailing(bool),
    Dataset(DatasetSetting),
}

impl Setting {
    /// The commands of release 0.2.0 cannot read those that have come since, so these are left out while they are as usual.
    pub fn all(options: &Options) -> Vec<Setting> {
        let first = [
            Setting::SpareAfter(options.spare_after),
            Setting::Compress(options.compress),
            Setting::JobRate(options.job_rate),
            Setting::SegmentSize(options.segment_size),
        ];
        let usual = Setting::later(&Options::default());
        first
            .into_iter()
            .chain(Setting::later(options).into_iter().filter(|it| !usual.contains(it)))
            .collect()
    }

    fn later(options: &Options) -> Vec<Setting> {
        vec![
            Setting::FlushAfter(options.flush_after),
            Setting::BucketSize(options.bucket_size),
            Setting::DrainFailing(options.drain_failing),
        ]
    }

    /// Adds what [`Setting::all`] has left out, if these are a volume's.
    pub fn complete(mut settings: Vec<Setting>) -> Vec<Setting> {
        let has = |settings: &[Setting], like| {
            settings.iter().any(|it| discriminant(it) == discriminant(&like))
        };
        for usual in Setting::later(&Options::default()) {
            if has(&settings, Setting::SpareAfter(None)) && !has(&settings, usual) {
                settings.push(usual);
            }
        }
        settings
    }

    /// Changes `options`, or adds to the changes of the `root` dataset.
    pub fn apply(self, options: &mut Options, root: &mut Vec<DatasetSetting>) {
        match self {
            Setting::SpareAfter(time) => options.spare_after = time,
            Setting::Compress(level) => options.compress = level,
            Setting::JobRate(rate) => options.job_rate = rate,
            Setting::SegmentSize(size) => options.segment_size = size,
            Setting::FlushAfter(time) => options.flush_after = time,
            Setting::BucketSize(size) => options.bucket_size = size,
            Setting::DrainFailing(is_on) => options.drain_failing = is_on,
            Setting::Dataset(setting) => root.push(setting),
        }
    }
}
