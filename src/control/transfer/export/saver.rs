//! Saving the files that are not directories. Each is written under a temporary name, and gets its own
//! only when it is whole and durable.

use std::collections::HashMap;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::{Result, bail, ensure};
use rustix::fs::{self, Advice, AtFlags, FileType, Mode, OFlags, Stat};

use super::contents;
use super::entry::Entry;
use super::resume_log::{Mark, ResumeLog};
use super::source::Source;
use crate::control::api::escape_name;
use crate::format::NodeNumber;
use crate::fs::Attr;
use crate::jobs::Report;
use crate::tree::{FileKind, Ino};

/// Small files are synced together, which costs the destination one commit for all.
const BATCH_FILES: usize = 128;
const BATCH_BYTES: u64 = 16 << 20;

#[derive(Debug, Default)]
pub struct Exported {
    pub files: u64,
    pub bytes: u64,
    /// What was not saved whole: each path, and why.
    pub failures: Vec<(String, String)>,
    /// Whether the journal's damage hides later commits, so that an earlier state was exported.
    pub journal_rotten: bool,
    /// The nodes on the other side of a fork, whose changes were not exported.
    pub forked: Vec<NodeNumber>,
}

/// A whole file that waits for its name.
struct PendingFile {
    file: File,
    temporary: Entry,
    entry: Entry,
    attr: Attr,
    /// Whether it got all its attributes.
    attributes: Result<()>,
}

pub struct Saver<'a> {
    pub source: Source,
    pub resume_log: ResumeLog,
    pub done: Exported,
    root: Rc<File>,
    pending: Vec<PendingFile>,
    /// Where each file with several names was first saved.
    linked: HashMap<Ino, PathBuf>,
    total: u64,
    report: Report<'a>,
}

