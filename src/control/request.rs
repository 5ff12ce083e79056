//! What can be asked of a volume. It is done the same way in a mount's daemon and in a command.

use std::sync::Arc;

use anyhow::{Result, bail};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::change::Change;
use super::explain::explain_unfinished;
use super::places::shown;
use super::reports::{Forecast, KeySlot, RepairReport, ScrubReport, Snapshot};
use super::settings::Setting;
use super::status::Status;
use super::volume::Volume;
use crate::crypto::SlotKey;
use crate::fs::Fs;
use crate::fuse::Kernel;
use crate::jobs::{self, Live};
use crate::node::Location;
use crate::pool::Policy;
use crate::scheme::Layout;
use crate::store::NodeNumber;

pub use crate::jobs::Report;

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
    Get,
    Set(Vec<Setting>),
    AddKey(SlotKey),
    RemoveKey(u32),
    ListKeys,
    CreateSnapshot(String),
    DeleteSnapshot(String),
    RestoreSnapshot(String),
    ListSnapshots,
    /// Puts all that the kernel has handed over on the nodes.
    Flush,
    /// Answers once the daemon has closed the volume.
    AwaitExit,
}

impl Request {
    pub(super) fn only_reads(&self) -> bool {
        use Request::{ForecastReplace, Get, ListKeys, ListSnapshots, Status};
        matches!(self, Status | Get | ListKeys | ListSnapshots | ForecastReplace { .. })
    }

    /// Whether it takes the rights of the volume's holder: to write in places that it names, or to have the key.
    pub(super) fn is_privileged(&self) -> bool {
        match self {
            Request::Change { change, .. } => !change.add.is_empty(),
            Request::Replace { .. }
            | Request::Reshape { .. }
            | Request::AddKey(_)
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
    Settings(Vec<Setting>),
    KeyAdded(u32),
    /// The nodes that may still hold the slot.
    KeyRemoved(Vec<NodeNumber>),
    Keys(Vec<KeySlot>),
    Snapshots(Vec<Snapshot>),
}

fn scrub(fs: &Fs, report: Report) -> Result<ScrubReport> {
    let found = jobs::scrub(fs, report)?;
    let text = |path: &Vec<u8>| String::from_utf8(path.clone()).unwrap_or_else(|_| shown(path));
    Ok(ScrubReport {
        bytes_checked: found.record.bytes_checked,
        blocks_repaired: found.record.blocks_repaired,
        damaged_files: found.damaged_files.iter().map(text).collect(),
        unchecked_nodes: found.record.unchecked_nodes,
        faulty_nodes: found.faulty_nodes,
        unrepaired_nodes: fs.store().damaged_nodes(),
    })
}

/// An open volume, and its mount if it has one.
pub struct Holder {
    pub volume: Volume,
    pub live: Arc<Live>,
    pub kernel: Mutex<Option<Arc<Kernel>>>,
    /// Changes of membership, settings and keys begin one at a time.
    changing: Mutex<()>,
}

impl Holder {
    pub fn new(volume: Volume, live: Arc<Live>) -> Arc<Holder> {
        Arc::new(Holder { volume, live, kernel: Mutex::default(), changing: Mutex::default() })
    }

    /// With `probe`, every node is asked first.
    pub fn status(&self, probe: bool) -> Status {
        let kernel = self.kernel.lock().clone();
        Status::of(
            &self.volume,
            &self.live.fs(),
            kernel.as_ref().map(|kernel| kernel.mountpoint()),
            probe,
        )
    }

    fn repair(&self, fs: &Fs, report: Report) -> Result<Answer> {
        let report = jobs::repair(fs, report)?.into();
        Ok(Answer::Repaired {
            report,
            unfinished: jobs::unfinished_change(fs).map(explain_unfinished),
            status: self.status(true).into(),
        })
    }

    fn change(&self, fs: &Fs, change: Change, dry_run: bool, report: Report) -> Result<Answer> {
        let accept_loss = change.accept_loss;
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
        drop(alone);
        self.repair(fs, report)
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
            Request::Repair => return self.repair(&fs, report),
            Request::Scrub => return Ok(Answer::Scrubbed(scrub(&fs, report)?)),
            Request::Replace { number, location, accept_loss } => {
                // The rebuild's first bytes move before `repair` is there to claim them.
                let _claim = fs.store().repair().claim();
                let alone = self.changing.lock();
                jobs::begin_change(&fs, |changes| changes.replace(number, &location))?;
                if accept_loss {
                    fs.store().changes().accept_loss();
                }
                drop(alone);
                return self.repair(&fs, report);
            }
            Request::ForecastReplace { number, location } => {
                let forecast = fs.store().changes().forecast_replace(
                    number,
                    &location,
                    fs.cleaner().live_stored_bytes()?,
                )?;
                return Ok(Answer::Forecast(forecast.into()));
            }
            Request::Reshape { layout, add, remove, dry_run } => {
                let policy = Some(Policy::fixed(layout));
                let change = Change { add, remove, policy, ..Change::default() };
                return self.change(&fs, change, dry_run, report);
            }
            Request::Change { change, dry_run } => {
                return self.change(&fs, change, dry_run, report);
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
            Request::Flush => {}
            Request::AwaitExit => bail!("only a mount can be waited for"),
        }
        fs.sync()?;
        Ok(Answer::Done)
    }
}
