//! Carrying out each request.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use jiff::tz::TimeZone;
use parking_lot::Mutex;

use super::reader_status::ReaderStatus;
use crate::control::api::{
    Answer, Change, JobKind, NOT_MOUNTED, Request, ScrubReport, Setting, Status, path_for_json,
};
use crate::control::messages::explain_unfinished;
use crate::control::volume::Volume;
use crate::fs::Fs;
use crate::fuse::Kernel;
use crate::jobs::{self, OpenVolume, Order, Report, Unfinished};
use crate::pool::Policy;

const SCRUB_BESIDE_A_WRITER: &str = "a writer has changed the volume during this scrub, so what it has deleted cannot be told from damage. Scrub where the volume is mounted for writing";

fn scrub(fs: &Fs, report: Report) -> Result<ScrubReport> {
    let jobs::Scrubbed { found, damaged_files } = jobs::scrub(fs, report)?;
    Ok(ScrubReport {
        bytes_checked: found.bytes_checked,
        blocks_repaired: found.blocks_repaired,
        damaged_files: damaged_files.into_iter().map(path_for_json).collect(),
        unchecked_nodes: found.unchecked.into_iter().collect(),
        faulty_nodes: found.faulty.into_iter().collect(),
        unrepaired_nodes: fs.store().damaged_nodes(),
    })
}

fn time_zone(name: Option<String>) -> TimeZone {
    let named = name.and_then(|name| TimeZone::get(&name).or_else(|_| TimeZone::posix(&name)).ok());
    named.unwrap_or_else(TimeZone::system)
}

fn list_jobs(fs: &Fs) -> Answer {
    fs.store().prober().verify_if_quick();
    Answer::Jobs(fs.store().jobs().into_iter().map(Into::into).collect())
}

/// An open volume, and its mount if it has one.
pub struct Executor {
    pub volume: Volume,
    pub live: Arc<OpenVolume>,
    pub kernel: Mutex<Option<Arc<Kernel>>>,
    /// Changes of membership, settings and keys begin one at a time.
    changing: Mutex<()>,
    reader_status: ReaderStatus,
}

impl Executor {
    pub fn new(volume: Volume, live: Arc<OpenVolume>) -> Arc<Executor> {
        let (kernel, changing, reader_status) = Default::default();
        Arc::new(Executor { volume, live, kernel, changing, reader_status })
    }

    /// With `probe`, every node is asked first.
    pub fn status(&self, probe: bool) -> Status {
        let kernel = self.kernel.lock().clone();
        let mountpoint = kernel.as_ref().map(|kernel| kernel.mountpoint());
        let look = || Status::of(&self.volume, &self.live, mountpoint, probe);
        if self.live.fs().is_read_only() {
            self.reader_status.status(&self.live, look)
        } else {
            look()
        }
    }

    /// Without `report`, it only begins, and resumes only the jobs of its `own` kinds.
    fn repair(
        &self,
        fs: &Fs,
        own: &[crate::format::JobKind],
        report: Option<Report>,
    ) -> Result<Answer> {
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
        Ok(Answer::Repaired {
            report,
            unfinished: unfinished.map(explain_unfinished),
            status: self.status(true).into(),
        })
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
        self.repair(fs, &[own.into()], report)
    }

    /// Does a request that takes long. Without `report`, it only begins.
    fn work(&self, fs: &Fs, request: Request, report: Option<Report>) -> Result<Answer> {
        match (request, report) {
            (Request::Repair, report) => self.repair(fs, &jobs::KINDS, report),
            (Request::Scrub, Some(report)) => {
                let found = scrub(fs, report)?;
                // A reader's scrub stays at one moment, whose segments a writer may have deleted since.
                if fs.is_read_only() && !found.faulty_nodes.is_empty() {
                    self.live.refresh()?;
                    ensure!(!self.live.sees_a_writer(), SCRUB_BESIDE_A_WRITER);
                }
                Ok(Answer::Scrubbed(found))
            }
            (Request::Scrub, None) => {
                jobs::begin_scrub(fs)?;
                Ok(list_jobs(fs))
            }
            (Request::Replace { number, location, accept_loss }, report) => {
                // The rebuild's first bytes move before `repair` is there to claim them.
                let _claim = fs.store().repair().claim();
                let alone = self.changing.lock();
                jobs::begin_change(fs, |changes| changes.replace(number, &location))?;
                if accept_loss {
                    fs.store().changes().accept_loss();
                }
                drop(alone);
                self.repair(fs, &[crate::format::JobKind::Repair], report)
            }
            (Request::Reshape { layout, add, remove, dry_run }, report) => {
                let policy = Some(Policy::fixed(layout));
                self.change(
                    fs,
                    Change { add, remove, policy, ..Change::default() },
                    dry_run,
                    report,
                )
            }
            (Request::Change { change, dry_run }, report) => {
                self.change(fs, change, dry_run, report)
            }
            _ => bail!("that request starts no job"),
        }
    }

