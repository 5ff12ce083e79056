//! Progress bars.

use std::time::Duration;

use indicatif::{HumanDuration, ProgressBar, ProgressStyle};

use super::format::bytes;
use crate::control::api::{Job, JobState};
use crate::jobs::Report;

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

/// Whether anybody would see a bar.
pub fn shows_progress() -> bool {
    std::io::IsTerminal::is_terminal(&std::io::stderr())
}

/// Runs `work` with a progress bar, which shows only on a terminal.
pub fn with_progress<T>(what: &'static str, work: impl FnOnce(Report) -> T) -> T {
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
