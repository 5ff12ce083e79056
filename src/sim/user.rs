//! Random operations, each made on the volume and on the model, and the moments that a crash may
//! go back to.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use libc::{S_IFDIR, S_IFLNK, S_IFREG};

use super::model::{File, Model};
use crate::fs::{
    Allocate, Changes, Error, Fs, NewFile, Read, RenameRule, Result, WriteOptions, XattrRule,
};
use crate::tree::Ino;

/// No operation needs more room than this.
pub const MOST_COST: u64 = 2 * LONGEST_FILE as u64;
const LONGEST_FILE: usize = 70_000;
const MOST_FILES: usize = 24;

pub struct User {
    rng: Rng,
    pub model: Model,
    /// The model after each operation since the last that is known to be durable, and its time.
    moments: VecDeque<(Duration, Model)>,
    /// The number of the first of those.
    first: usize,
    /// A file that is open, as it last was. It outlives its name.
    open: Option<(Ino, Arc<File>)>,
    /// New files must have higher numbers.
    highest: Ino,
}

/// Checks that the volume refused an operation exactly if the model does, and says whether it
/// was made. Errors that have to do with the nodes are for the caller to check_outcome.
fn agree<T>(allowed: bool, result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error @ (Error::NoSpace | Error::NO_QUORUM | Error::Malformed(_))) => Err(error),
        result => {
            assert_eq!(result.is_ok(), allowed, "the model disagrees: {:?}", result.err());
            Ok(result.ok())
        }
    }
}

impl User {
    pub fn new(seed: u64) -> User {
        let rng = Rng::with_seed(seed);
        let model = Model::new();
        let moments = [(Duration::ZERO, model.clone())].into();
        User { rng, model, moments, first: 0, open: None, highest: Ino::ROOT }
    }

    /// The number of the last moment that is no later than `time`.
    pub fn moment_at(&self, time: Duration) -> usize {
        self.first + self.moments.iter().rposition(|&(at, _)| at <= time).unwrap_or(0)
    }

    /// No crash may go back further than `moment` any more.
    pub fn settle(&mut self, moment: usize) {
        self.moments.drain(..moment.saturating_sub(self.first));
        self.first = self.first.max(moment);
    }

    /// Checks that `found` is a moment that a crash may go back to.
    pub fn recognize(&self, found: &Model) {
        assert!(
            self.moments.iter().any(|(_, model)| model == found),
            "the volume is at none of the {} moments since the last fsync; it differs from them in {:?}",
            self.moments.len(),
            self.moments.iter().map(|(_, model)| model.differences(found)).collect::<Vec<_>>()
        );
    }

    /// Goes on from what a new writer has found.
    pub fn resume(&mut self, found: Model) {
        self.recognize(&found);
        let kept = found.snapshots.values().flat_map(|files| files.keys());
        self.highest = *found.files.keys().chain(kept).max().unwrap();
        (self.moments, self.open) = ([(Duration::ZERO, found.clone())].into(), None);
        self.model = found;
    }

    fn pick(&mut self, kind: u32) -> Option<Ino> {
        let fitting = self.model.files.iter().filter(|(_, file)| file.is(kind));
        self.rng.choice(fitting.map(|(&ino, _)| ino).collect::<Vec<_>>())
    }

    /// Few names, so that they collide, and long ones, so that the tree has several pages.
    fn path(&mut self) -> (Ino, Vec<u8>) {
        let letter = self.rng.u8(..6);
        (self.pick(S_IFDIR).unwrap(), vec![b'a' + letter; 1 + 50 * usize::from(letter)])
    }

    fn noise(&mut self, longest: usize) -> Vec<u8> {
        let longest = (longest >> self.rng.u8(..8)).max(1);
        let mut bytes = vec![0; self.rng.usize(1..=longest)];
        self.rng.fill(&mut bytes);
        // Half of it compresses, in a stretch of any length.
        if self.rng.bool() {
            let start = self.rng.usize(..bytes.len());
            bytes[start..].iter_mut().for_each(|byte| *byte &= 3);
        }
        bytes
    }

    /// One call. After an error the volume must be as the last operation that succeeded left it.
    pub fn act(&mut self, fs: &Fs) -> Result<()> {
        match (self.rng.u8(..100), self.pick(S_IFREG)) {
            (..32, Some(ino)) => self.write(fs, ino)?,
            (32..40, Some(ino)) => self.copy(fs, ino)?,
            (40..48, Some(ino)) => self.reshape_file(fs, ino)?,
            (48..54, Some(ino)) => self.set_attribute(fs, ino)?,
            (54..60, _) => self.remove(fs)?,
            (60..68, _) => self.rename(fs)?,
            (68..71, Some(ino)) => self.link(fs, ino)?,
            (71..76, _) => self.snapshot(fs)?,
            (76..80, _) => self.open_or_close(fs)?,
            _ if self.model.files.len() < MOST_FILES => self.make(fs)?,
            _ => self.remove(fs)?,
        }
        self.note_moment(fs);
        Ok(())
    }

