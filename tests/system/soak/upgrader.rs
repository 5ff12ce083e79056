//! An admin who tries an upgrade in a clone of a dataset, spoils the dataset itself, and goes back.

use std::sync::Arc;

use fastrand::Rng;

use super::session::Session;
use super::sources::Source;
use crate::support::assert_tree;

const SPOIL: &str = "rm -rf mnt/app/tree/small; date >>mnt/app/tree/large";
const TIDY: &str = r#"
    if [[ -d mnt/trial ]]; then gfrfs dataset delete vol trial --recursive; fi
    ls mnt/app/.snapshots | sed /^good$/d | xargs -r gfrfs snapshot delete vol --dataset app"#;

pub struct Upgrader {
    random: Rng,
    good: Arc<Source>,
    is_restored: bool,
}

impl Upgrader {
    pub fn new(session: &Session, random: Rng, good: Arc<Source>) -> Upgrader {
        session.volume.sh(&format!(
            "mkdir mnt/app; cp -a {:?} mnt/app/tree
             gfrfs dataset create vol app quota=20M
             gfrfs snapshot create vol --dataset app good",
            good.path
        ));
        Upgrader { random, good, is_restored: true }
    }

    pub fn run(&mut self, session: &Session) {
        session.repeat(|| {
            self.step(session);
            self.random.u64(..2000)
        });
    }

    fn step(&mut self, session: &Session) {
        match self.random.u8(..3) {
            _ if !self.is_restored => {
                let outcome = session.run("exec gfrfs snapshot restore vol --dataset app good");
                self.is_restored = session.judge("restore", &outcome);
            }
            0 => {
                self.is_restored = false;
                session.judge("changes of a dataset", &session.run(SPOIL));
            }
            _ => {
                if session.demand("deletes of datasets", &session.run(TIDY)) {
                    let clone = "exec gfrfs dataset create vol trial --from app@good";
                    session.judge("clone", &session.run(clone));
                }
            }
        }
    }

    /// What holds at any moment.
    pub fn check_snapshot_and_clone(&self, session: &Session) {
        assert_tree(session.volume.path("app/.snapshots/good/tree"), &self.good.manifest);
        if session.volume.path("trial").try_exists().unwrap() {
            assert_tree(session.volume.path("trial/tree"), &self.good.manifest);
        }
    }

    pub fn check(&self, session: &Session) {
        self.check_snapshot_and_clone(session);
        if self.is_restored {
            assert_tree(session.volume.path("app/tree"), &self.good.manifest);
        }
    }
}
