//! Starting the metrics server, the `on_change` program and the alarms. All are off by default, and none
//! asks a node anything.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::hook::{Hook, HookProgram};
use super::metrics;
use super::notify::Notifier;
use super::status_cache::StatusCache;
use crate::control::service::Executor;

/// Made before the volume is touched, so that a mistake in it changes nothing.
pub struct Monitoring {
    listener: Option<metrics::Port>,
    program: Option<HookProgram>,
}

impl Monitoring {
    pub fn prepare(
        metrics: Option<SocketAddr>,
        program: Option<HookProgram>,
    ) -> Result<Monitoring> {
        Ok(Monitoring { listener: metrics.map(metrics::listen).transpose()?, program })
    }

    pub fn start(
        self,
        executor: &Arc<Executor>,
    ) -> Result<(Option<metrics::MetricsServer>, Option<Hook>, Option<Notifier>)> {
        let cache = Arc::new(StatusCache::new(executor.clone()));
        let server =
            self.listener.map(|listener| metrics::MetricsServer::start(listener, cache.clone()));
        let server = server.transpose().context("cannot serve metrics")?;
        let writer = !executor.open.fs().is_read_only();
        let notifier = writer.then(|| Notifier::start(&executor.volume.dir, &cache));
        let notifier = notifier.transpose().context("cannot watch for alarms")?;
        let hook = self.program.map(|program| Hook::start(program, cache, writer));
        Ok((server, hook.transpose().context("cannot watch for changes")?, notifier))
    }
}
