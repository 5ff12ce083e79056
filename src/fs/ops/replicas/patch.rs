//! Applying a stranger's patches to a tree. Pure.

use crate::fs::error::Result;
use crate::fs::ops::attributes::{MAX_XATTR, check_xattr_name};
use crate::fs::ops::limits::MAX_FILE_SIZE;
use crate::fs::ops::names::{MAX_TARGET, check_name};
use crate::fs::state::{INODE_BITS, SNAPSHOTS};
use crate::tree::{Counters, Entry, Extent, FileKind, Files, Flags, Ino, Inode, Malformed, Patch};

const BAD: Malformed = Malformed("patch");
const KNOWN_FLAGS: u32 = Flags::PROTECTED.0 | Flags::NO_DUMP.0;

fn require(holds: bool) -> Result<()> {
    if holds { Ok(()) } else { Err(BAD.into()) }
}

/// Keeps this volume from giving `number` out. A sender may use up only the lower half of the `all` that there are.
fn reserve(counter: &mut u64, number: u64, all: u64) -> Result<()> {
    require(number < (all / 2).max(*counter))?;
    *counter = (*counter).max(number + 1);
    Ok(())
}

fn reserve_inode(counters: &mut Counters, ino: Ino) -> Result<()> {
    require(ino == Ino::ROOT || ino >= Ino::FIRST)?;
    reserve(&mut counters.inode, ino.0, 1 << INODE_BITS)
}

fn regular(files: &Files, ino: Ino) -> Result<Inode> {
    Ok(files.inode(ino)?.filter(|it| it.kind() == FileKind::File).ok_or(BAD)?)
}

/// Makes `extent` a part of a file.
pub fn lay(files: &mut Files, ino: Ino, extent: Extent) -> Result<()> {
    let inode = regular(files, ino)?;
    require(extent.len > 0 && extent.offset.saturating_add(extent.len) <= inode.size)?;
    let replaced = files.write_extent(ino, extent)?;
    let allocated = inode.allocated.saturating_add(extent.len).saturating_sub(replaced);
    files.set_inode(ino, &Inode { allocated, ..inode });
    Ok(())
}

fn set_entry(files: &mut Files, dir: Ino, name: &[u8], new: Option<(Ino, u64)>) -> Result<()> {
    if let Some(old) = files.entry(dir, name)? {
        files.remove_entry(dir, old);
    }
    let Some((ino, cookie)) = new else { return Ok(()) };
    // Two volumes may have given one cookie to two names. The patch of the other is yet to come.
    let next = files.entries(dir, cookie - 1).next().transpose()?.filter(|it| it.cookie == cookie);
    if let Some((name, ino)) = next.map(|it| (it.name.to_vec(), it.ino)) {
        files.remove_entry(dir, Entry { name: &name, ino, cookie });
    }
    files.add_entry(dir, Entry { name, ino, cookie });
    Ok(())
}

/// Any patch but one that adds data. What they leave is checked as a whole, at the end.
pub fn apply(files: &mut Files, counters: &mut Counters, ino: Ino, patch: &Patch) -> Result<()> {
    reserve_inode(counters, ino)?;
    match *patch {
        Patch::Inode(ref inode, born, flags) => {
            let mut times = [inode.atime, inode.mtime, inode.ctime].into_iter().chain(born);
            require(times.all(|time| time.is_valid()) && flags.0 & !KNOWN_FLAGS == 0)?;
            require(inode.links > 0 && inode.size <= MAX_FILE_SIZE && inode.mode <= 0xffff)?;
            require(inode.kind() != FileKind::File || inode.mode & libc::S_IFMT == libc::S_IFREG)?;
            let allocated = files.inode(ino)?.map_or(0, |it| it.allocated);
            files.set_inode(ino, &Inode { allocated, born, flags, ..inode.clone() });
        }
        Patch::Remove => files.remove_contents(ino),
        Patch::Target(Some(target)) => {
            require((1..=MAX_TARGET).contains(&target.len()) && !target.contains(&0))?;
            files.set_target(ino, target);
        }
        Patch::Target(None) => files.remove_target(ino),
        Patch::Xattr(name, value) => {
            require(check_xattr_name(name).is_ok() && !name.contains(&0))?;
            require(value.is_none_or(|it| it.len() <= MAX_XATTR) && files.inode(ino)?.is_some())?;
            match value {
                Some(value) => files.set_xattr(ino, name, value),
                None => drop(files.remove_xattr(ino, name)),
            }
        }
        Patch::Entry(name, new) => {
            require(check_name(name).is_ok() && (ino, &**name) != (Ino::ROOT, SNAPSHOTS))?;
            if let Some((named, cookie)) = new {
                // Cookies 1 and 2 are the positions after `.` and `..`.
                require(named != Ino::ROOT && cookie > 2)?;
                reserve_inode(counters, named)?;
                reserve(&mut counters.cookie, cookie, 1 << 61)?;
            }
            set_entry(files, ino, name, new)?;
        }
        Patch::Hole(ref range) => {
            // The number may have passed to a file of another kind.
            let inode = files.inode(ino)?.filter(|_| range.start < range.end).ok_or(BAD)?;
            let allocated = inode.allocated.saturating_sub(files.punch(ino, range.clone())?);
            files.set_inode(ino, &Inode { allocated, ..inode });
        }
        Patch::Share(..) | Patch::Data(..) => return Err(BAD.into()),
    }
    Ok(())
}

