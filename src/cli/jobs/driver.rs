//! Waiting for a job, or only starting it.

use std::thread;

use anyhow::{Context, Result};
use signal_hook::consts::SIGINT;
use signal_hook::iterator::Signals;

use crate::cli::args::{run_request, unexpected};
use crate::cli::term::{print_json, say};
use crate::control::api::{Answer, JobKind, Request, shell_word};
use crate::control::client::Client;

#[derive(clap::Args)]
pub struct WaitArgs {
    /// Start the job on a mounted volume, and return
    #[arg(long)]
    no_wait: bool,
}

/// What a command that is interrupted says. It names only orders that its job takes.
fn farewell(client: &Client, kind: JobKind, request: &Request) -> String {
    let volume = shell_word(&client.volume.dir.to_string_lossy());
    let name = kind.name();
    let waiver = if client.settings.degraded { " --degraded" } else { "" };
    let order = |order| format!("`gfrfs job {order}{waiver} {volume} {name}`");
    let list = format!("`gfrfs job list {volume}` shows it");
    let ways = match request {
        Request::Scrub => format!("{} stops it, and {} holds it", order("cancel"), order("pause")),
        Request::Replace { .. } => format!(
            "{} holds it. While the old node works, {} goes back to that",
            order("pause"),
            order("cancel")
        ),
        // A change may show as either a rebalance or a reshape, and is cancelled all the same.
        Request::Change { .. } | Request::Reshape { .. } => {
            format!("{} stops it, and {list}", order("cancel"))
        }
        _ => list,
    };
    let when = if client.is_mounted() {
        "in the daemon"
    } else {
        "at the next mount, or with this command"
    };
    format!("the {name} goes on {when}. {ways}")
}

impl WaitArgs {
    /// Has `request` done, which is a job of about this `kind`. `None` if it has only been started.
    pub fn run(
        &self,
        client: &Client,
        kind: JobKind,
        request: Request,
        json: bool,
    ) -> Result<Option<Answer>> {
        if self.no_wait {
            return self.start(client, request, json).map(|()| None);
        }
        let what = match kind {
            JobKind::Repair => "rebuilding",
            JobKind::Rebalance => "moving",
            JobKind::Reshape => "recoding",
            JobKind::Scrub => "scrubbing",
        };
        let farewell = farewell(client, kind, &request);
        let mut signals = Signals::new([SIGINT]).context("cannot handle signals")?;
        // The handler cannot be taken away again, so its thread stays.
        thread::Builder::new().spawn(move || {
            signals.forever().next();
            log::warn!("{farewell}");
            signal_hook::low_level::emulate_default_handler(SIGINT)
        })?;
        run_request(client, what, request).map(Some)
    }

    fn start(&self, client: &Client, request: Request, json: bool) -> Result<()> {
        let answer = run_request(client, "starting", Request::Begin(request.into()))?;
        let Answer::Jobs(jobs) = answer else { return Err(unexpected(&answer)) };
        if json {
            print_json(&jobs)?;
        }
        let names: Vec<_> = jobs.iter().map(|job| job.kind.name()).collect();
        let volume = shell_word(&client.volume.dir.to_string_lossy());
        say(
            json,
            match &names[..] {
                [] => format!("no job is left under way; see `gfrfs status {volume}`"),
                _ => format!("under way: {}; see `gfrfs job list {volume}`", names.join(", ")),
            },
        )
    }
}
