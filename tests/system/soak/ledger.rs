//! What programs were told of each tree that they copied or deleted, and what that obliges the
//! volume to hold.
//!
//! The volume must be as it was at one moment. That is no earlier than the last `fsync`, nor than
//! the start of any step that has left a trace. Every step that had succeeded by then must show.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use super::session::Session;
use super::sources::Source;
use crate::support::{assert_tree, manifest};

/// One run of a program.
#[derive(Clone, Copy, Debug)]
pub struct Step {
    pub began: Instant,
    pub succeeded: Option<Instant>,
}

impl Step {
    pub fn take(run: impl FnOnce() -> bool) -> Step {
        let began = Instant::now();
        Step { began, succeeded: run().then(Instant::now) }
    }

    fn succeeded_by(self, moment: Instant) -> bool {
        self.succeeded.is_some_and(|time| time <= moment)
    }
}

/// A copy of a source, at `mnt/trees/NAME`.
pub struct Tree {
    pub name: String,
    pub source: Arc<Source>,
    pub copied: Step,
    pub deleted: Option<Step>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Found {
    Nothing,
    Part,
    Whole,
}

/// Every program writes a file from its start, so one that was cut short leaves a prefix.
fn assert_prefixes(copy: &Path, source: &Path) {
    for entry in fs::read_dir(copy).unwrap().map(Result::unwrap) {
        let (path, original) = (entry.path(), source.join(entry.file_name()));
        let kind = entry.file_type().unwrap();
        if kind.is_dir() {
            assert_prefixes(&path, &original);
        } else if kind.is_file() && original.exists() {
            let is_prefix = fs::read(original).unwrap().starts_with(&fs::read(&path).unwrap());
            assert!(is_prefix, "{path:?} has bytes that nobody wrote");
        }
    }
}

impl Tree {
    fn look(&self, session: &Session) -> Found {
        let path = session.volume.path("trees").join(&self.name);
        if !path.try_exists().unwrap() {
            return Found::Nothing;
        }
        let lines = manifest(&path);
        session.count("files checked", lines.len() as u64);
        if lines == self.source.manifest {
            return Found::Whole;
        }
        assert_prefixes(&path, &self.source.path);
        Found::Part
    }

    /// The start of the latest step that is known to have left a trace.
    fn trace(&self, found: Found, durable: Instant) -> Option<Instant> {
        match self.deleted {
            Some(step) if found != Found::Whole && self.copied.succeeded_by(durable) => {
                Some(step.began)
            }
            _ => (found != Found::Nothing).then_some(self.copied.began),
        }
    }

    /// Takes what a mount for writing has shown as the truth from now on.
    pub fn resume(mut self, found: Found) -> Option<Tree> {
        self.copied.succeeded = (found == Found::Whole).then(Instant::now);
        self.deleted = None;
        (found != Found::Nothing).then_some(self)
    }
}

/// Asserts that the volume keeps its promise, and returns what it has of each tree.
pub fn check(session: &Session, trees: &[&Tree]) -> Vec<Found> {
    let root = session.volume.path("trees");
    for entry in fs::read_dir(&root).unwrap() {
        let name = entry.unwrap().file_name();
        assert!(trees.iter().any(|tree| name == *tree.name), "{name:?} was gone, and is back");
    }
    let found: Vec<Found> = trees.iter().map(|tree| tree.look(session)).collect();
    let durable = session.durable_until();
    let traces = trees.iter().zip(&found).filter_map(|(tree, &found)| tree.trace(found, durable));
    let moment = traces.fold(durable, Instant::max);
    for (tree, &found) in trees.iter().zip(&found) {
        let Tree { name, copied, deleted, .. } = tree;
        let times = format!("{copied:?}, {deleted:?}; durable until {durable:?}, at {moment:?}");
        if let Some(step) = deleted {
            let is_right = found == Found::Nothing || !step.succeeded_by(moment);
            assert!(is_right, "{name} was deleted, and is there: {times}");
        } else if copied.succeeded_by(moment) && found != Found::Whole {
            eprintln!("{name} was copied, and is not whole: {times}");
            assert_tree(root.join(name), &tree.source.manifest);
            panic!("{name} differs from one read to the next");
        }
    }
    found
}
