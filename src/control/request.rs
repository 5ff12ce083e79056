//! What can be asked of a volume. It is done the same way in a mount's daemon and in a command.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use jiff::tz::TimeZone;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::change::Change;
use super::explain::explain_unfinished;
use super::places::as_text;
use super::reports::{
    Difference, Forecast, Job, JobKind, KeySlot, RepairReport, Rotation, ScrubReport, Snapshot,
};
use super::second_look::SecondLook;
use super::settings::Setting;
use super::status::Status;
use super::volume::Volume;
use crate::crypto::{SlotKey, Wrapped};
use crate::format::NodeNumber;
use crate::fs::{Fs, Keep};
use crate::fuse::Kernel;
use crate::jobs::{self, OpenVolume, Unfinished};
use crate::node::{KeyOffer, Location};
use crate::pool::Policy;
use crate::scheme::Layout;

pub use crate::jobs::{Order, Report};

pub(super) const NOT_MOUNTED: &str = "a job goes on by itself only while the volume is mounted for writing. Mount it, or leave --no-wait out";

const SCRUB_BESIDE_A_WRITER: &str = "a writer has changed the volume during this scrub, so what it has deleted cannot be told from damage. Scrub where the volume is mounted for writing";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Request {
    Status,
    Repair,
    Scrub,
    Replace {
        number: NodeNumber,
        location: Location,
        accept_loss: bool,
    },
    ForecastReplace {
        number: NodeNumber,
        location: Location,
    },
    /// A [`Request::Change`] to a fixed layout, which a daemon of every release knows.
    Reshape {
        layout: Layout,
        add: Vec<Location>,
        remove: Vec<NodeNumber>,
        dry_run: bool,
    },
    Change {
        change: Change,
        dry_run: bool,
    },
    /// A repair, scrub, replacement or change that is only begun.
    Begin(Box<Request>),
    ClearBadBlocks(Vec<NodeNumber>),
    ListJobs,
    Steer(JobKind, Order),
    Get,
    Set(Vec<Setting>),
    AddKey(SlotKey),
    RemoveKey(u32),
    ListKeys,
    /// The slots themselves, for a command to try its key on.
    ReadSlots,
    /// The master key under this key, for a command that opens the nodes itself.
    WrapMasterKey(SlotKey),
    CreateSnapshot(String),
    DeleteSnapshot(String),
    RestoreSnapshot(String),
    ListSnapshots,
    /// `now` is in seconds since 1970.
    RotateSnapshots {
        keep: Keep,
        now: i64,
        /// The command's time zone, by its name or its POSIX rule. Without one, the holder's own counts.
        #[serde(default)]
        zone: Option<String>,
        dry_run: bool,
    },
    DiffSnapshots {
        old: String,
        new: Option<String>,
    },
    /// A key for the buckets, in case they refuse the daemon's own.
    OfferKey(KeyOffer),
    /// Puts all that the kernel has handed over on the nodes.
    Flush,
    /// Answers once the daemon has closed the volume.
    AwaitExit,
}

impl Request {
    pub(super) fn only_reads(&self) -> bool {
        use Request::{ForecastReplace, Get, ListJobs, ListKeys, ListSnapshots, Status};
        matches!(self, Status | Get | ListJobs | ListKeys | ListSnapshots | ForecastReplace { .. })
            || matches!(self, Request::DiffSnapshots { .. } | Request::ReadSlots)
            || matches!(self, Request::RotateSnapshots { dry_run: true, .. })
    }

    /// Whether it is about the files as they are now, which takes in what programs have mapped.
    pub(super) fn needs_mapped_pages(&self) -> bool {
        matches!(
            self,
            Request::CreateSnapshot(_)
                | Request::RotateSnapshots { dry_run: false, .. }
                | Request::DiffSnapshots { new: None, .. }
        )
    }

    /// Whether it takes the rights of the volume's holder: to write in places that it names, or to have the key.
    pub(super) fn is_privileged(&self) -> bool {
        match self {
            Request::Change { change, .. } => !change.add.is_empty(),
            Request::Begin(request) => request.is_privileged(),
            Request::Replace { .. }
            | Request::Reshape { .. }
            | Request::OfferKey(_)
            | Request::AddKey(_)
            | Request::WrapMasterKey(_)
            | Request::RemoveKey(_) => true,
            _ => false,
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Answer {
    Done,
    Status(Box<Status>),
    /// What was rebuilt, why a change of membership stopped short if one did, and the status after.
    Repaired {
        report: RepairReport,
        unfinished: Option<String>,
        status: Box<Status>,
    },
    Scrubbed(ScrubReport),
    Forecast(Forecast),
    Jobs(Vec<Job>),
    Settings(Vec<Setting>),
    KeyAdded(u32),
    /// The nodes that may still hold the slot.
    KeyRemoved(Vec<NodeNumber>),
    Keys(Vec<KeySlot>),
    Slots(Vec<crate::format::Slot>),
    MasterKey(Wrapped),
    Snapshots(Vec<Snapshot>),
    Rotated(Rotation),
    Differences(Vec<Difference>),
}

fn scrub(fs: &Fs, report: Report) -> Result<ScrubReport> {
    let jobs::Scrubbed { found, damaged_files } = jobs::scrub(fs, report)?;
    Ok(ScrubReport {
        bytes_checked: found.bytes_checked,
        blocks_repaired: found.blocks_repaired,
        damaged_files: damaged_files.into_iter().map(as_text).collect(),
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
pub struct Holder {
    pub volume: Volume,
    pub live: Arc<OpenVolume>,
    pub kernel: Mutex<Option<Arc<Kernel>>>,
    /// Changes of membership, settings and keys begin one at a time.
    changing: Mutex<()>,
    second_look: SecondLook,
}

impl Holder {
    pub fn new(volume: Volume, live: Arc<OpenVolume>) -> Arc<Holder> {
        let (kernel, changing, second_look) = Default::default();
        Arc::new(Holder { volume, live, kernel, changing, second_look })
    }

    /// With `probe`, every node is asked first.
    pub fn status(&self, probe: bool) -> Status {
        let kernel = self.kernel.lock().clone();
        let mountpoint = kernel.as_ref().map(|kernel| kernel.mountpoint());
        let look = || Status::of(&self.volume, &self.live, mountpoint, probe);
        if self.live.fs().is_read_only() {
            self.second_look.status(&self.live, look)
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
