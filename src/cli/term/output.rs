//! Results to standard output, and progress to standard error.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::Result;
use indicatif::{HumanBytes, HumanDuration, ProgressBar, ProgressStyle};
use serde::Serialize;

use crate::control::api::{Job, JobState, RepairReport};
use crate::format::NodeNumber;
use crate::scheme::Layout;

const MOST_LISTED: usize = 12;

/// Prints a line. A reader that has left, as `head` does, is no error.
pub fn print(text: impl std::fmt::Display) -> Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    print(serde_json::to_string(value)?)
}

/// Prints a line. Beside JSON, that is a message.
pub fn say(json: bool, line: impl std::fmt::Display) -> Result<()> {
    if json {
        log::info!("{line}");
        return Ok(());
    }
    print(line)
}

/// A message that cannot steer a terminal or forge a line. A name needs `escape_text`, which keeps it distinct too.
pub fn plain(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() })
        .collect()
}

pub fn bytes(count: u64) -> String {
    HumanBytes(count).to_string()
}

/// Seconds since 1970, in local time.
pub fn time(seconds: i64) -> String {
    let local = jiff::Timestamp::from_second(seconds)
        .map(|time| time.to_zoned(jiff::tz::TimeZone::system()));
    local.map_or(seconds.to_string(), |time| time.strftime("%Y-%m-%d %H:%M:%S").to_string())
}

pub fn count(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// As "1, 2 and 5".
pub fn numbers(numbers: impl IntoIterator<Item = NodeNumber>) -> String {
    let words: Vec<String> = numbers.into_iter().map(|number| number.to_string()).collect();
    match words.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{} and {last}", rest.join(", ")),
        _ => words.concat(),
    }
}

/// As "node 1" or "nodes 1, 2 and 5", or for many, how many.
pub fn nodes(list: &[NodeNumber]) -> String {
    match list {
        [one] => format!("node {one}"),
        few if few.len() <= MOST_LISTED => format!("nodes {}", numbers(few.iter().copied())),
        many => count(many.len(), "node"),
    }
}

/// What a layout costs its owner.
pub fn costs(layout: &Layout) -> String {
    let figure = |value: f64| (100.0 * value).round() / 100.0;
    format!(
        "1 GB of files takes {} GB on {} nodes, and a rebuild reads {} GB for each GB lost",
        figure(layout.overhead()),
        layout.n(),
        figure(layout.repair_traffic())
    )
}

pub fn rebuilt(report: &RepairReport) -> String {
    let size = bytes(report.bytes_written);
    let seconds = report.seconds;
    let receivers = nodes(&report.nodes);
    if !report.moved_off.is_empty() {
        return format!(
            "data of {} moved to {receivers}: {size} in {seconds:.1} s",
            nodes(&report.moved_off)
        );
    }
    let sent =
        report.bytes_sent.iter().map(|(node, &sent)| format!("node {node} sent {}", bytes(sent)));
    let helpers = numbers(report.bytes_sent.keys().copied());
    format!(
        "{receivers} rebuilt from {helpers}: {size} in {seconds:.1} s\n{}",
        sent.collect::<Vec<_>>().join(", ")
    )
}

pub fn job_progress(job: &Job) -> String {
    let share = (job.done_bytes as f64 / job.total_bytes.max(1) as f64).min(1.0);
    let left = match (job.state, job.seconds_left) {
        (JobState::Paused, _) => ", paused".into(),
        (_, Some(left)) => format!(", about {} left", HumanDuration(Duration::from_secs(left))),
        (_, None) => String::new(),
    };
    let bar = "=".repeat((share * 20.0) as usize);
    let done = bytes(job.done_bytes);
    let total = bytes(job.total_bytes);
    format!("[{bar:20}] {:.0}%, {done} of {total}{left}", share * 100.0)
}

/// What matters most comes first, since a narrow terminal cuts the end off.
fn progress_line(what: &str, bar: &ProgressBar) -> String {
    const WIDTH: u64 = 10;
    let done = bar.position();
    let total = bar.length().unwrap_or(0).max(1);
    let filled = "=".repeat((done.saturating_mul(WIDTH) / total) as usize);
    format!(
        "{what} [{filled:width$}] {} of {}, {:#} left, {}/s",
        bytes(done),
        bytes(total),
        HumanDuration(bar.eta()),
        bytes(bar.per_sec() as u64),
        width = WIDTH as usize
    )
}

/// Runs `work` with a progress bar, which shows only on a terminal.
pub fn with_progress<T>(what: &'static str, work: impl FnOnce(crate::jobs::Report) -> T) -> T {
    // Only a wide message is cut to the terminal's width, so the whole line is one.
    let style =
        ProgressStyle::with_template("{wide_msg}").unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::no_length().with_style(style);
    let result = work(&mut |done, total| {
        if total > 0 && !bar.is_hidden() {
            bar.update(|state| {
                state.set_len(total.max(done));
                state.set_pos(done);
            });
            bar.set_message(progress_line(what, &bar));
        }
        true
    });
    bar.finish_and_clear();
    result
}
