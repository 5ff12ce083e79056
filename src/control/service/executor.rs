//! Carrying out each request.

use std::io::Read;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use parking_lot::Mutex;

use super::datasets::{DatasetRunner, convert};
use super::jobs::{JobRunner, list_jobs};
use super::reader_status::ReaderStatus;
use crate::control::api::{Answer, IoStats, NOT_MOUNTED, NodeIo, Received, Request, Status};
use crate::control::stream::{self, Receiving, Sink};
use crate::control::volume::Volume;
use crate::fs::{Error, Fs};
use crate::fuse::Kernel;
use crate::jobs::{self, OpenVolume, Order, Report};
use crate::store;
use crate::tree::Position;

/// An open volume, and its mount if it has one.
pub struct Executor {
    pub volume: Volume,
    pub open: Arc<OpenVolume>,
    pub kernel: Mutex<Option<Arc<Kernel>>>,
    /// Changes of membership, settings and keys begin one at a time.
    changing: Mutex<()>,
    reader_status: ReaderStatus,
}

impl Executor {
    pub fn new(volume: Volume, open: Arc<OpenVolume>) -> Arc<Executor> {
        let (kernel, changing, reader_status) = Default::default();
        Arc::new(Executor { volume, open, kernel, changing, reader_status })
    }

    /// With `probe`, every node is asked first.
    pub fn status(&self, probe: bool) -> Status {
        let kernel = self.kernel.lock().clone();
        let mountpoint = kernel.as_ref().map(|kernel| kernel.mountpoint());
        let look = || Status::of(&self.volume, &self.open, mountpoint, probe);
        if self.open.fs().is_read_only() {
            self.reader_status.status(&self.open, look)
        } else {
            look()
        }
    }

    pub fn io_stats(&self) -> IoStats {
        let fs = self.open.fs();
        let node = |node: store::NodeIo| NodeIo {
            number: node.number,
            location: self.volume.resolve(&node.location).to_string(),
            read: node.read.into(),
            write: node.write.into(),
            times_slower: node.slowness,
        };
        IoStats::new(
            self.volume.dir.to_string_lossy().into_owned(),
            fs.store().runtime().now().as_secs_f64(),
            store::LATENCY_BOUNDS.map(|bound| bound.as_secs_f64()).into(),
            fs.store().node_io().into_iter().map(node).collect(),
        )
    }

    fn run_in_dataset(&self, fs: &Fs, path: Option<&[u8]>, request: Request) -> Result<Answer> {
        let _alone = matches!(request, Request::Set(_)).then(|| self.changing.lock());
        let kernel = self.kernel.lock().clone();
        let runner = DatasetRunner { fs, kernel: kernel.as_deref(), path };
        if let Request::Replica(request) = request {
            runner.run_for_replica(request)
        } else {
            runner.run(request)
        }
    }

    pub fn send(&self, path: &[u8], start: Position, sink: Sink) -> Result<()> {
        stream::send(&self.open.fs(), path, start, sink)
    }

    pub fn receive(&self, path: &[u8], how: &Receiving, input: &mut dyn Read) -> Result<Received> {
        let (fs, kernel) = (&*self.open.fs(), self.kernel.lock().clone());
        DatasetRunner { fs, kernel: kernel.as_deref(), path: Some(path) }.receive(how, input)
    }

    pub fn execute(&self, request: Request, report: Report) -> Result<Answer> {
        let fs = &*self.open.fs();
        let status = &|| self.status(true);
        let runner = JobRunner { open: &self.open, changing: &self.changing, status };
        Ok(match request {
            Request::Status => Answer::Status(status().into()),
            Request::IoStats => Answer::IoStats(self.io_stats().into()),
            Request::Repair
            | Request::Scrub
            | Request::FlushFastNodes
            | Request::Replace { .. }
            | Request::Reshape { .. }
            | Request::Change { .. } => runner.run(fs, request, Some(report))?,
            Request::Begin(request) => {
                let is_mounted = self.kernel.lock().is_some();
                ensure!(is_mounted, NOT_MOUNTED);
                runner.run(fs, *request, None)?
            }
            Request::ListJobs => list_jobs(fs),
            Request::Steer(kind, order) => {
                let _alone = (order == Order::Cancel).then(|| self.changing.lock());
                jobs::steer(fs, kind.into(), order)?;
                list_jobs(fs)
            }
            Request::ForecastReplace { number, location } => {
                let live_bytes = fs.cleaner().live_stored_bytes()?;
                let changes = fs.store().changes();
                Answer::Forecast(changes.forecast_replace(number, &location, live_bytes)?.into())
            }
            Request::ClearBadBlocks(numbers) => {
                fs.store().clear_bad_blocks(&numbers)?;
                fs.committer().checkpoint_patiently().map_err(Error::in_doubt)?;
                Answer::Done
            }
            Request::AddKey(key) => {
                let _alone = self.changing.lock();
                Answer::KeyAdded(jobs::add_key(fs, &key)?)
            }
            Request::RemoveKey(slot) => {
                let _alone = self.changing.lock();
                Answer::KeyRemoved(jobs::remove_key(fs, slot)?)
            }
            Request::ListKeys => Answer::Keys(convert(fs.store().slots().get()?.slots)),
            Request::ReadSlots => Answer::Slots(fs.store().slots().get()?.slots),
            Request::WrapMasterKey(key) => Answer::MasterKey(fs.store().slots().wrap_master(&key)?),
            Request::OfferKey(offer) => {
                offer.keep();
                fs.store().prober().retry_denied();
                Answer::Done
            }
            Request::InDataset(path, request) => self.run_in_dataset(fs, Some(&path), *request)?,
            Request::Get
            | Request::Set(_)
            | Request::ListDatasets
            | Request::DescribeDataset
            | Request::CreateDataset { .. }
            | Request::DeleteDataset { .. }
            | Request::ListSnapshots
            | Request::DiffSnapshots { .. }
            | Request::RotateSnapshots { .. }
            | Request::CreateSnapshot(_)
            | Request::DeleteSnapshot(_)
            | Request::DeleteSnapshots(_)
            | Request::ForecastDelete(_)
            | Request::Replica(_)
            | Request::Restore(_)
            | Request::RestoreSnapshot(_) => self.run_in_dataset(fs, None, request)?,
            Request::Flush => fs.sync().map(|()| Answer::Done)?,
            Request::Send(..) | Request::Receive(..) | Request::Import => {
                bail!("a stream needs a connection of its own")
            }
            Request::AwaitExit => bail!("only a mount can be waited for"),
        })
    }
}
