//! Copying a volume out as of one commit, without FUSE and without writing to a node.
//!
//! An export that is cut short leaves only whole files under their names, and the next one goes on
//! from there. No file is ever written over, so one that differs from the volume's is a failure.

mod contents;
mod entry;
mod resume_log;
mod saver;
mod source;

use std::collections::HashSet;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::rc::Rc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustix::fs::{self, Mode};

use crate::control::client::Client;
use crate::control::ipc::flush;
use crate::control::volume::{real_node_paths, real_path};
use crate::fs::{Attr, Error};
use crate::jobs::Report;
use crate::store::Settings;
use crate::tree::Ino;
use entry::Entry;
use resume_log::{Mark, ResumeLog};
use saver::{Exported, Saver};
use source::Source;

/// A directory that is being filled.
struct Level {
    dir: Entry,
    /// Set once it is full, unless the directory is somebody else's.
    attr: Option<Attr>,
    entries: std::vec::IntoIter<(Vec<u8>, Attr)>,
}

struct Exporter<'a> {
    saver: Saver<'a>,
    root: Entry,
    visited: HashSet<Ino>,
    /// The directories that this export has made.
    made: HashSet<PathBuf>,
}

fn names(path: &Path) -> Result<Vec<&[u8]>> {
    let mut names = Vec::new();
    for part in path.components() {
        match part {
            Component::Normal(name) => names.push(name.as_bytes()),
            Component::ParentDir => bail!("a path in the volume cannot hold `..`"),
            _ => {}
        }
    }
    Ok(names)
}

impl Exporter<'_> {
    fn is_ours(&self, dir: &Path) -> bool {
        self.made.contains(dir) || self.saver.resume_log.had(Mark::Begun, dir)
    }

    /// Opens a directory, which it makes if need be.
    fn enter(&mut self, entry: &Entry, mode: Mode) -> Result<Entry> {
        if entry.stat()?.is_none() {
            self.saver.resume_log.add(Mark::Begun, &entry.path)?;
            fs::mkdirat(&entry.dir, &entry.name, mode)?;
            self.made.insert(entry.path.clone());
        }
        entry.enter()
    }

    fn level(&self, dir: Entry, attr: Attr) -> Result<Level> {
        let entries = self.saver.source.entries(attr.ino)?.into_iter();
        if self.saver.resume_log.had(Mark::Begun, &dir.path) {
            dir.reopen_for_filling()?;
        }
        Ok(Level { attr: self.is_ours(&dir.path).then_some(attr), dir, entries })
    }

    /// Saves one entry. A directory is only made, and returned to be filled.
    fn save(&mut self, entry: Entry, attr: Attr) -> Result<Option<Level>> {
        ensure!(
            !matches!(&entry.name[..], b"" | b"." | b"..") && !entry.name.contains(&b'/'),
            "its stored name is not a file name"
        );
        if !attr.inode.is_dir() {
            return self.saver.save(entry, attr).map(|()| None);
        }
        ensure!(self.visited.insert(attr.ino), "it is a directory that was saved already");
        let dir = self.enter(&entry, Mode::RWXU)?;
        self.level(dir, attr).map(Some)
    }

    fn fill(&mut self, top: Level) {
        let mut levels = vec![top];
        while let Some(level) = levels.last_mut() {
            if let Some((name, attr)) = level.entries.next() {
                let entry = level.dir.child(&name);
                let path = entry.path.clone();
                let result = self.save(entry, attr).map(|inner| levels.extend(inner));
                self.saver.note(&path, result);
            } else if let Some(Level { dir, attr, .. }) = levels.pop() {
                self.saver.publish();
                let set =
                    attr.map_or(Ok(()), |attr| dir.set_attributes(&self.saver.source.fs, &attr));
                self.saver.note(&dir.path, set.and(dir.sync_if_fuse()));
            }
        }
    }

    /// Saves one path of the volume, under the same path in the destination.
    fn save_path(&mut self, path: &Path) -> Result<()> {
        let names = names(path)?;
        let attr = self.saver.source.find(&names)?;
        let mut dir = self.root.clone();
        let Some((name, parents)) = names.split_last() else {
            // The top gets its attributes last of all, once the resume log is deleted from it.
            let top = Level { attr: None, ..self.level(dir, attr)? };
            self.fill(top);
            return Ok(());
        };
        for parent in parents {
            dir = self.enter(&dir.child(parent), Mode::from_raw_mode(0o777))?;
        }
        self.fill(Level { dir, attr: None, entries: vec![(name.to_vec(), attr)].into_iter() });
        Ok(())
    }

    /// The entry for `path`, unless a directory on the way to it is gone.
    fn locate(&self, path: &Path) -> Result<Option<Entry>> {
        let mut entry = self.root.clone();
        for name in names(path)? {
            if entry.stat()?.is_none() {
                return Ok(None);
            }
            entry = entry.enter()?.child(name);
        }
        Ok(Some(entry))
    }

    /// Deletes the temporary file that an earlier export may have left of `path`, and its `.partial` if
    /// `replaced`. What it saved and the volume has lost since stays, and is reported.
    fn clear_up(&self, path: &Path, replaced: bool) -> Result<()> {
        let source = &self.saver.source;
        let Some(entry) = self.locate(path)? else { return Ok(()) };
        let is_gone = |path| -> Result<bool> {
            let found = source.find(&names(path)?);
            Ok(matches!(found, Err(Error::NotFound | Error::NotDirectory)))
        };
        let mut orphans = vec![self.saver.temporary_for(&entry)];
        let partial = entry.partial();
        if replaced && !is_gone(path)? && is_gone(&partial.path)? {
            orphans.push(partial.clone());
        }
        for orphan in orphans {
            if orphan.stat()?.is_some() {
                orphan.remove_keeping_times()?;
            }
        }
        ensure!(
            !is_gone(path)? || entry.stat()?.is_none(),
            "an earlier export saved it, and the volume no longer has it; delete it or move it away"
        );
        Ok(())
    }

    /// Deals with what earlier exports left under `paths`. Says whether they left nothing elsewhere.
    fn clear_up_earlier(&mut self, paths: &[PathBuf]) -> bool {
        let tops: Vec<_> = paths.iter().filter_map(|path| names(path).ok()).collect();
        let all_saved = self.saver.done.failures.is_empty();
        let mut settled = true;
        for path in self.saver.resume_log.earlier(Mark::Begun) {
            let Ok(own) = names(&path) else { continue };
            if !own.is_empty() && tops.iter().any(|top| own.starts_with(top)) {
                let replaced = all_saved && self.saver.resume_log.had(Mark::Partial, &path);
                let result = self.clear_up(&path, replaced);
                self.saver.note(&path, result);
            } else {
                settled &= tops.iter().any(|top| top.starts_with(&own));
            }
        }
        settled
    }

    fn run(mut self, paths: &[PathBuf]) -> Result<Exported> {
        for path in paths {
            let result = self.save_path(path);
            self.saver.note(path, result);
        }
        let settled = self.clear_up_earlier(paths);
        let whole_volume = paths.iter().any(|path| names(path).is_ok_and(|names| names.is_empty()));
        let top = self.saver.source.find(&[])?;
        let top = (whole_volume && self.is_ours(Path::new(""))).then_some(top);
        sync(&self.root)?;
        let Saver { mut source, resume_log, mut done, .. } = self.saver;
        if let Err(error) = source.report_missing() {
            log::warn!("cannot tell whether the nodes lack files: {error:#}");
        }
        source.fs.store().journal().anchor().await_last_commit();
        source.fs.update_rollback_anchor();
        let health = source.fs.store().health(false);
        done.journal_rotten = health.journal_rotten;
        let forked =
            health.nodes.iter().filter(|it| it.problem.as_ref().is_some_and(|it| it.is_fork()));
        done.forked = forked.map(|node| node.number).collect();
        if settled && done.failures.is_empty() && !done.journal_rotten {
            resume_log.delete(&self.root.dir)?;
        }
        if let Some(Err(error)) = top.map(|attr| self.root.set_attributes(&source.fs, &attr)) {
            done.failures.push((".".into(), format!("{error:#}")));
        }
        sync(&self.root)?;
        Ok(done)
    }
}

