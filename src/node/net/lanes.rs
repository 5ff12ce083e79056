//! Calls that run on their caller's thread, connection and all.
//!
//! Handing a small read to the shared runtime and back costs more than the disk does. A lane is a
//! runtime with one connection, which runs only while a caller is in it.

use std::sync::LazyLock;
use std::time::Instant;

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use rustls::ClientConfig;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{POOL_IDLE, Route, SILENCE, limit_silence, new_client};
use crate::node::{Error, Progress, Result};

/// For one node. Further calls go to the shared runtime.
const MOST_LANES: usize = 8;

/// A lane takes four descriptors, and all lanes together at most a quarter of the process's.
static ROOM: LazyLock<Semaphore> = LazyLock::new(|| {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    Semaphore::new((limit / 16).min(1024) as usize)
});

struct Lane {
    client: reqwest::Client,
    runtime: Runtime,
    _room: SemaphorePermit<'static>,
}

pub struct Lanes {
    tls: ClientConfig,
    pool: Mutex<Pool>,
}

#[derive(Default)]
struct Pool {
    /// Each with its last use, the latest last.
    idle: Vec<(Lane, Instant)>,
    busy: usize,
}

impl Lanes {
    pub fn new(tls: ClientConfig) -> Lanes {
        Lanes { tls, pool: Mutex::default() }
    }

    /// If there can be none, the shared runtime has the call, and meets any error that lasts.
    fn open(&self) -> Option<Lane> {
        let _room = ROOM.try_acquire().ok()?;
        let runtime = Builder::new_current_thread().enable_all().build().ok()?;
        Some(Lane { client: new_client(self.tls.clone(), Route::Direct).ok()?, runtime, _room })
    }

    /// Closes the lanes whose connections the server will soon drop.
    pub fn close_idle(&self) {
        let is_old = |(_, used): &mut (Lane, Instant)| used.elapsed() >= POOL_IDLE;
        let old = Vec::from_iter(self.pool.lock().idle.extract_if(.., is_old));
        for (lane, _) in old {
            lane.close();
        }
    }

    /// Waits for `call`, which is given the client to use. `None` if no lane is free.
    pub fn wait<T>(
        &self,
        progress: &Progress,
        call: impl AsyncFnOnce(&reqwest::Client) -> Result<T>,
    ) -> Option<Result<T>> {
        self.close_idle();
        let mut pool = self.pool.lock();
        if pool.busy >= MOST_LANES {
            return None;
        }
        pool.busy += 1;
        let idle = pool.idle.pop();
        drop(pool);
        let result = idle.map(|(lane, _)| lane).or_else(|| self.open()).map(|lane| {
            let result =
                lane.runtime.block_on(limit_silence(SILENCE, progress, call(&lane.client)));
            match result {
                Err(Error::Unreachable(_)) => lane.close(),
                _ => self.pool.lock().idle.push((lane, Instant::now())),
            }
            result
        });
        self.pool.lock().busy -= 1;
        result
    }
}

impl Lane {
    /// Without waiting for a name lookup that hangs.
    fn close(self) {
        self.runtime.shutdown_background();
    }
}

impl Drop for Lanes {
    fn drop(&mut self) {
        for (lane, _) in self.pool.get_mut().idle.drain(..) {
            lane.close();
        }
    }
}
