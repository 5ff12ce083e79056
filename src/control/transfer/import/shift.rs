//! Moving a file from one source to another, to give a full disk's node its first room.
//!
//! The copy has no name until it is whole and on disk. After a crash both sources may have the file, and
//! the next run takes them for one.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, PermissionsExt, fchown};

use rustix::fs::{self as sys, AtFlags, Mode, OFlags, Timespec, Timestamps, XattrFlags};
use rustix::io::Errno;

use super::scan::Entry;
use super::source::{CHANGED, Opened, Source, Stamp, split};
use crate::fs::Facts;

fn stamp_with(file: &File, facts: &Facts) -> io::Result<()> {
    fchown(file, Some(facts.uid), Some(facts.gid))?;
    file.set_permissions(Permissions::from_mode(facts.mode))?;
    for (name, value) in &facts.xattrs {
        sys::fsetxattr(file, &name[..], value, XattrFlags::empty())?;
    }
    let time = Timespec { tv_sec: facts.mtime.seconds, tv_nsec: facts.mtime.nanos.into() };
    sys::futimens(file, &Timestamps { last_access: time, last_modification: time })?;
    file.sync_all()
}

/// The directory `path` in `to`. What is missing is made as it is in `from`, and added to `made`.
fn directory(
    from: &Source,
    to: &Source,
    path: &[u8],
    made: &mut Vec<(Vec<u8>, Stamp)>,
) -> io::Result<Opened> {
    match to.directory(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound && !path.is_empty() => {}
        found => return found,
    }
    let (above, name) = split(path);
    let above = directory(from, to, above, made)?;
    sys::mkdirat(&above.file, name, Mode::RWXU)?;
    let dir = to.directory(path)?;
    made.push((path.into(), dir.stamp));
    stamp_with(&dir.file, &from.directory(path)?.facts()?)?;
    above.file.sync_all().map(|()| dir)
}

fn is_same(original: &Opened, copy: &File) -> io::Result<bool> {
    let mut at = 0;
    while let Some((offset, bytes)) = original.piece(at)? {
        let mut copied = vec![0; bytes.len()];
        copy.read_exact_at(&mut copied, offset)?;
        if copied != bytes {
            return Ok(false);
        }
        at = offset + bytes.len() as u64;
    }
    Ok(true)
}

/// `entry` is a regular file with one name. Returns its stamp in `to`.
pub fn shift(
    entry: &Entry,
    from: &Source,
    to: &Source,
    made: &mut Vec<(Vec<u8>, Stamp)>,
) -> io::Result<Stamp> {
    let path = &entry.names[0].1;
    let original = from.file(path, entry.stamp)?;
    original.check_no_writers()?;
    let (facts, dir) = (original.facts()?, directory(from, to, split(path).0, made)?);
    let file = File::from(sys::openat(
        &dir.file,
        ".",
        OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC,
        Mode::RUSR | Mode::WUSR,
    )?);
    // The directory may have handed an ACL down.
    match sys::fremovexattr(&file, "system.posix_acl_access") {
        Ok(()) | Err(Errno::NODATA | Errno::NOTSUP) => file.set_len(facts.size)?,
        Err(error) => return Err(error.into()),
    }
    let mut at = 0;
    while let Some((offset, bytes)) = original.piece(at)? {
        file.write_all_at(&bytes, offset)?;
        at = offset + bytes.len() as u64;
    }
    stamp_with(&file, &facts)?;
    sys::fadvise(&file, 0, None, sys::Advice::DontNeed)?;
    let copy = Opened { stamp: Stamp::of(&sys::fstat(&file)?), file };
    original.exclude_writers().and_then(|()| original.check_unchanged())?;
    if copy.facts()? != facts || !is_same(&original, &copy.file)? {
        return Err(io::Error::other(CHANGED));
    }
    sys::linkat(sys::CWD, copy.by_path(), &dir.file, split(path).1, AtFlags::SYMLINK_FOLLOW)?;
    copy.file.sync_all().and_then(|()| dir.file.sync_all())?;
    original.check_unchanged()?;
    from.remove(path, entry.stamp.id, AtFlags::empty())?;
    Ok(Stamp::of(&sys::fstat(&copy.file)?))
}
