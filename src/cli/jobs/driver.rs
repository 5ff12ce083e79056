//! Running a request from a command. For a job: starting it, showing its progress, waiting, and Ctrl-C.

use std::thread;

use anyhow::{Context, Result};
use signal_hook::consts::SIGINT;
use signal_hook::iterator::Signals;

use crate::cli::term::{print_json, say, with_progress};
use crate::control::api::{FromAnswer, Job, JobKind, Request, shell_word};
use crate::control::client::Client;

#[derive(clap::Args)]
pub struct WaitArgs {
    /// Start the job on a mounted volume, and return
    #[arg(long)]
    no_wait: bool,
}

/// Gets the answer to a request. A progress bar with the label `what` shows meanwhile.
pub fn run_request<T: FromAnswer>(
    client: &Client,
    what: &'static str,
    request: Request,
) -> Result<T> {
    T::from_answer(with_progress(what, |report| client.run(&request, report))?)
}

/// What a command says on Ctrl-C. It names only the `gfrfs job` commands that its job accepts.
fn interrupt_message(client: &Client, kind: JobKind, request: &Request) -> String {
    let volume = shell_word(&client.volume.dir.to_string_lossy());
    let name = kind.name();
    let degraded = if client.settings.degraded { " --degraded" } else { "" };
    let order = |order| format!("`gfrfs job {order}{degraded} {volume} {name}`");
    let list = format!("`gfrfs job list {volume}` shows it");
    let ways = match request {
        Request::Scrub | Request::FlushFastNodes => {
            format!("{} stops it, and {} holds it", order("cancel"), order("pause"))
        }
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
    /// Runs `request`, which is mostly a job of this `kind`. `None` if the job has only been started.
    pub fn run<T: FromAnswer>(
        &self,
        client: &Client,
        kind: JobKind,
        request: Request,
        json: bool,
    ) -> Result<Option<T>> {
        if self.no_wait {
            return start(client, request, json).map(|()| None);
        }
        let what = match kind {
            JobKind::Repair => "rebuilding",
            JobKind::Rebalance => "moving",
            JobKind::Reshape => "recoding",
            JobKind::Scrub => "scrubbing",
            JobKind::Flush => "flushing",
        };
        let message = interrupt_message(client, kind, &request);
        let mut signals = Signals::new([SIGINT]).context("cannot handle signals")?;
        // The handler cannot be taken away again, so its thread stays.
        thread::Builder::new().spawn(move || {
            signals.forever().next();
            log::warn!("{message}");
            signal_hook::low_level::emulate_default_handler(SIGINT)
        })?;
        run_request(client, what, request).map(Some)
    }
}

/// Starts a job in the daemon, and says which jobs are under way.
fn start(client: &Client, request: Request, json: bool) -> Result<()> {
    let jobs: Vec<Job> = run_request(client, "starting", Request::Begin(request.into()))?;
    if json {
        print_json(&jobs)?;
    }
    let names: Vec<_> = jobs.iter().map(|job| job.kind.name()).collect();
    let volume = shell_word(&client.volume.dir.to_string_lossy());
    if names.is_empty() {
        return say(json, format!("no job is left under way; see `gfrfs status {volume}`"));
    }
    say(json, format!("under way: {}; see `gfrfs job list {volume}`", names.join(", ")))
}
