//! The requests that run a job: repair, scrub, flush, and changes of membership.

use anyhow::{Result, bail, ensure};
use parking_lot::Mutex;

use crate::control::api::{
    Answer, Change, Flushed, Repaired, Request, ScrubReport, Status, path_for_json,
};
use crate::control::messages::explain_unfinished;
use crate::format::JobKind;
use crate::fs::{self, Fs};
use crate::jobs::{self, OpenVolume, Report, Unfinished};
use crate::pool::Policy;

const SCRUB_BESIDE_A_WRITER: &str = "a writer has changed the volume during this scrub, so what it has deleted cannot be told from damage. Scrub where the volume is mounted for writing";

pub fn list_jobs(fs: &Fs) -> Answer {
    fs.store().prober().verify_if_quick();
    Answer::Jobs(fs.store().jobs().into_iter().map(Into::into).collect())
}

fn flush(fs: &Fs, report: Option<Report>) -> fs::Result<Answer> {
    let Some(report) = report else { return jobs::begin_flush(fs).map(|()| list_jobs(fs)) };
    let bytes = fs.flusher().unflushed();
    jobs::flush(fs, report)?;
    let time = fs.store().cluster().members().flushed().map(|time| time.as_secs());
    Ok(Answer::Flushed(Flushed { bytes, time }))
}

/// What a job needs of the process that runs it.
pub struct JobRunner<'a> {
    pub open: &'a OpenVolume,
    /// Held while a change of membership begins.
    pub changing: &'a Mutex<()>,
    pub status: &'a dyn Fn() -> Status,
}

impl JobRunner<'_> {
    /// Runs the job that `request` asks for. Without `report`, it only starts it.
    pub fn run(&self, fs: &Fs, request: Request, report: Option<Report>) -> Result<Answer> {
        match request {
            Request::Repair => Ok(self.repair(fs, &jobs::KINDS, report)?),
            Request::Scrub => self.scrub(fs, report),
            Request::FlushFastNodes => Ok(flush(fs, report)?),
            Request::Replace { number, location, accept_loss } => {
                // The rebuild's first bytes move before `repair` is there to claim them.
                let _claim = fs.store().repair().claim();
                let alone = self.changing.lock();
                jobs::begin_change(fs, |changes| changes.replace(number, &location))?;
                if accept_loss {
                    fs.store().changes().accept_loss();
                }
                drop(alone);
                Ok(self
                    .repair(fs, &[JobKind::Repair], report)
                    .map_err(fs::Error::after_a_change)?)
            }
            Request::Reshape { layout, add, remove, dry_run } => {
                let policy = Some(Policy::fixed(layout));
                let change = Change { add, remove, policy, ..Change::default() };
                self.change(fs, change, dry_run, report)
            }
            Request::Change { change, dry_run } => self.change(fs, change, dry_run, report),
            _ => bail!("that request starts no job"),
        }
    }

    /// Without `report`, it only starts, and resumes only the jobs of its `own` kinds.
    fn repair(&self, fs: &Fs, own: &[JobKind], report: Option<Report>) -> fs::Result<Answer> {
        let Some(report) = report else {
            jobs::begin_repair(fs, own)?;
            return Ok(list_jobs(fs));
        };
        let is_cancelled = || fs.store().mover().is_rebalance_cancelled();
        let was_cancelled = is_cancelled();
        let undone = || own.iter().map(|&kind| fs.store().changes().cancellations(kind)).sum();
        let undone_before: u64 = undone();
        let report = jobs::repair(fs, report)?.into();
        let cancelled = (is_cancelled() && !was_cancelled).then_some(Unfinished::Cancelled);
        let unfinished = if undone() == undone_before {
            jobs::unfinished_change(fs).or(cancelled)
        } else {
            Some(Unfinished::Undone)
        };
        let unfinished = unfinished.map(explain_unfinished);
        Ok(Answer::Repaired(Repaired { report, unfinished, status: (self.status)() }.into()))
    }

    fn scrub(&self, fs: &Fs, report: Option<Report>) -> Result<Answer> {
        let Some(report) = report else {
            jobs::begin_scrub(fs)?;
            return Ok(list_jobs(fs));
        };
        let jobs::Scrubbed { found, damaged_files } = jobs::scrub(fs, report)?;
        let report = ScrubReport {
            bytes_checked: found.bytes_checked,
            blocks_repaired: found.blocks_repaired,
            damaged_files: damaged_files.into_iter().map(path_for_json).collect(),
            unchecked_nodes: found.unchecked.into_iter().collect(),
            faulty_nodes: found.faulty.into_iter().collect(),
            unrepaired_nodes: fs.store().damaged_nodes(),
        };
        // A reader's scrub stays at one commit, whose segments a writer may have deleted since.
        if fs.is_read_only() && !report.faulty_nodes.is_empty() {
            self.open.refresh()?;
            ensure!(!self.open.sees_a_writer(), SCRUB_BESIDE_A_WRITER);
        }
        Ok(Answer::Scrubbed(report))
    }

    fn change(
        &self,
        fs: &Fs,
        change: Change,
        dry_run: bool,
        report: Option<Report>,
    ) -> Result<Answer> {
        let accept_loss = change.accept_loss;
        let own = if change.policy.is_some() { JobKind::Reshape } else { JobKind::Rebalance };
        let change = change.for_store()?;
        // The first bytes move before `repair` is there to claim them.
        let _claim = fs.store().repair().claim();
        let alone = self.changing.lock();
        let forecast = jobs::change(fs, &change, dry_run)?;
        if dry_run {
            return Ok(Answer::Forecast(forecast.into()));
        }
        if accept_loss {
            fs.store().changes().accept_loss();
        }
        fs.store().mover().cancel_rebalance(false);
        drop(alone);
        Ok(self.repair(fs, &[own], report).map_err(fs::Error::after_a_change)?)
    }
}
