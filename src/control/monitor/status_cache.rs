//! The volume's latest status, which the metrics server and the `on_change` program share.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::control::api::{IoStats, Status};
use crate::control::service::Executor;

/// A status is made no more often than this.
pub const INTERVAL: Duration = Duration::from_secs(1);

pub struct StatusCache {
    executor: Arc<Executor>,
    kept: Mutex<Option<(Instant, Arc<Status>)>>,
}

impl StatusCache {
    pub fn new(executor: Arc<Executor>) -> StatusCache {
        StatusCache { executor, kept: Mutex::default() }
    }

    /// These are cheap, so they are always fresh.
    pub fn io_stats(&self) -> IoStats {
        self.executor.io_stats()
    }

    pub fn no_older_than(&self, age: Duration) -> Arc<Status> {
        let mut kept = self.kept.lock();
        kept.take_if(|(made, _)| made.elapsed() >= age);
        kept.get_or_insert_with(|| (Instant::now(), self.executor.status(false).into())).1.clone()
    }
}
