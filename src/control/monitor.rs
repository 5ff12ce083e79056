//! What tells the outside world of a mount's health: the metrics server and the `on_change` program.
//! Both are off by default, and then cost nothing. Neither asks a node anything.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use parking_lot::Mutex;

use super::hook::{Hook, Program};
use super::metrics;
use super::request::Holder;
use super::status::Status;

/// A status scans the list of segments, so it is made no more often than this.
pub(super) const INTERVAL: Duration = Duration::from_secs(1);

/// The volume's status, shared by all who watch it.
pub(super) struct Latest {
    holder: Arc<Holder>,
    kept: Mutex<Option<(Instant, Arc<Status>)>>,
}

impl Latest {
    pub fn no_older_than(&self, age: Duration) -> Arc<Status> {
        let mut kept = self.kept.lock();
        kept.take_if(|(made, _)| made.elapsed() >= age);
        kept.get_or_insert_with(|| (Instant::now(), self.holder.status(false).into())).1.clone()
    }
}

/// Made before the volume is touched, so that a mistake in it changes nothing.
pub struct Monitoring {
    listener: Option<metrics::Port>,
    program: Option<Program>,
}

impl Monitoring {
    pub fn prepare(metrics: Option<SocketAddr>, program: Option<Program>) -> Result<Monitoring> {
        Ok(Monitoring { listener: metrics.map(metrics::listen).transpose()?, program })
    }

    pub(super) fn start(
        self,
        holder: &Arc<Holder>,
    ) -> Result<(Option<metrics::Server>, Option<Hook>)> {
        let latest = Arc::new(Latest { holder: holder.clone(), kept: Mutex::default() });
        let server = self.listener.map(|listener| metrics::Server::start(listener, latest.clone()));
        let server = server.transpose().context("cannot serve metrics")?;
        let hook = self.program.map(|program| Hook::start(program, latest));
        Ok((server, hook.transpose().context("cannot watch for changes")?))
    }
}
