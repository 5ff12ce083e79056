//! `gfrfs set` and `gfrfs get`.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;

use super::alerts;
use crate::cli::args::{DatasetArgs, duration, size};
use crate::cli::jobs::run_request;
use crate::cli::term::{bytes, print, print_json};
use crate::control::api::{Dataset, Request, Setting};
use crate::control::monitor::Channel;
use crate::fs::DatasetSetting;

const HELP: &str = "\
Settings:
  bucket_size   The most that each node in a bucket may hold, such as 2T; or none [default: none]
  compress      How new data is compressed: none, zstd, or zstd-1 to zstd-19 [default: zstd]
  drain_failing on removes a node whose disk is failing, if the others have room [default: off]
  flush_after   The longest that a change stays on the fast nodes alone, such as 6h; or never [default: 24h]
  job_rate      Bytes a second for all background work, such as 50M; or none [default: none]
  ntfy          The URL of an ntfy topic for alarms; @FILE for a file with it; or none [default: none]
  segment_size  The most data in a new segment, from 64K up; or auto [default: auto]
  spare_after   How long a node may be away before its data is rebuilt into free space on the
                others, such as 30m or 2d; or never [default: 1h]
  webhook       As ntfy, for a URL that takes JSON [default: none]

Settings of a dataset:
  compress      As above, or inherit [default: inherit]
  quota         The most that it and the datasets below may hold, such as 500G; or none [default: none]
  readonly      on, off or inherit [default: inherit, and off for the root]
  snapshots     off keeps it out of the snapshots of the datasets above [default: on]

Example: gfrfs set /srv/vol spare_after=12h";

/// It is shown as the help writes it.
const DAY: Duration = Duration::from_secs(86_400);

#[derive(clap::Args)]
#[command(after_help = HELP)]
pub struct SetArgs {
    #[command(flatten)]
    volume: DatasetArgs,
    /// What to set
    #[arg(value_name = "KEY=VALUE", required = true, value_parser = assignment)]
    settings: Vec<Assignment>,
}

#[derive(Clone)]
enum Assignment {
    Stored(Setting),
    Alert((Channel, String)),
}

fn assignment(text: &str) -> Result<Assignment, String> {
    alerts::of(text)
        .map_or_else(|| parse(text).map(Assignment::Stored), |it| Ok(Assignment::Alert(it)))
}

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs get /srv/vol")]
pub struct GetArgs {
    #[command(flatten)]
    volume: DatasetArgs,
    /// Print one JSON object, with values as `gfrfs set` takes them
    #[arg(long)]
    json: bool,
}

fn compression(value: &str) -> Option<Option<u8>> {
    match value {
        "none" | "off" => Some(None),
        "zstd" | "on" => Some(Some(0)),
        _ => value
            .strip_prefix("zstd-")?
            .parse()
            .ok()
            .filter(|level| (1..=19).contains(level))
            .map(Some),
    }
}

fn switch(value: &str) -> Option<bool> {
    match value {
        "on" | "yes" | "true" => Some(true),
        "off" | "no" | "false" => Some(false),
        _ => None,
    }
}

fn parse_for_dataset(key: &str, value: &str) -> Result<DatasetSetting, String> {
    match (key, value) {
        ("quota", "none") => Ok(DatasetSetting::Quota(None)),
        ("quota", _) => (size(value).ok().filter(|&quota| quota > 0))
            .map(|quota| DatasetSetting::Quota(Some(quota)))
            .ok_or("quota takes a size above 0, such as 500G, or none".into()),
        ("compress", "inherit") => Ok(DatasetSetting::InheritCompress),
        ("readonly", "inherit") => Ok(DatasetSetting::ReadOnly(None)),
        ("readonly", _) => switch(value)
            .map(|is_on| DatasetSetting::ReadOnly(Some(is_on)))
            .ok_or("readonly takes on, off or inherit".into()),
        ("snapshots", _) => {
            switch(value).map(DatasetSetting::Snapshots).ok_or("snapshots takes on or off".into())
        }
        _ => Err(format!("there is no setting {key:?}; `gfrfs set --help` lists them")),
    }
}