fn sync(root: &Entry) -> Result<()> {
    fs::syncfs(&root.dir).context("cannot sync it")?;
    root.sync_if_fuse()
}

/// Saves all that can be saved of `paths`, or of the whole `dataset`, under `dest`.
pub fn export(
    client: &Client,
    dataset: &[u8],
    dest: &Path,
    paths: &[PathBuf],
    report: Report,
) -> Result<Exported> {
    let Client { volume, settings } = client;
    let place = real_path(dest)?;
    for node in real_node_paths(volume.node_paths())? {
        ensure!(
            !place.starts_with(&node) && !node.starts_with(&place),
            "{dest:?} and the node {node:?} are one inside the other; export elsewhere"
        );
    }
    if let Err(error) = flush(&volume.dir) {
        log::warn!("what the mount has not put on the nodes yet is left out: {error:#}");
    }
    client.borrow_key()?;
    let source =
        Source::open(volume.setup(Settings { read_only: true, ..settings.clone() }), dataset)?;
    let is_new = !place.exists();
    let root = std::fs::create_dir_all(&place)
        .and_then(|()| File::open(&place))
        .map_err(|error| anyhow!("cannot make {dest:?}: {error}"))?;
    let root = Entry::top(Rc::new(root), PathBuf::new());
    let unusable = || format!("cannot export to {dest:?}");
    let mut resume_log =
        ResumeLog::open(&root.dir, volume.contents.volume).with_context(unusable)?;
    let mut made = HashSet::new();
    if is_new {
        resume_log.add(Mark::Begun, &root.path).with_context(unusable)?;
        made.insert(root.path.clone());
    }
    let total = if paths.is_empty() && dataset.is_empty() { source.fs.live_bytes()? } else { 0 };
    let saver = Saver::new(source, resume_log, root.dir.clone(), total, report);
    let everything = [PathBuf::new()];
    Exporter { saver, root, visited: HashSet::new(), made }
        .run(if paths.is_empty() { &everything } else { paths })
        .with_context(unusable)
}
