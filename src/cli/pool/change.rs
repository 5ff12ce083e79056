//! What `add`, `remove`, `replace` and `reshape` share: saying what a change will do, and what it has done.

use std::path::Path;

use anyhow::Result;
use serde_json::json;

use crate::cli::jobs::{WaitArgs, conclude, run_request};
use crate::cli::term::{bytes, fast_nodes, nodes, print_json, say};
use crate::control::api::{Change, Forecast, JobKind, Repaired, Request, Status, escape_text};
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
pub fn describe_work(forecast: &Forecast) -> String {
    match (forecast.moved, forecast.recoded) {
        (0, 0) => "no data needs to move".into(),
        (moved, 0) => format!("about {} moves, and nothing is recoded", bytes(moved)),
        (0, recoded) => format!("about {} of files is recoded", bytes(recoded)),
        (moved, recoded) => {
            format!("about {} moves, and {} of files is recoded", bytes(moved), bytes(recoded))
        }
    }
}

/// Says what a change does to the volume's size. Warns if it shrinks, if a new node's disk is in use,
/// or if a node that leaves is the other side of a fork.
pub fn announce_size(now: u64, forecast: &Forecast) -> String {
    for (location, others) in &forecast.shared_disks {
        log::warn!(
            "{location:?} is on the same disk as {}. Nodes that share a disk fail together, and share its room",
            nodes(others)
        );
    }
    for departure in forecast.departures.iter().filter(|it| it.is_fork && !it.has_moved) {
        log::warn!(
            "{:?} holds the other side of a fork, and the volume will stop reporting that. It is left as it \
             is: to save its files, give the nodes of that side to `gfrfs attach`, and run `gfrfs export`",
            departure.location
        );
    }
    let Some(then) = forecast.size_then else { return String::new() };
    if then < now - now / 20 {
        log::warn!("this shrinks the volume from {} to {}", bytes(now), bytes(then));
    }
    format!("the volume holds {} of files now, and about {} afterwards", bytes(now), bytes(then))
}

/// Names the nodes that have left or moved between `before` and `after`. Only the `forecast` of that
/// change knows what else is on their disks, and only while no other change has come between.
pub fn say_released(
    before: &Status,
    after: &Status,
    forecast: Option<&Forecast>,
    json: bool,
) -> Result<()> {
    let was_to_stay =
        |place: &str| before.nodes.iter().any(|it| it.location == place && !it.leaving);
    let arrivals = after.nodes.iter().filter(|node| !was_to_stay(&node.location)).count();
    let forecast = forecast.filter(|forecast| arrivals <= forecast.arrivals);
    let stays = |location: &str| after.nodes.iter().any(|node| node.location == location);
    for node in before.nodes.iter().filter(|node| !stays(&node.location)) {
        let number = node.number;
        let is_it = |place: &str| {
            place == node.location
                || Path::new(&before.volume).join(place) == Path::new(&node.location)
        };
        let departure = forecast.and_then(|it| it.departures.iter().find(|it| is_it(&it.location)));
        let successor = after.nodes.iter().find(|other| other.number == number);
        if let Some(same) = successor.filter(|_| departure.is_some_and(|it| it.has_moved)) {
            say(json, format!("node {number} is at {} from now on", escape_text(&same.location)))?;
            continue;
        }
        let fate = match departure.and_then(|it| it.disk_holds.as_deref()) {
            _ if departure.is_some_and(|it| it.is_fork) => {
                ", but keep it until the files of its side of the fork are saved".into()
            }
            None => String::new(),
            Some([]) => ": its disk can be pulled, if nothing else is on it".into(),
            Some(others) => format!(", but its disk must stay, since it holds {}", nodes(others)),
        };
        let old = if successor.is_some() { "the old " } else { "" };
        let place = escape_text(&node.location);
        say(json, format!("the volume no longer needs {old}node {number} at {place}{fate}"))?;
    }
    Ok(())
}

impl MoveArgs {
    /// Makes `change` to a volume whose status is `before`.
    pub fn carry_out(&self, client: &Client, before: &Status, change: Change) -> Result<()> {
        let request = |dry_run| Request::Change { change: change.clone(), dry_run };
        let forecast: Forecast = run_request(client, "measuring", request(true))?;
        say(self.json, describe_work(&forecast))?;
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
        let recodes =
            forecast.map_or(before.reshape.is_some(), |it| it.recoded > 0 && it.moved == 0);
        let kind = if recodes { JobKind::Reshape } else { JobKind::Rebalance };
        let repaired = self.waiting.run::<Repaired>(client, kind, request, self.json)?;
        let Some(mut repaired) = repaired else { return Ok(()) };
        // If no data has moved, only a new node's metadata was rebuilt, which is not worth a line.
        if !self.json && repaired.report.moved_off.is_empty() {
            repaired.report.nodes.clear();
        }
        let after = conclude(repaired, self.json, None)?;
        let size = bytes(after.size_bytes);
        let free = bytes(after.free_bytes);
        say(self.json, format!("the volume holds {size} of files, of which {free} is free"))?;
        if before.can_lose_fast != after.can_lose_fast {
            fast_nodes(&after).into_iter().try_for_each(|line| say(self.json, line))?;
        }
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
