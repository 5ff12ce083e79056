//! Finding all that the sources have.

use std::collections::{HashMap, HashSet};
use std::ffi::{CString, OsStr};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{AtFlags, Dir, statat};

use super::parallel::in_parallel;
use super::source::{Source, Stamp, split};
use crate::control::volume::is_node;
use crate::fs::{Facts, join};

/// A path in the source at that index.
pub type Name = (usize, Vec<u8>);

/// Anything but a directory.
pub struct Entry {
    pub names: Vec<Name>,
    pub stamp: Stamp,
    /// The bytes that it takes on its disk.
    pub allocated: u64,
    /// Whether a snapshot or a copy would keep them taken.
    pub is_shared: bool,
    /// Whether the pool has one of its paths, and whether an earlier source does.
    pub is_in_pool: bool,
    pub is_shadowed: bool,
}

impl Entry {
    /// The most that it takes in the pool.
    pub fn bytes(&self) -> u64 {
        if self.stamp.is(libc::S_IFREG) { self.stamp.size.min(self.allocated.max(4096)) } else { 0 }
    }

    /// What it adds to the pool.
    pub fn new_bytes(&self) -> u64 {
        if self.is_in_pool || self.is_shadowed { 0 } else { self.bytes() }
    }

    pub fn has_other_names(&self) -> bool {
        self.stamp.links != self.names.len() as u64
    }

    /// The room that deleting it gives.
    pub fn frees(&self) -> u64 {
        if self.has_other_names() || self.is_shared { 0 } else { self.allocated }
    }
}

#[derive(Default)]
pub struct Found {
    /// Each before those inside it.
    pub directories: Vec<(Name, Stamp, Facts)>,
    pub entries: Vec<Entry>,
    pub skipped: Vec<(Name, String)>,
}

/// What stays out.
pub struct Filter {
    pub globs: Vec<CString>,
    /// The volume's own directories, and the devices of its mounts.
    pub own: HashSet<(u64, u64)>,
    pub mounts: HashSet<u64>,
    /// The files without which it could not be opened: its secrets, and the links that lead to them and to the nodes.
    pub needed: HashSet<(u64, u64)>,
    pub moves: bool,
}

impl Filter {
    /// As in rsync, a pattern with no slash is for a name, one that starts with a slash is from the top, and
    /// one that ends in a slash is for directories.
    fn excludes(&self, path: &[u8], is_dir: bool) -> bool {
        let matches = |pattern: &[u8], text: &[u8]| {
            let (Ok(pattern), Ok(text)) = (CString::new(pattern), CString::new(text)) else {
                return false;
            };
            // SAFETY: both strings end in NUL.
            unsafe { libc::fnmatch(pattern.as_ptr(), text.as_ptr(), libc::FNM_PATHNAME) == 0 }
        };
        self.globs.iter().map(CString::as_bytes).any(|glob| {
            let pattern = glob.strip_suffix(b"/").filter(|_| is_dir).unwrap_or(glob);
            let slashes = path.iter().enumerate().filter(|(_, byte)| **byte == b'/');
            let mut tails =
                [0].into_iter().chain(slashes.map(|(at, _)| at + 1)).map(|at| &path[at..]);
            match pattern.strip_prefix(b"/") {
                Some(anchored) => matches(anchored, path),
                None => tails.any(|tail| matches(pattern, tail)),
            }
        })
    }
}

fn is_dots(name: &[u8]) -> bool {
    matches!(name, b"." | b"..")
}

impl Found {
    /// Returns the directories inside.
    fn list(
        &mut self,
        (index, source): (usize, &Source),
        path: &[u8],
        filter: &Filter,
    ) -> io::Result<Vec<Vec<u8>>> {
        let dir = source.directory(path)?;
        if filter.own.contains(&dir.stamp.id) || filter.mounts.contains(&dir.stamp.id.0) {
            return Ok(Vec::new());
        } else if is_node(Path::new(OsStr::from_bytes(&source.show(path)))) {
            return Err(io::Error::other("it is a node of a gfrfs volume"));
        }
        let names = Dir::read_from(&dir.file)?
            .map(|it| it.map(|it| (it.ino(), it.file_name().to_bytes().to_vec())));
        let mut names = names.collect::<Result<Vec<_>, _>>()?;
        // An empty one belongs to the disk's filesystem.
        if path == b"lost+found" && names.iter().all(|(_, name)| is_dots(name)) {
            return Ok(Vec::new());
        }
        // A hard disk has its inodes in this order.
        names.sort_unstable();
        self.directories.push(((index, path.into()), dir.stamp, dir.facts()?));
        let mut inside = Vec::new();
        for (_, name) in names.iter().filter(|(_, name)| !is_dots(name)) {
            let path = join(path, name);
            match statat(&dir.file, &name[..], AtFlags::SYMLINK_NOFOLLOW)
                .map(|it| (Stamp::of(&it), it.st_blocks as u64 * 512))
            {
                found if filter.excludes(&path, found.is_ok_and(|it| it.0.is(libc::S_IFDIR))) => {}
                Err(error) => self.skipped.push(((index, path), error.to_string())),
                Ok((stamp, _)) if stamp.is(libc::S_IFDIR) => inside.push(path),
                Ok((stamp, _)) if filter.needed.contains(&stamp.id) => {
                    self.skipped
                        .push(((index, path), "the volume cannot be opened without it".into()));
                }
                Ok((stamp, allocated)) => {
                    let is_shared = filter.moves && source.is_shared(&path, stamp);
                    let names = vec![(index, path)];
                    self.entries.push(Entry {
                        names,
                        stamp,
                        allocated,
                        is_shared,
                        is_in_pool: false,
                        is_shadowed: false,
                    });
                }
            }
        }
        Ok(inside)
    }

    fn of_source(source: (usize, &Source), filter: &Filter) -> Found {
        let (mut found, mut waiting) = (Found::default(), vec![Vec::new()]);
        while let Some(path) = waiting.pop() {
            match found.list(source, &path, filter) {
                Ok(inside) => waiting.extend(inside.into_iter().rev()),
                Err(error) => found.skipped.push(((source.0, path), error.to_string())),
            }
        }
        found
    }

    /// Reads the sources side by side. The names of one file make one entry.
    pub fn scan(sources: &[Source], filter: &Filter) -> anyhow::Result<Found> {
        let each = in_parallel(sources.iter().enumerate().collect(), &mut || {}, |source| {
            Ok(Found::of_source(source, filter))
        })?;
        let (mut all, mut linked, mut taken) = (Found::default(), HashMap::new(), HashSet::new());
        for found in each {
            all.directories.extend(found.directories);
            all.skipped.extend(found.skipped);
            for mut entry in found.entries {
                entry.is_shadowed = sources.len() > 1 && !taken.insert(entry.names[0].1.clone());
                let count = all.entries.len();
                let at = if entry.stamp.links > 1 {
                    *linked.entry(entry.stamp.id).or_insert(count)
                } else {
                    count
                };
                match all.entries.get_mut(at) {
                    Some(first) => {
                        first.is_shadowed |= entry.is_shadowed;
                        first.names.append(&mut entry.names);
                    }
                    None => all.entries.push(entry),
                }
            }
        }
        Ok(all)
    }
}

/// Whether `path` lies in any of `dirs`.
pub fn is_within(mut path: &[u8], dirs: &HashSet<Vec<u8>>) -> bool {
    while !path.is_empty() && !dirs.is_empty() {
        path = split(path).0;
        if dirs.contains(path) {
            return true;
        }
    }
    false
}