/// Builds a tree of `items`, with made-up addresses, and says whether a receiver would accept it.
#[cfg(any(test, fuzzing))]
pub fn try_items(items: &[crate::tree::Item]) -> bool {
    let (mut files, mut counters) = (Files::default(), Counters { inode: 3, cookie: 3, tree: 1 });
    let step = |item: &crate::tree::Item| match item.patch {
        Patch::Data(offset, bytes) => {
            lay(&mut files, item.ino, Extent { offset, len: bytes.len() as u64, address: 0 })
        }
        ref patch => apply(&mut files, &mut counters, item.ino, patch),
    };
    items.iter().try_for_each(step).is_ok() && files.check_since(&Files::default()).is_ok()
}

#[cfg(test)]
mod tests {
    use serde_bytes::Bytes;

    use super::*;

    fn directory(parent: Option<u64>) -> Patch<'static> {
        let inode = Inode::new(libc::S_IFDIR | 0o755, 0, 0, Default::default());
        Patch::Inode(Inode { parent: parent.map(Ino), ..inode }, None, Flags::default())
    }

    fn entry(name: &'static str, to: Option<(u64, u64)>) -> Patch<'static> {
        Patch::Entry(Bytes::new(name.as_bytes()), to.map(|(ino, cookie)| (Ino(ino), cookie)))
    }

    /// Whether `patches` are accepted for a tree with the directories `a` and `a/b`.
    fn is_accepted(patches: &[(u64, Patch)]) -> bool {
        let (mut files, mut counters) =
            (Files::default(), Counters { inode: 3, cookie: 3, tree: 1 });
        let inodes = [(1, directory(None)), (3, directory(Some(1))), (4, directory(Some(3)))];
        for (ino, patch) in
            inodes.into_iter().chain([(1, entry("a", Some((3, 3)))), (3, entry("b", Some((4, 4))))])
        {
            apply(&mut files, &mut counters, Ino(ino), &patch).unwrap();
        }
        let before = files.clone();
        patches
            .iter()
            .all(|(ino, patch)| apply(&mut files, &mut counters, Ino(*ino), patch).is_ok())
            && files.check_since(&before).is_ok()
    }

    #[test]
    fn patches_that_would_leave_no_sound_tree_are_refused() {
        assert!(is_accepted(&[(1, entry("a", None)), (1, entry("z", Some((3, 9))))]));
        assert!(is_accepted(&[(3, entry("b", None)), (4, Patch::Remove)]));
        let circle =
            [(1, entry("a", None)), (3, directory(Some(4))), (4, entry("a", Some((3, 9))))];
        assert!(!is_accepted(&circle));
        for patch in [
            entry("a", None),
            entry("twice", Some((3, 9))),
            entry("nothing", Some((7, 9))),
            entry("..", Some((4, 9))),
        ] {
            assert!(!is_accepted(&[(1, patch.clone())]), "{patch:?}");
        }
        assert!(!is_accepted(&[(4, Patch::Remove)]));
        assert!(!is_accepted(&[(1 << 39, directory(Some(1)))]));
    }
}
