//! `gfrfs set` and `gfrfs get`.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;

use crate::cli::args::{VolumeArgs, duration, size};
use crate::cli::jobs::run_request;
use crate::cli::term::{print, print_json};
use crate::control::api::{Request, Setting};

const HELP: &str = "\
Settings:
  compress      How new data is compressed: none, zstd, or zstd-1 to zstd-19 [default: zstd]
  job_rate      Bytes a second for all background work, such as 50M; or none [default: none]
  segment_size  The most data in a new segment, from 64K up; or auto [default: auto]
  spare_after   How long a node may be away before its data is rebuilt into free space on the
                others, such as 30m or 2d; or never [default: 1h]

Example: gfrfs set /srv/vol spare_after=12h";

#[derive(clap::Args)]
#[command(after_help = HELP)]
pub struct SetArgs {
    #[command(flatten)]
    volume: VolumeArgs,
    /// What to set
    #[arg(value_name = "KEY=VALUE", required = true, value_parser = parse)]
    settings: Vec<Setting>,
}

#[derive(clap::Args)]
#[command(after_help = "Example: gfrfs get /srv/vol")]
pub struct GetArgs {
    #[command(flatten)]
    volume: VolumeArgs,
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

fn parse(text: &str) -> Result<Setting, String> {
    let (key, value) =
        text.split_once('=').ok_or("give a key and a value, such as spare_after=1h")?;
    let value = value.trim().to_ascii_lowercase();
    match key.trim().to_ascii_lowercase().replace('-', "_").as_str() {
        "spare_after" if value == "never" => Ok(Setting::SpareAfter(None)),
        "spare_after" => duration(&value)
            .map(|time| Setting::SpareAfter(Some(time)))
            .ok_or("spare_after takes a time, such as 30m or 2d, or never".into()),
        "compress" => compression(&value)
            .map(Setting::Compress)
            .ok_or("compress takes none, zstd, or zstd-1 to zstd-19".into()),
        "job_rate" if value == "none" => Ok(Setting::JobRate(None)),
        "job_rate" => (size(value.trim_end_matches("/s")).ok().filter(|&rate| rate > 0))
            .map(|rate| Setting::JobRate(Some(rate)))
            .ok_or("job_rate takes bytes a second, such as 50M, or none".into()),
        "segment_size" if value == "auto" => Ok(Setting::SegmentSize(None)),
        "segment_size" => (size(&value).ok().filter(|&size| size >= 64 << 10))
            .map(|size| Setting::SegmentSize(Some(size)))
            .ok_or("segment_size takes a size from 64K up, or auto".into()),
        _ => Err(format!("there is no setting {key:?}; `gfrfs set --help` lists them")),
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
        Setting::JobRate(rate) => ("job_rate", rate.map_or("none".into(), exact_size)),
        Setting::SegmentSize(size) => ("segment_size", size.map_or("auto".into(), exact_size)),
        Setting::Compress(None) => ("compress", "none".into()),
        Setting::Compress(Some(0)) => ("compress", "zstd".into()),
        Setting::Compress(Some(level)) => ("compress", format!("zstd-{level}")),
    }
}

pub fn set(args: SetArgs) -> Result<()> {
    run_request(&args.volume.client()?, "storing", Request::Set(args.settings))
}

pub fn get(args: GetArgs) -> Result<()> {
    let settings: Vec<Setting> = run_request(&args.volume.client()?, "reading", Request::Get)?;
    let settings: BTreeMap<_, _> = settings.into_iter().map(show).collect();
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
