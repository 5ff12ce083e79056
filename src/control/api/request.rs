//! What can be asked of a volume, and the answers. These are the messages of the control socket.

use anyhow::{Result, bail};
use serde::{Deserialize, Serialize};

use super::change::Change;
use super::datasets::{Dataset, Freed, Restored};
use super::io_stats::IoStats;
use super::replicas::{Received, ReplicaRequest};
use super::reports::{
    Difference, Flushed, Forecast, Job, JobKind, KeySlot, RepairReport, Rotation, ScrubReport,
    Snapshot,
};
use super::settings::Setting;
use super::status::Status;
use crate::control::stream::Receiving;
use crate::crypto::{SlotKey, Wrapped};
use crate::format::{NodeNumber, Slot};
use crate::fs::{Keep, Offer, Version};
use crate::jobs::Order;
use crate::node::{KeyOffer, Location};
use crate::scheme::Layout;
use crate::tree::Position;

pub const NOT_MOUNTED: &str = "a job goes on by itself only while the volume is mounted for writing. Mount it, or leave --no-wait out";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Request {
    Status,
    IoStats,
    Repair,
    Scrub,
    FlushFastNodes,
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
    /// Starts a repair, scrub, flush, replacement or change, and does not wait for it.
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
    DeleteSnapshots(Vec<String>),
    ForecastDelete(Vec<String>),
    Restore(String),
    /// A [`Request::Restore`] from an earlier release, which expects no report.
    RestoreSnapshot(String),
    ListSnapshots,
    /// `now` is in seconds since 1970.
    RotateSnapshots {
        keep: Keep,
        now: i64,
        /// The command's time zone, by its name or its POSIX rule. Without one, that of the process that answers counts.
        #[serde(default)]
        zone: Option<String>,
        dry_run: bool,
    },
    DiffSnapshots {
        old: String,
        new: Option<String>,
    },
    /// A request about snapshots, settings or a dataset, for the dataset at this path in place of the root.
    InDataset(Vec<u8>, Box<Request>),
    ListDatasets,
    DescribeDataset,
    CreateDataset {
        /// A dataset, and the snapshot of it to clone.
        from: Option<(Vec<u8>, String)>,
        settings: Vec<Setting>,
    },
    DeleteDataset {
        recursive: bool,
    },
    Replica(ReplicaRequest),
    /// Once either of these has a reply, the connection carries a stream for the dataset at that path. A second reply ends it.
    Send(Vec<u8>, Position),
    Receive(Vec<u8>, Receiving),
    /// Once this has a reply, the connection carries the operations of an import, to its end.
    Import,
    /// A key for the buckets, in case they refuse the daemon's own.
    OfferKey(KeyOffer),
    /// Puts all that the kernel has handed over on the nodes.
    Flush,
    /// Answers once the daemon has closed the volume.
    AwaitExit,
}

impl Request {
    pub fn only_reads(&self) -> bool {
        use Request::{ForecastReplace, Get, ListJobs, ListKeys, ListSnapshots, Status};
        matches!(self, Status | Get | ListJobs | ListKeys | ListSnapshots | ForecastReplace { .. })
            || matches!(self, Request::DiffSnapshots { .. } | Request::ReadSlots | Request::IoStats)
            || matches!(self, Request::RotateSnapshots { dry_run: true, .. })
            || matches!(
                self,
                Request::ListDatasets | Request::DescribeDataset | Request::ForecastDelete(_)
            )
            || matches!(self, Request::InDataset(_, request) if request.only_reads())
    }

    /// Whether it is about the files as they are now, which includes pages that programs have mapped.
    pub fn needs_mapped_pages(&self) -> bool {
        match self {
            Request::InDataset(_, request) => request.needs_mapped_pages(),
            Request::Set(settings) => settings.iter().any(|it| matches!(it, Setting::Dataset(_))),
            Request::CreateSnapshot(_)
            | Request::FlushFastNodes
            | Request::Restore(_)
            | Request::CreateDataset { from: None, .. }
            | Request::RotateSnapshots { dry_run: false, .. }
            | Request::DiffSnapshots { new: None, .. } => true,
            _ => false,
        }
    }