    fn note_moment(&mut self, fs: &Fs) {
        if let Some((ino, file)) = &mut self.open {
            *file = self.model.files.get(ino).unwrap_or(file).clone();
        }
        if self.moments.back().is_none_or(|(_, last)| *last != self.model) {
            self.moments.push_back((fs.store().runtime().now(), self.model.clone()));
        }
    }

    /// Reads a part of one file.
    pub fn read(&mut self, fs: &Fs) -> Result<()> {
        let named = self.pick(S_IFREG).map(|ino| (ino, self.model.files[&ino].clone()));
        let open = self.open.clone().filter(|_| self.rng.u8(..3) == 0);
        let Some((ino, file)) = open.or(named) else { return Ok(()) };
        let offset = self.rng.usize(..=file.bytes.len());
        let len = self.rng.usize(..LONGEST_FILE);
        let expected = &file.bytes[offset..file.bytes.len().min(offset + len)];
        let read = fs.reader().begin(ino, offset as u64, len)?;
        // As a mount does it, which may take a call for late.
        let found = match read.direct() {
            Some((direct, call)) => {
                call();
                if self.rng.u8(..8) == 0 {
                    direct.abandon();
                    read.finish()
                } else {
                    read.finish_with(direct).or_else(Read::finish)
                }
            }
            None => read.finish(),
        };
        assert!(*found? == *expected, "{ino:?} reads wrong");
        Ok(())
    }

    fn write(&mut self, fs: &Fs, ino: Ino) -> Result<()> {
        let bytes = self.noise(LONGEST_FILE);
        let size = self.model.files[&ino].bytes.len();
        let offset = if self.rng.bool() { size } else { self.rng.usize(..size + 2000) };
        let mut offset = offset.min(LONGEST_FILE - bytes.len());
        let stamp = WriteOptions { times: true, ..WriteOptions::default() };
        let mut rest = &bytes[..];
        // A write of more than a segment is several operations.
        while !rest.is_empty() {
            let len = fs.writer().write_some(ino, offset as u64, rest, stamp)?;
            let contents = &mut self.model.edit(ino).bytes;
            contents.resize(contents.len().max(offset + len), 0);
            contents[offset..][..len].copy_from_slice(&rest[..len]);
            (offset, rest) = (offset + len, &rest[len..]);
            self.note_moment(fs);
        }
        Ok(())
    }

    /// Shares a part of a file: of this one, another, one without a name, or one in a snapshot.
    fn copy(&mut self, fs: &Fs, to: Ino) -> Result<()> {
        let mut sources =
            Vec::from_iter(self.model.files.iter().map(|(&ino, it)| (ino, it.clone())));
        sources.extend(self.open.clone());
        for (name, files) in &self.model.snapshots {
            let base = fs.names().lookup(Ino::SNAPSHOTS, name.as_bytes())?.ino.0 - Ino::ROOT.0;
            sources.extend(files.iter().map(|(ino, file)| (Ino(base + ino.0), file.clone())));
        }
        sources.retain(|(_, file)| file.is(S_IFREG));
        let (from, source) = self.rng.choice(sources).unwrap();
        let size = self.model.files[&to].bytes.len();
        let [start, offset, len] = match self.rng.bool() {
            true => [0, 0, LONGEST_FILE],
            false => {
                [source.bytes.len() + 100, size + 2000, 20_000].map(|end| self.rng.usize(..end))
            }
        };
        let len = len.min(LONGEST_FILE.saturating_sub(offset));
        let bytes = source.bytes.get(start..).unwrap_or_default();
        let bytes = &bytes[..len.min(bytes.len())];
        let copied = fs.writer().copy(
            (from, start as u64),
            (to, offset as u64),
            len as u64,
            WriteOptions::default(),
        )?;
        assert_eq!(copied, bytes.len() as u64);
        if copied > 0 {
            let contents = &mut self.model.edit(to).bytes;
            contents.resize(size.max(offset + bytes.len()), 0);
            contents[offset..][..bytes.len()].copy_from_slice(bytes);
        }
        Ok(())
    }

    /// Truncates, extends, or punches a hole.
    fn reshape_file(&mut self, fs: &Fs, ino: Ino) -> Result<()> {
        let size = self.model.files[&ino].bytes.len();
        let at = self.rng.usize(..size + 500);
        let len = self.rng.usize(1..20_000);
        if self.rng.bool() {
            fs.attributes()
                .change(ino, &Changes { size: Some(at as u64), ..Changes::default() })?;
            self.model.edit(ino).bytes.resize(at, 0);
        } else {
            let hole = Allocate { zero: true, keep_size: true };
            fs.writer().allocate(ino, at as u64, len as u64, hole, WriteOptions::default())?;
            self.model.edit(ino).bytes[at.min(size)..size.min(at + len)].fill(0);
        }
        Ok(())
    }

