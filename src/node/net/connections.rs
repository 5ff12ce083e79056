//! Calls that run on their caller's thread.
//!
//! Handing a small read to the shared runtime and back wakes two threads. So each of these connections
//! has a runtime of its own, which runs only while a caller waits in it. `docs/reference/performance.md`
//! has what that gains over reqwest's pool.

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
const MOST_CONNECTIONS: usize = 8;

/// A connection takes four descriptors, and all together at most a quarter of the process's.
static DESCRIPTORS: LazyLock<Semaphore> = LazyLock::new(|| {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    Semaphore::new((limit / 16).min(1024) as usize)
});

struct Connection {
    client: reqwest::Client,
    /// `None` only while it is dropped.
    runtime: Option<Runtime>,
    _descriptors: SemaphorePermit<'static>,
}

impl Drop for Connection {
    fn drop(&mut self) {
        // A plain drop would wait for a name lookup that hangs.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

/// The connections to one node.
pub struct Connections {
    tls: ClientConfig,
    /// Each with its last use, the latest last.
    idle: Mutex<Vec<(Connection, Instant)>>,
    callers: Semaphore,
}

impl Connections {
    pub fn new(tls: ClientConfig) -> Connections {
        Connections { tls, idle: Mutex::default(), callers: Semaphore::new(MOST_CONNECTIONS) }
    }

    /// If this fails, the call goes to the shared runtime, which reports any error that lasts.
    fn open(&self) -> Option<Connection> {
        Some(Connection {
            _descriptors: DESCRIPTORS.try_acquire().ok()?,
            client: new_client(self.tls.clone(), Route::Direct).ok()?,
            runtime: Some(Builder::new_current_thread().enable_all().build().ok()?),
        })
    }

    /// Closes the connections that the server will soon drop. An idle runtime cannot notice that itself.
    pub fn close_idle(&self) {
        self.idle.lock().retain(|(_, used)| used.elapsed() < POOL_IDLE);
    }

    /// Waits for `call`, which is given the client to use. `None` if no connection is free.
    pub fn wait<T>(
        &self,
        progress: &Progress,
        call: impl AsyncFnOnce(&reqwest::Client) -> Result<T>,
    ) -> Option<Result<T>> {
        let _caller = self.callers.try_acquire().ok()?;
        let idle = self.idle.lock().pop().filter(|(_, used)| used.elapsed() < POOL_IDLE);
        let connection = idle.map(|(connection, _)| connection).or_else(|| self.open())?;
        let call = limit_silence(SILENCE, progress, call(&connection.client));
        let result = connection.runtime.as_ref()?.block_on(call);
        if !matches!(result, Err(Error::Unreachable(_))) {
            self.idle.lock().push((connection, Instant::now()));
        }
        Some(result)
    }
}
