//! The commands that run beside the programs when everything is switched on.

use std::sync::Arc;
use std::thread::{Scope, ScopedJoinHandle};

use fastrand::Rng;

use super::mover::Mover;
use super::replicator::{COMPARED, Replicator};
use super::session::Session;
use super::sources::Source;
use super::upgrader::Upgrader;
use crate::support::manifest;

pub const NAMES: [&str; 5] = ["import", "replicate", "restore", "clone", COMPARED];

pub struct Admin {
    mover: Mover,
    replicator: Replicator,
    upgrader: Upgrader,
}

impl Admin {
    /// It also makes datasets of the programs' directories.
    pub fn new(session: &Session, random: &mut Rng, sources: &[Arc<Source>]) -> Admin {
        let admin = Admin {
            mover: Mover::new(session, random.fork(), sources.to_vec()),
            replicator: Replicator::new(session, random.fork()),
            upgrader: Upgrader::new(session, random.fork(), sources[3].clone()),
        };
        session.volume.sh("gfrfs dataset create vol trees quota=2G
                           gfrfs dataset create vol wal compress=none
                           gfrfs flush vol");
        admin
    }

    pub fn start<'scope>(
        &'scope mut self,
        scope: &'scope Scope<'scope, '_>,
        session: &'scope Session,
    ) -> [ScopedJoinHandle<'scope, ()>; 3] {
        [
            scope.spawn(|| self.mover.run(session)),
            scope.spawn(|| self.replicator.run(session)),
            scope.spawn(|| self.upgrader.run(session)),
        ]
    }

    pub fn check(&self, session: &Session) {
        self.mover.check(session);
        self.replicator.check(session);
        self.upgrader.check(session);
    }

    /// Every file of the recovery point can be read, and those whose sources are gone are among them.
    pub fn check_recovery_point(&self, session: &Session) {
        session.count("files checked", manifest(session.volume.path("")).len() as u64);
        self.mover.check(session);
        self.upgrader.check_snapshot_and_clone(session);
    }
}