    fn set_attribute(&mut self, fs: &Fs, ino: Ino) -> Result<()> {
        let name = format!("user.{}", self.rng.u8(..2)).into_bytes();
        let value = self.noise(5000);
        match self.rng.u8(..4) {
            0 => {
                let mode = self.rng.u32(..0o1000);
                fs.attributes().change(ino, &Changes { mode: Some(mode), ..Changes::default() })?;
                self.model.edit(ino).mode = S_IFREG | mode;
            }
            1 => {
                let there = self.model.files[&ino].xattrs.contains_key(&name);
                agree(there, fs.attributes().remove_xattr(ino, &name))?;
                self.model.edit(ino).xattrs.remove(&name);
            }
            _ => {
                fs.attributes().set_xattr(ino, &name, &value, XattrRule::Any, true)?;
                self.model.edit(ino).xattrs.insert(name, value);
            }
        }
        Ok(())
    }

    fn make(&mut self, fs: &Fs) -> Result<()> {
        let (dir, name) = self.path();
        let kind = [S_IFREG, S_IFREG, S_IFREG, S_IFDIR, S_IFLNK][self.rng.usize(..5)];
        let bytes = if kind == S_IFLNK { self.noise(300) } else { Vec::new() };
        let file = NewFile { mode: kind | 0o700, target: &bytes, ..NewFile::default() };
        let free = self.model.find((dir, &name)).is_none();
        if let Some(made) = agree(free, fs.names().make(dir, &name, &file))? {
            assert!(made.ino > self.highest, "{:?} is used again", made.ino);
            self.highest = made.ino;
            let file = File { mode: file.mode, bytes, ..File::default() };
            self.model.files.insert(made.ino, Arc::new(file));
            self.model.set((dir, &name), Some(made.ino));
            fs.names().forget(made.ino, 1)?;
        }
        Ok(())
    }

    fn link(&mut self, fs: &Fs, ino: Ino) -> Result<()> {
        let (dir, name) = self.path();
        if agree(self.model.find((dir, &name)).is_none(), fs.names().link(ino, dir, &name))?
            .is_some()
        {
            self.model.set((dir, &name), Some(ino));
            fs.names().forget(ino, 1)?;
        }
        Ok(())
    }

    fn remove(&mut self, fs: &Fs) -> Result<()> {
        let (dir, name) = self.path();
        let victim = self.model.find((dir, &name)).map(|ino| (ino, &self.model.files[&ino]));
        let directory = victim.is_some_and(|(_, file)| file.is(S_IFDIR));
        let victim = victim.filter(|(_, file)| file.entries.is_empty()).map(|(ino, _)| ino);
        agree(victim.is_some(), fs.names().remove(dir, &name, directory))?;
        if let Some(ino) = victim {
            self.model.set((dir, &name), None);
            self.model.collect(ino);
        }
        Ok(())
    }

    fn rename(&mut self, fs: &Fs) -> Result<()> {
        let from = self.path();
        let to = self.path();
        let from = (from.0, &from.1[..]);
        let to = (to.0, &to.1[..]);
        let rules = [RenameRule::Replace, RenameRule::NoReplace, RenameRule::Exchange];
        let rule = rules[self.rng.usize(..3)];
        let mut after = self.model.clone();
        agree(after.rename(from, to, rule).is_some(), fs.names().rename(from, to, rule, None))?;
        self.model = after;
        Ok(())
    }

    fn snapshot(&mut self, fs: &Fs) -> Result<()> {
        let name = format!("kept {}", self.rng.u8(..2));
        match self.model.snapshots.get(&name) {
            None => {
                fs.snapshots().create(&name)?;
                self.model.snapshots.insert(name, Arc::new(self.model.files.clone()));
            }
            Some(files) if self.rng.u8(..4) == 0 => {
                fs.snapshots().restore(&name, false)?;
                (self.model.files, self.open) = ((**files).clone(), None);
            }
            Some(_) => {
                fs.snapshots().delete(std::slice::from_ref(&name))?;
                self.model.snapshots.remove(&name);
            }
        }
        Ok(())
    }

    fn open_or_close(&mut self, fs: &Fs) -> Result<()> {
        if let Some((ino, _)) = self.open.take() {
            return fs.names().forget(ino, 1);
        }
        let (dir, name) = self.path();
        let found = self.model.find((dir, &name));
        assert_eq!(fs.names().lookup(dir, &name).ok().map(|attr| attr.ino), found);
        match found.map(|ino| (ino, self.model.files[&ino].clone())) {
            Some((ino, file)) if !file.is(S_IFREG) => fs.names().forget(ino, 1)?,
            file => self.open = file,
        }
        Ok(())
    }
}
