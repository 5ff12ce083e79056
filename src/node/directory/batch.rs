//! Making several new files durable with the syncs of one.
//!
//! A sync costs a hard disk about as much as writing a segment. So a file that is written waits for
//! those that are on their way, and one of their calls then syncs and names them all. Each call still
//! returns only once its own file is durable.

use std::sync::mpsc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::files::TempFile;
use super::queue::{DiskQueue, POLL, Position, Wait};
use crate::node::{Error, Progress, Result};

/// A batch with this many bytes waits for no more files.
const FULL: u64 = 128 << 20;

#[derive(Default)]
pub struct Batcher {
    state: Mutex<BatchState>,
    changed: Condvar,
}

#[derive(Default)]
struct BatchState {
    /// The files that are being written, or are waiting to be.
    on_their_way: usize,
    /// Those that are written, each with the way to its call.
    written: Vec<(TempFile, mpsc::Sender<Result<()>>)>,
    last_written_at: Option<Instant>,
    is_syncing: bool,
    last_batch: LastBatch,
}

#[derive(Default)]
struct LastBatch {
    files: usize,
    longest: u64,
    sync_time: Duration,
}

impl BatchState {
    /// How long to wait for more files. A batch frees its callers' memory all at once, so in a stream
    /// the next file comes alone, and the rest soon after. A short file ends a stream.
    fn time_to_wait(&self) -> Duration {
        let lens = || self.written.iter().map(|(file, _)| file.len());
        let is_stream = self.written.len() < self.last_batch.files
            && lens().all(|len| len >= self.last_batch.longest);
        match self.last_written_at {
            _ if lens().sum::<u64>() >= FULL => Duration::ZERO,
            _ if self.on_their_way > 0 => Duration::MAX,
            Some(at) if is_stream => self.last_batch.sync_time.saturating_sub(at.elapsed()),
            _ => Duration::ZERO,
        }
    }
}

impl Batcher {
    /// Runs `write` in its place in the queue, and has the file persisted. That may be done by another
    /// call's `persist`, which gives a result for each file.
    pub fn store(
        &self,
        (queue, position): (&DiskQueue, Position),
        write: impl FnOnce() -> Result<TempFile>,
        persist: impl Fn(Vec<TempFile>) -> Vec<Result<()>>,
        progress: &Progress,
    ) -> Result<()> {
        self.state.lock().on_their_way += 1;
        let transfer = queue.begin(position, progress);
        let file = write();
        let mut state = self.state.lock();
        drop(transfer);
        state.on_their_way -= 1;
        self.changed.notify_all();
        let (sender, outcome) = mpsc::channel();
        state.written.push((file?, sender));
        state.last_written_at = Some(Instant::now());
        let mut wait = Wait::new(queue, progress);
        loop {
            match outcome.try_recv() {
                Ok(result) => return result,
                Err(mpsc::TryRecvError::Disconnected) => {
                    return Err(Error::Io("the call that was to sync its file has failed".into()));
                }
                Err(mpsc::TryRecvError::Empty) => {}
            }
            let left = if wait.goes_on(queue) { state.time_to_wait() } else { Duration::ZERO };
            let left = if state.is_syncing { POLL } else { left.min(POLL) };
            if !left.is_zero() {
                self.changed.wait_for(&mut state, left);
                continue;
            }
            state.is_syncing = true;
            drop(state);
            let batch = self.sync(queue, &persist, progress);
            state = self.state.lock();
            state.last_batch = batch;
            state.is_syncing = false;
            self.changed.notify_all();
        }
    }

    fn sync(
        &self,
        queue: &DiskQueue,
        persist: impl Fn(Vec<TempFile>) -> Vec<Result<()>>,
        progress: &Progress,
    ) -> LastBatch {
        let _transfer = queue.begin(Position::End, progress);
        let written = std::mem::take(&mut self.state.lock().written);
        let (files, calls): (Vec<_>, Vec<_>) = written.into_iter().unzip();
        let longest = files.iter().map(TempFile::len).max().unwrap_or(0);
        let began = Instant::now();
        for (call, result) in calls.iter().zip(persist(files)) {
            call.send(result).expect("each call waits for its file");
        }
        LastBatch { files: calls.len(), longest, sync_time: began.elapsed() }
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::sync::Arc;

    use super::*;
    use crate::node::ObjectId;

    #[test]
    fn files_that_wait_together_are_synced_together_and_each_call_gets_its_own_result() {
        let dir = tempfile::tempdir().unwrap();
        let folder = Arc::new(File::open(dir.path()).unwrap());
        let (queue, batcher) = (DiskQueue::default(), Batcher::default());
        let batches = Mutex::new(Vec::new());
        let store = |len: u64| {
            let progress = Progress::default();
            let write = || match len {
                2 => Err(Error::NoSpace),
                _ => {
                    let parts = [vec![0; len as usize].into()];
                    TempFile::write((&folder, &folder), "file", &parts, None, &progress)
                }
            };
            let persist = |files: Vec<TempFile>| {
                batches.lock().push(files.len());
                files
                    .iter()
                    .map(|file| if file.len() == 3 { Err(Error::Fenced) } else { Ok(()) })
                    .collect()
            };
            let position = Position::In(ObjectId { writer: Default::default(), serial: len }, 0);
            batcher.store((&queue, position), write, persist, &progress)
        };
        let reading = Progress::default();
        let read = queue.begin(Position::End, &reading);
        let results = std::thread::scope(|scope| {
            let calls = [1, 2, 3, 4].map(|len| scope.spawn(move || store(len)));
            while batcher.state.lock().on_their_way < 4 {
                reading.tick();
                std::thread::yield_now();
            }
            drop(read);
            calls.map(|call| call.join().unwrap())
        });
        assert_eq!(results, [Ok(()), Err(Error::NoSpace), Err(Error::Fenced), Ok(())]);
        assert_eq!(*batches.lock(), [3]);
        assert_eq!(dir.path().read_dir().unwrap().count(), 0, "no temporary file stays");
    }
}