pub fn parse(text: &str) -> Result<Setting, String> {
    let (key, value) =
        text.split_once('=').ok_or("give a key and a value, such as spare_after=1h")?;
    let value = value.trim().to_ascii_lowercase();
    match key.trim().to_ascii_lowercase().replace('-', "_").as_str() {
        "spare_after" if value == "never" => Ok(Setting::SpareAfter(None)),
        "spare_after" => duration(&value)
            .map(|time| Setting::SpareAfter(Some(time)))
            .ok_or("spare_after takes a time, such as 30m or 2d, or never".into()),
        "flush_after" if value == "never" => Ok(Setting::FlushAfter(None)),
        "flush_after" => (duration(&value).filter(|time| time.as_secs() > 0))
            .map(|time| Setting::FlushAfter(Some(time)))
            .ok_or("flush_after takes a time from 1s up, such as 6h or 7d, or never".into()),
        "compress" if value != "inherit" => compression(&value).map(Setting::Compress).ok_or(
            "compress takes none, zstd, or zstd-1 to zstd-19; for a dataset, also inherit".into(),
        ),
        "drain_failing" => {
            switch(&value).map(Setting::DrainFailing).ok_or("drain_failing takes on or off".into())
        }
        "bucket_size" if value == "none" => Ok(Setting::BucketSize(None)),
        "bucket_size" => (size(&value).ok().filter(|&size| (16 << 20..=1 << 50).contains(&size)))
            .map(|size| Setting::BucketSize(Some(size)))
            .ok_or("bucket_size takes a size from 16M to 1P, or none".into()),
        "job_rate" if value == "none" => Ok(Setting::JobRate(None)),
        "job_rate" => (size(value.trim_end_matches("/s")).ok().filter(|&rate| rate > 0))
            .map(|rate| Setting::JobRate(Some(rate)))
            .ok_or("job_rate takes bytes a second, such as 50M, or none".into()),
        "segment_size" if value == "auto" => Ok(Setting::SegmentSize(None)),
        "segment_size" => (size(&value).ok().filter(|&size| size >= 64 << 10))
            .map(|size| Setting::SegmentSize(Some(size)))
            .ok_or("segment_size takes a size from 64K up, or auto".into()),
        key => parse_for_dataset(key, &value).map(Setting::Dataset),
    }
}

/// In the largest unit that is exact.
fn exact_time(time: Duration) -> String {
    let units = [("d", 86_400), ("h", 3600), ("m", 60)];
    let is_exact =
        |&(_, unit): &(_, u64)| time.subsec_nanos() == 0 && time.as_secs().is_multiple_of(unit);
    match units.into_iter().find(is_exact).filter(|_| !time.is_zero()) {
        Some((name, unit)) => format!("{}{name}", time.as_secs() / unit),
        None => format!("{}s", time.as_secs_f64()),
    }
}

/// In the largest unit that is exact.
fn exact_size(size: u64) -> String {
    let units = [("T", 1 << 40), ("G", 1 << 30), ("M", 1 << 20), ("K", 1 << 10)];
    let exact = units.into_iter().find(|&(_, unit)| size.is_multiple_of(unit));
    exact.map_or(size.to_string(), |(name, unit)| format!("{}{name}", size / unit))
}

/// Its key and its value, which [`parse`] reads.
fn show(setting: Setting) -> (&'static str, String) {
    match setting {
        Setting::SpareAfter(time) => ("spare_after", time.map_or("never".into(), exact_time)),
        Setting::FlushAfter(time) if time == Some(DAY) => ("flush_after", "24h".into()),
        Setting::FlushAfter(time) => ("flush_after", time.map_or("never".into(), exact_time)),
        Setting::DrainFailing(is_on) => ("drain_failing", if is_on { "on" } else { "off" }.into()),
        Setting::BucketSize(size) => ("bucket_size", size.map_or("none".into(), exact_size)),
        Setting::JobRate(rate) => ("job_rate", rate.map_or("none".into(), exact_size)),
        Setting::SegmentSize(size) => ("segment_size", size.map_or("auto".into(), exact_size)),
        Setting::Compress(None) => ("compress", "none".into()),
        Setting::Compress(Some(0)) => ("compress", "zstd".into()),
        Setting::Compress(Some(level)) => ("compress", format!("zstd-{level}")),
        Setting::Dataset(setting) => show_for_dataset(setting),
    }
}

