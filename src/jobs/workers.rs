//! Every kind of background work.

use std::sync::Arc;
use std::time::Duration;

use super::current_fs::CurrentFs;
use super::drain::Drain;
use super::worker::{Next, Worker};
use crate::format::{JobKind, ScrubCounts, ScrubRecord};
use crate::fs::{Fs, Naming, Result};
use crate::store::Cause;

const SECOND: Duration = Duration::from_secs(1);
/// Objects that are repaired at once. A hard disk syncs them together.
const REBUILDS: usize = 16;

/// The workers of a reader, or of a writer.
pub fn all(latest: &Arc<CurrentFs>) -> Vec<Box<dyn Worker>> {
    let mut workers: Vec<Box<dyn Worker>> =
        vec![Box::new(Probe), Box::new(LoadDamage), Box::new(RollbackAnchor)];
    if latest.fs().is_read_only() {
        workers.push(Box::new(Follow(latest.clone())));
        return workers;
    }
    workers.extend([
        Box::new(Commit) as _,
        Box::new(Checkpointer) as _,
        Box::new(Clean) as _,
        Box::new(Scrub) as _,
        Box::new(Cache) as _,
        Box::new(Drain::default()) as _,
    ]);
    workers.extend((0..REBUILDS).map(|index| Box::new(Rebuild { first: index == 0 }) as _));
    workers
}

/// Looks for trouble, and lets nodes back in.
pub struct Probe;

impl Worker for Probe {
    fn name(&self) -> &'static str {
        "probe"
    }

    fn step(&self, fs: &Fs) -> Result<Next> {
        fs.store().prober().tick();
        fs.store().repair().tick();
        fs.store().reader().trim_cache();
        Ok(Next::Idle)
    }
}

/// Takes in the damage that other processes have found.
struct LoadDamage;

impl Worker for LoadDamage {
    fn name(&self) -> &'static str {
        "damage"
    }

    fn step(&self, fs: &Fs) -> Result<Next> {
        fs.store().catalog().damage().load_local();
        Ok(Next::Idle)
    }

    fn interval(&self) -> Duration {
        SECOND
    }
}

/// Keeps a reader up with the writer.
struct Follow(Arc<CurrentFs>);

impl Worker for Follow {
    fn name(&self) -> &'static str {
        "follow"
    }

    fn step(&self, _: &Fs) -> Result<Next> {
        self.0.poll()?;
        Ok(Next::Idle)
    }

    fn interval(&self) -> Duration {
        SECOND
    }
}

/// Commits what no fsync has.
pub struct Commit;

impl Worker for Commit {
    fn name(&self) -> &'static str {
        "commit"
    }

    fn step(&self, fs: &Fs) -> Result<Next> {
        fs.committer().commit_if_due()?;
        Ok(Next::Idle)
    }
}

/// Keeps this machine's note of how far an encrypted volume has come.
pub struct RollbackAnchor;

impl Worker for RollbackAnchor {
    fn name(&self) -> &'static str {
        "anchor"
    }

    fn step(&self, fs: &Fs) -> Result<Next> {
        fs.store().journal().anchor().update()?;
        Ok(Next::Idle)
    }

    fn interval(&self) -> Duration {
        SECOND
    }
}

/// Takes changes of membership and moves a step on, checkpoints if that is due, and deletes what is unused.
pub struct Checkpointer;

impl Worker for Checkpointer {
    fn name(&self) -> &'static str {
        "checkpointer"
    }

    fn step(&self, fs: &Fs) -> Result<Next> {
        let store = fs.store();
        let advanced = store.advance();
        let due = store.journal().checkpoint_is_due();
        let recorded = if due {
            fs.committer().checkpoint_if(|| store.journal().checkpoint_is_due())
        } else {
            store.journal().record_news().map_err(Into::into)
        };
        store.journal().save_damage();
        recorded?;
        store.journal().begin_commit_set()?;
        let deleted = store.prober().delete_unused();
        Ok(Next::after(advanced || due || deleted))
    }
}

/// Flushes, frees dead data, and recodes.
pub struct Clean;

impl Worker for Clean {
    fn name(&self) -> &'static str {
        "clean"
    }

    fn step(&self, fs: &Fs) -> Result<Next> {
        Ok(Next::after(fs.flusher().flush_if_due()? || fs.cleaner().clean_if_due()?))
    }
}

/// Fills and trims the read cache.
pub struct Cache;

impl Worker for Cache {
    fn name(&self) -> &'static str {
        "cache"
    }

    fn step(&self, fs: &Fs) -> Result<Next> {
        Ok(Next::after(fs.cache().step()?))
    }
}

/// Checks the next objects for a scrub that is under way.
pub struct Scrub;

impl Scrub {
    /// In an outage too, which a command that waits would rather hear of.
    pub fn check(fs: &Fs) -> Result<bool> {
        let store = fs.store();
        if store.scrubber().progress().is_some() && !store.pacer().is_paused(JobKind::Scrub) {
            store.wakes().note(Cause::Scrub);
        }
        store.scrubber().step(|found: &ScrubCounts| {
            fs.store().journal().jobs().note_scrub(ScrubRecord {
                finished: fs.now().seconds.max(0) as u64,
                bytes_checked: found.bytes_checked,
                blocks_repaired: found.blocks_repaired,
                damaged_files: fs.damaged_files(Naming::Every)?.len() as u64,
                unchecked_nodes: found.unchecked.iter().copied().collect(),
            });
            Ok(())
        })
    }
}

impl Worker for Scrub {
    fn name(&self) -> &'static str {
        "scrub"
    }

    fn step(&self, fs: &Fs) -> Result<Next> {
        Ok(Next::after(fs.store().cluster().outage().is_none() && Scrub::check(fs)?))
    }
}

/// Repairs one object. While users are busy and no command is waiting, only the first of these works,
/// and it rests for as long as it has worked.
pub struct Rebuild {
    pub first: bool,
}

impl Worker for Rebuild {
    fn name(&self) -> &'static str {
        "repair"
    }

    fn step(&self, fs: &Fs) -> Result<Next> {
        let store = fs.store();
        let gives_way = || store.activity().is_busy() && !store.repair().is_claimed();
        if !self.first && gives_way() {
            return Ok(Next::Idle);
        }
        let began = store.runtime().now();
        let repaired = store.repair().step();
        if repaired && gives_way() {
            return Ok(Next::Busy((store.runtime().now() - began).min(SECOND)));
        }
        Ok(Next::after(repaired))
    }
}