impl<'a> Saver<'a> {
    pub fn new(
        source: Source,
        resume_log: ResumeLog,
        root: Rc<File>,
        total: u64,
        report: Report<'a>,
    ) -> Saver<'a> {
        let (done, pending, linked) = Default::default();
        Saver { source, resume_log, done, root, pending, linked, total, report }
    }

    pub fn note(&mut self, path: &Path, result: Result<()>) {
        if let Err(error) = result {
            let path = if path.as_os_str().is_empty() { Path::new(".") } else { path };
            let path = escape_name(path.as_os_str().as_encoded_bytes());
            self.done.failures.push((path, format!("{error:#}")));
        }
    }

    pub fn temporary_for(&self, entry: &Entry) -> Entry {
        entry.beside(self.resume_log.temporary_name(&entry.name))
    }

    pub fn save(&mut self, entry: Entry, attr: Attr) -> Result<()> {
        if self.pending.iter().any(|it| it.attr.ino == attr.ino) {
            self.publish();
        }
        if let Some(found) = entry.stat()? {
            return self.accept(&entry, &attr, &found);
        }
        self.resume_log.add(Mark::Begun, &entry.path)?;
        // Where the link cannot be made, a second copy saves the data all the same.
        if let Some(first) = self.linked.get(&attr.ino)
            && fs::linkat(&self.root, first, &entry.dir, &entry.name, AtFlags::empty()).is_ok()
        {
            self.done.files += 1;
            return Ok(());
        }
        let dir = &entry.dir;
        let name = &entry.name;
        let inode = &attr.inode;
        match inode.kind() {
            FileKind::File => return self.write(entry, attr),
            FileKind::Symlink => {
                fs::symlinkat(self.source.fs.attributes().read_link(attr.ino)?, dir, name)?
            }
            _ => {
                let kind = FileType::from_raw_mode(inode.mode);
                fs::mknodat(dir, name, kind, Mode::RUSR, inode.device.into())?;
            }
        }
        self.count(&entry, &attr);
        entry.set_attributes(&self.source.fs, &attr)
    }

    fn count(&mut self, entry: &Entry, attr: &Attr) {
        self.done.files += 1;
        if attr.inode.links > 1 {
            self.linked.entry(attr.ino).or_insert_with(|| entry.path.clone());
        }
    }

    /// Counts what is there already as saved, if it is the same file. Nothing is ever written over.
    fn accept(&mut self, entry: &Entry, attr: &Attr, found: &Stat) -> Result<()> {
        let inode = &attr.inode;
        let ours = self.resume_log.had(Mark::Begun, &entry.path);
        // Some filesystems keep times to two seconds.
        let as_old = found.st_mtime.abs_diff(inode.mtime.seconds) <= 2;
        let is_logged = self.resume_log.had(Mark::saved(inode.ctime), &entry.path)
            && found.st_size as u64 == inode.size
            && (found.st_mtime, found.st_mtime_nsec as u32)
                == (inode.mtime.seconds, inode.mtime.nanos);
        if !is_logged && !contents::are_same(&mut self.source, attr, entry, found)? {
            ensure!(
                !ours,
                "an earlier export saved it, and it differs from the volume's now; delete it to get that"
            );
            bail!("it is there already, with other contents");
        }
        ensure!(
            ours || as_old && (found.st_mode ^ inode.mode) & 0o777 == 0,
            "it is there already, with the same contents but another mode or time"
        );
        self.count(entry, attr);
        self.done.bytes += inode.allocated;
        (self.report)(self.done.bytes, self.total);
        if ours && !is_logged { entry.set_attributes(&self.source.fs, attr) } else { Ok(()) }
    }

    fn write(&mut self, entry: Entry, attr: Attr) -> Result<()> {
        let temporary = self.temporary_for(&entry);
        temporary.remove()?;
        let file = temporary.open(OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
        let before = self.done.bytes;
        let copied = contents::copy(&mut self.source, &attr, &file, &mut |len| {
            self.done.bytes += len;
            (self.report)(self.done.bytes, self.total);
        });
        let whole = copied.and_then(|lost| self.set_aside_if_damaged(&file, &entry, &attr, lost));
        if whole.is_err() {
            self.done.bytes = before;
            drop(file);
            return temporary.remove().and(whole);
        }
        let attributes = temporary.set_attributes(&self.source.fs, &attr);
        // This starts the writing, and is only advice: the sync reports what fails.
        let _ = fs::fadvise(&file, 0, None, Advice::DontNeed);
        self.pending.push(PendingFile { file, temporary, entry, attr, attributes });
        let waiting = self.pending.iter().map(|it| it.attr.inode.allocated);
        if self.pending.len() >= BATCH_FILES || waiting.fold(0, u64::saturating_add) >= BATCH_BYTES
        {
            self.publish();
        }
        Ok(())
    }

    /// An incomplete file must not pass for the real one.
    fn set_aside_if_damaged(
        &mut self,
        file: &File,
        entry: &Entry,
        attr: &Attr,
        lost: u64,
    ) -> Result<()> {
        if lost == 0 {
            return Ok(());
        }
        let damage = format!("{lost} of its {} bytes are unreadable", attr.inode.size);
        let partial = entry.partial();
        let name = escape_name(&partial.name);
        ensure!(partial.stat()?.is_none(), "{damage}, and {name} is there already");
        self.resume_log.add(Mark::Partial, &entry.path)?;
        file.sync_all()?;
        self.temporary_for(entry).rename(&partial)?;
        bail!("{damage}; the rest is in {name}")
    }

    /// Gives the waiting files their names.
    pub fn publish(&mut self) {
        if self.pending.is_empty() {
            return;
        }
        let synced = self.resume_log.sync();
        self.note(Path::new(""), synced);
        // A rename between two syncs would give each a commit of its own.
        let synced: Vec<_> = self.pending.iter().map(|it| it.file.sync_all()).collect();
        for (pending, synced) in std::mem::take(&mut self.pending).into_iter().zip(synced) {
            let PendingFile { file, temporary, entry, attr, attributes } = pending;
            drop(file);
            let result = match synced.map_err(Into::into).and_then(|()| temporary.rename(&entry)) {
                Err(error) => temporary.remove().and(Err(error)),
                Ok(()) => {
                    self.count(&entry, &attr);
                    let saved = Mark::saved(attr.inode.ctime);
                    attributes.and_then(|()| self.resume_log.add(saved, &entry.path))
                }
            };
            self.note(&entry.path, result);
        }
    }
}