    /// Whether it would use the daemon's own rights: to write in locations that it names, to read or make anybody's
    /// files, or to have the key.
    pub fn is_privileged(&self) -> bool {
        match self {
            Request::Change { change, .. } => !change.add.is_empty(),
            Request::Begin(request) => request.is_privileged(),
            Request::Replace { .. }
            | Request::Reshape { .. }
            | Request::Import
            | Request::Send(..)
            | Request::Receive(..)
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
    IoStats(Box<IoStats>),
    Repaired(Box<Repaired>),
    Scrubbed(ScrubReport),
    Flushed(Flushed),
    Forecast(Forecast),
    Jobs(Vec<Job>),
    Settings(Vec<Setting>),
    KeyAdded(u32),
    /// The nodes that may still hold the slot.
    KeyRemoved(Vec<NodeNumber>),
    Keys(Vec<KeySlot>),
    Slots(Vec<Slot>),
    MasterKey(Wrapped),
    Snapshots(Vec<Snapshot>),
    Rotated(Rotation),
    Differences(Vec<Difference>),
    Freed(Freed),
    Restored(Restored),
    Dataset(Dataset),
    Datasets(Vec<Dataset>),
    Offer(Offer),
    Recalled(Option<crate::tree::Replica>),
    Versions(Vec<Version>),
    Position(Position),
    Bytes(u64),
    Discarded(bool),
    Received(Received),
}

/// How a repair or a change of membership has ended.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Repaired {
    pub report: RepairReport,
    /// Why a change of membership stopped short, if one did.
    pub unfinished: Option<String>,
    pub status: Status,
}

/// What one kind of [`Answer`] holds.
pub trait FromAnswer: Sized {
    fn from_answer(answer: Answer) -> Result<Self>;
}

macro_rules! from_answer {
    ($($type:ty: $variant:pat => $value:expr,)*) => {$(
        impl FromAnswer for $type {
            fn from_answer(answer: Answer) -> Result<Self> {
                let $variant = answer else {
                    bail!("the volume's daemon, which may be of another release, gave an unexpected answer: {answer:?}");
                };
                Ok($value)
            }
        }
    )*};
}

from_answer! {
    (): Answer::Done => (),
    Status: Answer::Status(status) => *status,
    IoStats: Answer::IoStats(stats) => *stats,
    Repaired: Answer::Repaired(repaired) => *repaired,
    ScrubReport: Answer::Scrubbed(report) => report,
    Flushed: Answer::Flushed(flushed) => flushed,
    Forecast: Answer::Forecast(forecast) => forecast,
    Vec<Job>: Answer::Jobs(jobs) => jobs,
    Vec<Setting>: Answer::Settings(settings) => settings,
    u32: Answer::KeyAdded(slot) => slot,
    Vec<NodeNumber>: Answer::KeyRemoved(absent) => absent,
    Vec<KeySlot>: Answer::Keys(keys) => keys,
    Vec<Slot>: Answer::Slots(slots) => slots,
    Vec<Snapshot>: Answer::Snapshots(snapshots) => snapshots,
    Rotation: Answer::Rotated(rotation) => rotation,
    Vec<Difference>: Answer::Differences(differences) => differences,
    Freed: Answer::Freed(freed) => freed,
    Restored: Answer::Restored(restored) => restored,
    Dataset: Answer::Dataset(dataset) => dataset,
    Vec<Dataset>: Answer::Datasets(datasets) => datasets,
    Offer: Answer::Offer(offer) => offer,
    Option<crate::tree::Replica>: Answer::Recalled(replica) => replica,
    Vec<Version>: Answer::Versions(versions) => versions,
    Position: Answer::Position(position) => position,
    u64: Answer::Bytes(bytes) => bytes,
    bool: Answer::Discarded(was_there) => was_there,
    Received: Answer::Received(received) => received,
}
