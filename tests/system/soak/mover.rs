//! `import --move`, after which each file is whole in its source or in the volume.

use std::sync::Arc;

use fastrand::Rng;

use super::session::{FULL, Session};
use super::sources::Source;
use crate::support::{assert_tree, manifest};

const INBOX: &str = "outside/inbox";
const NO_ROOM: [&str; 3] = ["the pool lacks", "the pool has no room", "the bulk nodes are full"];

pub struct Mover {
    random: Rng,
    sources: Vec<Arc<Source>>,
    moves: u64,
    /// What the latest move is of, and whether it has finished.
    latest: Option<(Arc<Source>, bool)>,
}

impl Mover {
    pub fn new(session: &Session, random: Rng, sources: Vec<Arc<Source>>) -> Mover {
        session.volume.sh("gfrfs dataset create vol moved compress=zstd-9");
        Mover { random, sources, moves: 0, latest: None }
    }

    pub fn run(&mut self, session: &Session) {
        session.repeat(|| {
            self.step(session);
            self.random.u64(..2500)
        });
    }

    fn step(&mut self, session: &Session) {
        if let Some((_, is_finished @ false)) = &mut self.latest {
            let command =
                format!("exec gfrfs import vol {INBOX} --move --into moved/{}", self.moves);
            let outcome = session.run(&command);
            if outcome.stderr.contains("a node is offline or behind") {
                session.count("moves that stop for a node", 1);
            } else if NO_ROOM.iter().any(|words| outcome.to_string().contains(words)) {
                session.count(FULL, 1);
            } else {
                *is_finished = session.judge("import", &outcome);
            }
            return;
        }
        self.latest = None;
        if session.demand("rm", &session.run("rm -rf mnt/moved/*")) {
            let source = self.random.choice(&self.sources).unwrap().clone();
            session.volume.sh(&format!("rm -rf {INBOX}; cp -a {:?} {INBOX}", source.path));
            (self.moves, self.latest) = (self.moves + 1, Some((source, false)));
        }
    }

    pub fn check(&self, session: &Session) {
        let Some((source, is_finished)) = &self.latest else { return };
        let copy = session.volume.path(format!("moved/{}", self.moves));
        if *is_finished {
            return assert_tree(copy, &source.manifest);
        }
        let mut found = manifest(session.volume.lab.path(INBOX));
        if copy.try_exists().unwrap() {
            found.extend(manifest(copy));
        }
        let files = source.manifest.iter().filter(|line| line.contains(" links "));
        let lost = Vec::from_iter(files.filter(|line| !found.contains(line)));
        assert!(lost.is_empty(), "these are in neither place: {lost:#?}");
    }
}
