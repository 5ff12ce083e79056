//! The disks of a plan, given by their sizes or by directories on them.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::cli::args::{Usage, size};
use crate::node::{Directory, Disk, Node};

#[derive(Clone)]
pub enum DiskArg {
    Size(u64),
    Directory(PathBuf),
}

/// A size, or else a directory that exists.
pub fn disk_arg(text: &str) -> Result<DiskArg, String> {
    match size(text) {
        Ok(bytes) => Ok(DiskArg::Size(bytes)),
        Err(_) if Path::new(text).is_dir() => Ok(DiskArg::Directory(text.into())),
        Err(why) => Err(format!("{why}; nor is it a directory")),
    }
}

fn disk_under(dir: &Path) -> Result<Disk> {
    if !dir.is_dir() {
        return Err(Usage(format!("{dir:?} is not a directory; give sizes with --sizes")).into());
    }
    let unknown = || format!("cannot find the size of the filesystem of {dir:?}");
    let probe = Directory::new(std::path::absolute(dir)?).probe().with_context(unknown)?;
    probe.disk.with_context(unknown)
}

/// A directory stands for its whole filesystem, which several divide.
pub fn sizes_of(args: &[DiskArg]) -> Result<Vec<u64>> {
    let measure = |arg: &DiskArg| match arg {
        DiskArg::Size(bytes) => Ok((*bytes, None)),
        DiskArg::Directory(dir) => disk_under(dir).map(|disk| (disk.total, Some(disk.id))),
    };
    let disks = args.iter().map(measure).collect::<Result<Vec<_>>>()?;
    let sharers = |id: &Option<String>| {
        disks.iter().filter(|(_, other)| id.is_some() && other == id).count().max(1) as u64
    };
    if disks.iter().any(|(_, id)| sharers(id) > 1) {
        log::warn!(
            "some directories share a filesystem, so they divide its size and fail together"
        );
    }
    Ok(disks.iter().map(|(bytes, id)| bytes / sharers(id)).collect())
}
