//! `replicate`, whose replica must have each snapshot that it has accepted, just as the source took it.

use fastrand::Rng;

use super::session::Session;
use crate::support::{Volume, assert_same_tree};

pub const COMPARED: &str = "replicas compared";

pub struct Replicator {
    random: Rng,
    accepted: Option<String>,
}

/// The replica's, the oldest first.
fn snapshots(session: &Session) -> Vec<String> {
    let outcome = session.volume.run("gfrfs snapshot list copy --json");
    let list = outcome.succeeds().json();
    list.as_array().unwrap().iter().map(|it| it["name"].as_str().unwrap().into()).collect()
}

impl Replicator {
    pub fn new(session: &Session, random: Rng) -> Replicator {
        session.volume.lab.disk("far", 1024);
        session.volume.sh("gfrfs init copy --survive 0 --encrypt far/gfr");
        Replicator { random, accepted: None }
    }

    pub fn run(&mut self, session: &Session) {
        session.repeat(|| {
            self.step(session);
            self.random.u64(..4000)
        });
    }

    fn step(&mut self, session: &Session) {
        let outcome = session.run("exec gfrfs replicate vol copy --into . --json");
        if session.judge("replicate", &outcome) {
            let mut names = snapshots(session);
            self.accepted = names.pop();
            if !names.is_empty() {
                session.volume.sh(&format!("gfrfs snapshot delete copy {}", names.join(" ")));
            }
        }
    }

    pub fn check(&self, session: &Session) {
        let names = snapshots(session);
        assert!(self.accepted.iter().all(|name| names.contains(name)), "it has only {names:?}");
        let Some(newest) = names.last() else { return };
        let original = session.volume.path(".snapshots").join(newest);
        // A run that has not reached the replica lets go of it.
        if original.try_exists().unwrap() {
            let copy = Volume::at(session.volume.lab, "copy").and_mount("ro");
            assert_same_tree(original, copy.path(""));
            copy.umount();
            session.count(COMPARED, 1);
        }
    }
}
