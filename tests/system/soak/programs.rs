//! All the programs that run side by side in the soak.

use std::sync::Arc;
use std::thread::{Scope, ScopedJoinHandle};

use fastrand::Rng;

use super::admin::Admin;
use super::copier::Copier;
use super::database::Database;
use super::fio::Fio;
use super::ledger::{self, Found, Tree};
use super::session::Session;
use super::sources;

pub const NAMES: [&str; 8] = ["mv", "cp", "tar", "tar --sparse", "rsync", "rm", "sqlite3", "fio"];

pub struct Programs {
    copiers: [Copier; 2],
    databases: [Database; 2],
    fio: Fio,
    pub admin: Option<Admin>,
}

impl Programs {
    pub fn new(session: &Session, random: &mut Rng, has_admin: bool) -> Programs {
        let sources = sources::make(session.volume.lab, random);
        let sources: Vec<_> = sources.into_iter().map(Arc::new).collect();
        session.volume.sh("mkdir mnt/trees; sync mnt/trees");
        Programs {
            copiers: ["a", "b"].map(|name| Copier::new(name, random.fork(), sources.clone())),
            databases: ["delete", "wal"].map(|mode| Database::new(session, mode, random.fork())),
            fio: Fio::new(session, random.fork()),
            admin: has_admin.then(|| Admin::new(session, random, &sources)),
        }
    }

    /// They run until the round stops.
    pub fn start<'scope>(
        &'scope mut self,
        scope: &'scope Scope<'scope, '_>,
        session: &'scope Session,
    ) -> Vec<ScopedJoinHandle<'scope, ()>> {
        let mut threads = vec![scope.spawn(|| self.fio.run(session))];
        for copier in &mut self.copiers {
            threads.push(scope.spawn(|| copier.run(session)));
        }
        for database in &mut self.databases {
            threads.push(scope.spawn(|| database.run(session)));
        }
        threads.extend(self.admin.iter_mut().flat_map(|admin| admin.start(scope, session)));
        threads
    }

    pub fn check(&self, session: &Session) -> Vec<Found> {
        self.fio.check(session);
        self.admin.iter().for_each(|admin| admin.check(session));
        self.databases.iter().for_each(|database| database.check(session));
        let trees: Vec<&Tree> = self.copiers.iter().flat_map(|copier| &copier.trees).collect();
        ledger::check(session, &trees)
    }

    /// Only a mount for writing decides what a crash has left. A reader with fewer nodes may see less.
    pub fn check_and_resume(&mut self, session: &Session) {
        let mut found = self.check(session).into_iter();
        for copier in &mut self.copiers {
            let trees = std::mem::take(&mut copier.trees).into_iter();
            copier.trees = trees.filter_map(|tree| tree.resume(found.next().unwrap())).collect();
        }
    }
}