fn show_for_dataset(setting: DatasetSetting) -> (&'static str, String) {
    let switch = |is_on| if is_on { "on" } else { "off" };
    match setting {
        DatasetSetting::Quota(quota) => ("quota", quota.map_or("none".into(), exact_size)),
        DatasetSetting::Compress(level) => show(Setting::Compress(level)),
        DatasetSetting::InheritCompress => ("compress", "inherit".into()),
        DatasetSetting::ReadOnly(is_on) => ("readonly", is_on.map_or("inherit", switch).into()),
        DatasetSetting::Snapshots(is_on) => ("snapshots", switch(is_on).into()),
    }
}

pub fn warn_if_over_quota(Dataset { path, used_bytes, quota_bytes, .. }: &Dataset) {
    if let Some(quota) = quota_bytes.filter(|quota| quota < used_bytes) {
        log::warn!(
            "{path:?} uses {}, which is above its quota of {}. Its files stay, and none can grow until enough are deleted",
            bytes(*used_bytes),
            bytes(quota)
        );
    }
}

pub fn set(args: SetArgs) -> Result<()> {
    let target = args.volume.target()?;
    let (mut settings, mut urls) = (Vec::new(), Vec::new());
    args.settings.into_iter().for_each(|it| match it {
        Assignment::Stored(setting) => settings.push(setting),
        Assignment::Alert(url) => urls.push(url),
    });
    if !urls.is_empty() {
        anyhow::ensure!(
            target.path().is_empty(),
            "alarms are for the whole volume; name no dataset"
        );
        alerts::set(&target.client.volume.dir, &urls)?;
    }
    if settings.is_empty() {
        return Ok(());
    }
    let is_quota = |it: &Setting| matches!(it, Setting::Dataset(DatasetSetting::Quota(Some(_))));
    let has_quota = settings.iter().any(is_quota);
    run_request::<()>(&target.client, "storing", target.request(Request::Set(settings)))?;
    if has_quota {
        warn_if_over_quota(&run_request(
            &target.client,
            "reading",
            target.request(Request::DescribeDataset),
        )?);
    }
    Ok(())
}

pub fn get(args: GetArgs) -> Result<()> {
    let target = args.volume.target()?;
    let settings: Vec<Setting> =
        run_request(&target.client, "reading", target.request(Request::Get))?;
    let urls = if target.path().is_empty() {
        alerts::shown(&target.client.volume.dir)?
    } else {
        Vec::new()
    };
    let settings: BTreeMap<_, _> =
        Setting::complete(settings).into_iter().map(show).chain(urls).collect();
    if args.json {
        return print_json(&settings);
    }
    settings.iter().try_for_each(|(key, value)| print(format!("{key}={value}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_setting_is_shown_as_it_can_be_given() {
        for (given, shown) in [
            ("spare_after=3600", "1h"),
            ("spare_after=90m", "90m"),
            ("spare_after=30d", "30d"),
            ("spare_after=0", "0s"),
            ("spare_after=0.25", "0.25s"),
            (" Spare-After = NEVER\r", "never"),
        ] {
            let setting = parse(given).unwrap();
            assert_eq!(show(setting), ("spare_after", shown.into()));
            assert_eq!(parse(&format!("spare_after={shown}")), Ok(setting));
        }
        for text in ["", "spare_after", "spare_after=", "spare_after=-1", "spare_after=1e99", "a=1"]
        {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
