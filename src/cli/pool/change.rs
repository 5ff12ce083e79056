//! What `add` and `remove` share: saying what will move, having it moved, and saying what has.

use anyhow::Result;
use serde_json::json;

use crate::cli::args::{announce_size, run_request, unexpected};
use crate::cli::health::repair::{finished, say_released};
use crate::cli::jobs::WaitArgs;
use crate::cli::term::{bytes, print, print_json, rebuilt, say};
use crate::control::api::{Answer, Change, Forecast, JobKind, Request, Status};
use crate::control::client::Client;

#[derive(clap::Args)]
pub struct MoveArgs {
    /// Only say what would move, and what the volume would hold
    #[arg(long)]
    dry_run: bool,
    /// Print what moved as JSON, as repair does
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    waiting: WaitArgs,
}

/// What a change moves and recodes, in words.
pub fn effort(forecast: &Forecast) -> String {
    match (forecast.moved, forecast.recoded) {
        (0, 0) => "no data needs to move".into(),
        (moved, 0) => format!("about {} moves, and nothing is recoded", bytes(moved)),
        (0, recoded) => format!("about {} of files is recoded", bytes(recoded)),
        (moved, recoded) => {
            format!("about {} moves, and {} of files is recoded", bytes(moved), bytes(recoded))
        }
    }
}

impl MoveArgs {
    /// Has `change` made, on a volume whose status is `before`.
    pub fn carry_out(&self, client: &Client, before: &Status, change: Change) -> Result<()> {
        let request = |dry_run| Request::Change { change: change.clone(), dry_run };
        let answer = run_request(client, "measuring", request(true))?;
        let Answer::Forecast(forecast) = answer else { return Err(unexpected(&answer)) };
        say(self.json, effort(&forecast))?;
        say(self.json, announce_size(before.size_bytes, &forecast))?;
        if self.dry_run && self.json {
            return print_json(&json!({
                "moved_bytes": forecast.moved,
                "recoded_bytes": forecast.recoded,
                "size_bytes": before.size_bytes,
                "size_after_bytes": forecast.size_then,
            }));
        } else if self.dry_run {
            return Ok(());
        }
        change.add.iter().try_for_each(|location| client.volume.give_to_owner(location))?;
        self.wait_for(client, before, request(false), Some(&forecast))
    }

    fn wait_for(
        &self,
        client: &Client,
        before: &Status,
        request: Request,
        forecast: Option<&Forecast>,
    ) -> Result<()> {
        let Some(answer) = self.waiting.run(client, JobKind::Rebalance, request, self.json)? else {
            return Ok(());
        };
        let Answer::Repaired { report, unfinished, status: after } = answer else {
            return Err(unexpected(&answer));
        };
        if self.json {
            print_json(&report)?;
        } else if !report.moved_off.is_empty() {
            print(rebuilt(&report))?;
        }
        finished(unfinished, &after)?;
        let size = bytes(after.size_bytes);
        let free = bytes(after.free_bytes);
        say(self.json, format!("the volume holds {size} of files, of which {free} is free"))?;
        say_released(before, &after, forecast, self.json)?;
        for warning in after.warnings.iter().filter(|warning| !before.warnings.contains(warning)) {
            log::warn!("{warning}");
        }
        Ok(())
    }

    /// Waits for a change that an earlier command has begun.
    pub fn resume(&self, client: &Client, before: &Status) -> Result<()> {
        if self.dry_run {
            return say(self.json, "that change is under way");
        }
        self.wait_for(client, before, Request::Repair, None)
    }
}
