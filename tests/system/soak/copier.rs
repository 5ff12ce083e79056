//! A user who copies trees in until the volume is full, and then deletes some.

use std::sync::Arc;
use std::time::Instant;

use fastrand::Rng;

use super::ledger::{Step, Tree};
use super::session::Session;
use super::sources::Source;

/// Each makes `$to` a copy of `$from`. `$outbox` is on another filesystem.
const COMMANDS: [(&str, &str); 5] = [
    ("mv", r#"rm -rf "$outbox"; cp -a "$from" "$outbox"; mv "$outbox" "$to""#),
    ("cp", r#"cp -a "$from" "$to""#),
    ("tar", r#"mkdir "$to"; tar -cC "$from" . | tar -xC "$to""#),
    ("tar --sparse", r#"mkdir "$to"; tar --sparse -cC "$from" . | tar -xC "$to""#),
    ("rsync", r#"rsync -a --sparse "$from/" "$to""#),
];

pub struct Copier {
    name: &'static str,
    random: Rng,
    sources: Vec<Arc<Source>>,
    copies: u64,
    /// Nobody else touches these.
    pub trees: Vec<Tree>,
}

impl Copier {
    pub fn new(name: &'static str, random: Rng, sources: Vec<Arc<Source>>) -> Copier {
        Copier { name, random, sources, copies: 0, trees: Vec::new() }
    }

    pub fn run(&mut self, session: &Session) {
        session.repeat(|| {
            let is_broken = |tree: &Tree| tree.copied.succeeded.is_none();
            if self.trees.iter().any(|tree| is_broken(tree) && tree.deleted.is_none()) {
                let percent = [10, 30, 30, 90][self.random.usize(..4)];
                self.delete(session, percent);
            } else {
                match self.random.u8(..20) {
                    0 => self.delete(session, 5),
                    1 => Copier::sync(session),
                    _ => self.copy(session),
                }
            }
            self.random.u64(..150)
        });
    }

    fn copy(&mut self, session: &Session) {
        let (program, command) = COMMANDS[self.random.usize(..COMMANDS.len())];
        // The newest tree may not have reached the nodes yet, and an older one may have left the cache.
        let kept: Vec<&Tree> = self.trees.iter().filter(|tree| tree.deleted.is_none()).collect();
        let original = match self.random.u8(..4) {
            0 => kept.last(),
            1 => self.random.choice(&kept),
            _ => None,
        };
        let (source, from) = match original {
            Some(tree) => (tree.source.clone(), session.volume.path("trees").join(&tree.name)),
            None => {
                let source = self.random.choice(&self.sources).unwrap();
                (source.clone(), source.path.clone())
            }
        };
        self.copies += 1;
        let name = format!("{}{}-{}", self.name, self.copies, program.replace(' ', ""));
        let outbox = format!("outside/{}", self.name);
        let script = format!("from={from:?} to=mnt/trees/{name} outbox={outbox}\n{command}");
        let copied = Step::take(|| session.judge(program, &session.run(&script)));
        self.trees.push(Tree { name, source, copied, deleted: None });
    }

    /// Deletes the trees that are not whole, and about `percent` of the others.
    fn delete(&mut self, session: &Session, percent: u8) {
        for tree in self.trees.iter_mut().filter(|tree| tree.deleted.is_none()) {
            if tree.copied.succeeded.is_none() || self.random.u8(..100) < percent {
                let script = format!("rm -rf mnt/trees/{}", tree.name);
                let step = Step::take(|| session.demand("rm", &session.run(&script)));
                tree.deleted = Some(step);
            }
        }
    }

    fn sync(session: &Session) {
        let began = Instant::now();
        if session.demand("sync", &session.run("sync mnt/trees")) {
            session.record_sync(began);
        }
    }
}