    fn set(&self, fs: &Fs, settings: &[Setting]) -> Result<()> {
        let _alone = self.changing.lock();
        let before = fs.store().options();
        let mut options = before.clone();
        for setting in settings {
            setting.apply(&mut options);
        }
        fs.store().set_options(options);
        // The open segment has the settings that it began with.
        fs.admission().lock().seal();
        let stored = fs.committer().patiently(|| fs.committer().checkpoint());
        Ok(stored.inspect_err(|_| fs.store().set_options(before))?)
    }

    pub fn execute(&self, request: Request, report: Report) -> Result<Answer> {
        let fs = self.live.fs();
        match request {
            Request::Status => return Ok(Answer::Status(self.status(true).into())),
            Request::ListSnapshots => {
                return Ok(Answer::Snapshots(
                    fs.snapshots().list()?.into_iter().map(Into::into).collect(),
                ));
            }
            Request::Repair
            | Request::Scrub
            | Request::Replace { .. }
            | Request::Reshape { .. }
            | Request::Change { .. } => return self.work(&fs, request, Some(report)),
            Request::Begin(request) => {
                let is_mounted = self.kernel.lock().is_some();
                ensure!(is_mounted, NOT_MOUNTED);
                return self.work(&fs, *request, None);
            }
            Request::ClearBadBlocks(numbers) => {
                fs.store().clear_bad_blocks(&numbers)?;
                fs.committer().patiently(|| fs.committer().checkpoint())?;
            }
            Request::ListJobs => return Ok(list_jobs(&fs)),
            Request::Steer(kind, order) => {
                let _alone = (order == Order::Cancel).then(|| self.changing.lock());
                jobs::steer(&fs, kind.into(), order)?;
                return Ok(list_jobs(&fs));
            }
            Request::ForecastReplace { number, location } => {
                let forecast = fs.store().changes().forecast_replace(
                    number,
                    &location,
                    fs.cleaner().live_stored_bytes()?,
                )?;
                return Ok(Answer::Forecast(forecast.into()));
            }
            Request::Get => return Ok(Answer::Settings(Setting::all(&fs.store().options()))),
            Request::Set(settings) => self.set(&fs, &settings)?,
            Request::AddKey(key) => {
                let _alone = self.changing.lock();
                return Ok(Answer::KeyAdded(jobs::add_key(&fs, &key)?));
            }
            Request::RemoveKey(slot) => {
                let _alone = self.changing.lock();
                return Ok(Answer::KeyRemoved(jobs::remove_key(&fs, slot)?));
            }
            Request::ListKeys => {
                let slots = fs.store().slots().get()?.slots;
                return Ok(Answer::Keys(slots.into_iter().map(Into::into).collect()));
            }
            Request::ReadSlots => return Ok(Answer::Slots(fs.store().slots().get()?.slots)),
            Request::WrapMasterKey(key) => {
                return Ok(Answer::MasterKey(fs.store().slots().wrap_master(&key)?));
            }
            Request::DiffSnapshots { old, new } => {
                let found = fs.snapshots().diff(&old, new.as_deref())?;
                return Ok(Answer::Differences(found.into_iter().map(Into::into).collect()));
            }
            Request::RotateSnapshots { keep, now, zone, dry_run: true } => {
                let rotation = fs.snapshots().forecast(&keep, now, &time_zone(zone));
                return Ok(Answer::Rotated(rotation.into()));
            }
            Request::RotateSnapshots { keep, now, zone, dry_run: false } => {
                let rotation = fs.snapshots().rotate(&keep, now, &time_zone(zone))?;
                fs.sync()?;
                return Ok(Answer::Rotated(rotation.into()));
            }
            Request::CreateSnapshot(name) => fs.snapshots().create(&name)?,
            Request::DeleteSnapshot(name) => fs.snapshots().delete(&name)?,
            Request::RestoreSnapshot(name) => {
                if let Some(kernel) = &*self.kernel.lock() {
                    bail!(
                        "the volume is mounted at {:?}; a snapshot is restored only after `gfrfs umount`",
                        kernel.mountpoint()
                    );
                }
                fs.snapshots().restore(&name)?;
            }
            Request::OfferKey(offer) => {
                offer.keep();
                fs.store().prober().retry_denied();
                return Ok(Answer::Done);
            }
            Request::Flush => {}
            Request::AwaitExit => bail!("only a mount can be waited for"),
        }
        fs.sync()?;
        Ok(Answer::Done)
    }
}
