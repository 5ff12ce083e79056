//! Saying how a repair or a change of membership has ended.

use anyhow::{Result, bail};

use crate::cli::term::{print, print_json, rebuilt};
use crate::control::api::{Repaired, Status, VolumeState};

/// Prints what was rebuilt, or `otherwise`, and fails if a change of membership stopped short.
pub fn conclude(repaired: Repaired, json: bool, otherwise: Option<&str>) -> Result<Status> {
    let Repaired { report, unfinished, status } = repaired;
    if json {
        print_json(&report)?;
    } else if !report.nodes.is_empty() {
        print(rebuilt(&report))?;
    } else if let Some(otherwise) = otherwise
        && unfinished.is_none()
        && status.state == VolumeState::Healthy
    {
        print(otherwise)?;
    }
    match unfinished {
        Some(why) => bail!("{why}{}", remaining_problems(&status)),
        None => Ok(status),
    }
}

/// What is still wrong, and the next command, each on a line of its own.
pub fn remaining_problems(status: &Status) -> String {
    let next = status.next.iter().map(|next| format!("next: {next}"));
    status.problems.iter().cloned().chain(next).map(|line| format!("\n  {line}")).collect()
}
