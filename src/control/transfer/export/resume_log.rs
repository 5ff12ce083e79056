//! What unfinished exports have put in a destination, so that the next one can tell it from other
//! people's files. It is a file there, which the export that finishes deletes.
//!
//! An entry is a mark, a space, a path and a zero byte.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use rustix::fs::{self, AtFlags, FlockOperation, Mode, OFlags};
use rustix::io::Errno;

use crate::node::VolumeId;
use crate::node::block::checksum;
use crate::tree::Time;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Mark {
    /// Nothing was at the path, and the export is about to make it.
    Begun,
    /// The same for the `.partial` beside the path.
    Partial,
    /// The file whose ctime this is has been saved, with all its attributes.
    Saved(i64, u32),
}

impl Mark {
    pub fn saved(ctime: Time) -> Mark {
        Mark::Saved(ctime.seconds, ctime.nanos)
    }

    fn text(self) -> String {
        match self {
            Mark::Begun => "begun".into(),
            Mark::Partial => "partial".into(),
            Mark::Saved(seconds, nanos) => format!("{seconds}.{nanos}"),
        }
    }

    fn parse(text: &str) -> Option<Mark> {
        match text {
            "begun" => Some(Mark::Begun),
            "partial" => Some(Mark::Partial),
            _ => {
                let (seconds, nanos) = text.split_once('.')?;
                Some(Mark::Saved(seconds.parse().ok()?, nanos.parse().ok()?))
            }
        }
    }
}

fn parse(entry: &[u8]) -> Option<(Mark, PathBuf)> {
    let space = entry.iter().position(|&byte| byte == b' ')?;
    let mark = Mark::parse(str::from_utf8(&entry[..space]).ok()?)?;
    Some((mark, OsStr::from_bytes(&entry[space + 1..]).into()))
}

pub struct ResumeLog {
    file: File,
    name: String,
    /// The end of the last whole entry.
    len: u64,
    earlier: HashSet<(Mark, PathBuf)>,
}

impl ResumeLog {
    pub fn open(root: &File, volume: VolumeId) -> Result<ResumeLog> {
        let name = format!(".gfrfs-export-{:016x}", volume.0 as u64);
        let flags = OFlags::RDWR | OFlags::CREATE | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let mut file = File::from(fs::openat(root, &name, flags, Mode::RUSR | Mode::WUSR)?);
        match fs::flock(&file, FlockOperation::NonBlockingLockExclusive) {
            Err(Errno::WOULDBLOCK) => bail!("another export is writing there; wait for it"),
            // Some shares have no locks. Even two exports at once overwrite no saved file.
            Ok(()) | Err(Errno::NOLCK | Errno::OPNOTSUPP) => {}
            Err(errno) => return Err(errno.into()),
        }
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes)?;
        bytes.truncate(bytes.iter().rposition(|&byte| byte == 0).map_or(0, |last| last + 1));
        let earlier = bytes.split(|&byte| byte == 0).filter_map(parse).collect();
        Ok(ResumeLog { file, name, len: bytes.len() as u64, earlier })
    }

    pub fn add(&mut self, mark: Mark, path: &Path) -> Result<()> {
        let entry = [mark.text().as_bytes(), b" ", path.as_os_str().as_bytes(), b"\0"].concat();
        self.file.write_all_at(&entry, self.len)?;
        self.len += entry.len() as u64;
        Ok(())
    }

    pub fn sync(&self) -> Result<()> {
        Ok(self.file.sync_data()?)
    }

    /// Whether an earlier export made this entry.
    pub fn had(&self, mark: Mark, path: &Path) -> bool {
        self.earlier.contains(&(mark, path.into()))
    }

    /// The paths to which earlier exports gave `mark`, in order.
    pub fn earlier(&self, mark: Mark) -> Vec<PathBuf> {
        let marked = self.earlier.iter().filter(|(found, _)| *found == mark);
        let mut paths: Vec<PathBuf> = marked.map(|(_, path)| path.clone()).collect();
        paths.sort();
        paths
    }

    /// The name under which the file `name` is written, until it is whole.
    pub fn temporary_name(&self, name: &[u8]) -> Vec<u8> {
        format!("{}-{:016x}", self.name, checksum(0, name)).into_bytes()
    }

    pub fn delete(self, root: &File) -> Result<()> {
        // FUSE and NFS would keep a file that is open under another name.
        drop(self.file);
        fs::unlinkat(root, &self.name, AtFlags::empty())
            .with_context(|| format!("cannot delete {}", self.name))
    }
}
