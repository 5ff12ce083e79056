//! The map of files. A key is an inode number, a [`Part`], and what tells entries of that part apart.
//!
//! A directory keeps each entry twice: by name for lookups, and by cookie for listings. Cookies
//! only grow, so a listing keeps its place while entries come and go, and runs in the order that
//! the files were written, which is the order of their data. The file that an entry names points back
//! at it, unless the entry is of format 1.

use super::catalog::TreeId;
use super::log::{Logged, MOST_DELETES, Op};
use super::map::Map;
use super::{Ino, Inode, Malformed, Result, decode, encode};

#[derive(Clone, Copy)]
pub(super) enum Part {
    Inode = 0,
    Target = 1,
    Xattr = 2,
    Extent = 3,
    Name = 4,
    Listing = 5,
    /// Under inode 0: inodes that have no name left but may still be open.
    Orphan = 6,
    /// Under inode 0: there as long as no file has ever had an SELinux label.
    Unlabelled = 7,
    /// The directory and cookie of one of the inode's names.
    Link = 8,
    /// Under inode 0: the id of the last snapshot that a schedule has taken in format 2.
    Scheduled = 9,
}

pub const LABEL: &[u8] = b"security.selinux";

const LONGEST_LOG: usize = 256 << 10;

/// The length of the inode number and the part.
pub(super) const PREFIX: usize = 9;

pub(super) fn key(ino: Ino, part: Part, rest: &[u8]) -> Vec<u8> {
    [&ino.0.to_be_bytes()[..], &[part as u8], rest].concat()
}

/// The inode number and the rest of a key, if it is one of `part`.
pub(super) fn split_key(key: &[u8], part: Part) -> Option<(Ino, &[u8])> {
    let (ino, rest) = key.split_first_chunk()?;
    Some((Ino(u64::from_be_bytes(*ino)), rest.strip_prefix(&[part as u8])?))
}

pub(super) fn number(bytes: &[u8]) -> Result<u64> {
    bytes.try_into().map(u64::from_be_bytes).map_err(|_| Malformed("key"))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Entry<'a> {
    pub name: &'a [u8],
    pub ino: Ino,
    pub cookie: u64,
}

fn link_key(dir: Ino, entry: Entry) -> Vec<u8> {
    key(entry.ino, Part::Link, &encode(&(dir, entry.cookie)))
}

/// What the entry with this key and value adds to the usage.
fn charge(key: &[u8], value: Option<&[u8]>) -> u64 {
    let inode = value.filter(|_| split_key(key, Part::Inode).is_some()).map(Inode::decode);
    // Whoever reads a malformed inode gets the error.
    inode.and_then(Result::ok).map_or(0, |inode| inode.used())
}

/// The map, and the sum of [`Inode::used`] in it.
#[derive(Clone, Default)]
pub struct Files(pub(super) Logged, u64);

impl Files {
    pub(super) fn of(map: Map, used: u64) -> Files {
        Files(Logged { map, ..Logged::default() }, used)
    }

    /// The files in `map`. Counting what they use reads only the pages that these do not share.
    pub(super) fn counted(&self, map: Map) -> Files {
        let count = |used: u64, (key, old, new)| {
            used.wrapping_sub(charge(key, old)).wrapping_add(charge(key, new))
        };
        let used = self.0.map.diff(&map).fold(self.1, count);
        Files::of(map, used)
    }

    /// Gives an empty tree its top directory.
    pub fn begin(&mut self, root: &Inode) {
        self.0.put(&key(Ino(0), Part::Unlabelled, &[]), &[]);
        self.set_inode(Ino::ROOT, root);
    }

    /// The bytes that `du` would count.
    pub fn used(&self) -> u64 {
        self.1
    }

    /// Whether the two are one version. Equal ones that were made apart are not.
    pub fn is_same(&self, other: &Files) -> bool {
        std::sync::Arc::ptr_eq(&self.0.map.root, &other.0.map.root)
    }

    /// To be called before `key` is changed to what counts as `used` bytes.
    fn recount(&mut self, key: &[u8], used: u64) {
        if split_key(key, Part::Inode).is_some() {
            self.1 = self.1.wrapping_sub(charge(key, self.0.map.get(key))).wrapping_add(used);
        }
    }

    /// Repeats a stored put or delete.
    pub(super) fn apply(&mut self, op: &Op) -> Result<()> {
        match *op {
            Op::Put(key, value) => self.recount(key, charge(key, Some(value))),
            Op::Delete(key) => self.recount(key, 0),
            _ => {}
        }
        self.0.apply(op)
    }

    /// Drops the log if it is long, so that only a checkpoint can store what has been done.
    pub fn bound_log(&mut self) {
        if self.0.log.len() > LONGEST_LOG {
            self.0.log.clear();
            self.0.has_unlogged = true;
        }
    }

    pub fn inode(&self, ino: Ino) -> Result<Option<Inode>> {
        self.0.map.get(&key(ino, Part::Inode, &[])).map(Inode::decode).transpose()
    }

    pub fn set_inode(&mut self, ino: Ino, inode: &Inode) {
        let key = key(ino, Part::Inode, &[]);
        self.recount(&key, inode.used());
        self.0.put(&key, &inode.encode());
    }

    /// Removes an inode and all its parts.
    pub fn remove_inode(&mut self, ino: Ino) {
        self.remove_parts(ino, |_| true);
    }

    /// The same, but for its entries and those that lead to it.
    pub fn remove_contents(&mut self, ino: Ino) {
        self.remove_parts(ino, |part| part <= Part::Extent as u8);
    }

    fn remove_parts(&mut self, ino: Ino, goes: impl Fn(u8) -> bool) {
        if self.extents(ino, 0).nth(MOST_DELETES).is_some() {
            let [first, last] = [0, u64::MAX].map(|end| key(ino, Part::Extent, &end.to_be_bytes()));
            self.0.delete_range(&first, &last);
        }
        self.recount(&key(ino, Part::Inode, &[]), 0);
        let prefix = ino.0.to_be_bytes();
        let keys: Vec<_> = self
            .0
            .map
            .within(prefix, prefix.len())
            .take_while(|(rest, _)| rest.first().is_none_or(|&part| goes(part)))
            .map(|(rest, _)| [&prefix, rest].concat())
            .collect();
        keys.iter().for_each(|key| self.0.delete(key));
        let orphan = key(Ino(0), Part::Orphan, &prefix);
        if self.0.map.get(&orphan).is_some() {
            self.0.delete(&orphan);
        }
    }

    /// About the bytes that an inode and all its parts take in pages.
    pub fn weight(&self, ino: Ino) -> u64 {
        let parts = self.0.map.within(ino.0.to_be_bytes(), size_of::<Ino>());
        parts.map(|(rest, value)| (PREFIX + rest.len() + value.len()) as u64).sum()
    }

    pub fn set_orphan(&mut self, ino: Ino, orphan: bool) {
        let key = key(Ino(0), Part::Orphan, &ino.0.to_be_bytes());
        if orphan { self.0.put(&key, &[]) } else { self.0.delete(&key) }
    }

    pub fn orphans(&self) -> Result<Vec<Ino>> {
        self.0
            .map
            .within(key(Ino(0), Part::Orphan, &[]), PREFIX)
            .map(|(ino, _)| number(ino).map(Ino))
            .collect()
    }

    /// A copy without the files that were open and had no name.
    pub fn without_orphans(&self) -> Result<Files> {
        let mut files = self.clone();
        self.orphans()?.into_iter().for_each(|ino| files.remove_inode(ino));
        Ok(files)
    }

    pub fn remove_target(&mut self, ino: Ino) {
        self.0.delete(&key(ino, Part::Target, &[]));
    }

    pub fn target(&self, ino: Ino) -> Option<&[u8]> {
        self.0.map.get(&key(ino, Part::Target, &[]))
    }

    pub fn set_target(&mut self, ino: Ino, target: &[u8]) {
        self.0.put(&key(ino, Part::Target, &[]), target);
    }

    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Option<&[u8]> {
        self.0.map.get(&key(ino, Part::Xattr, name))
    }

    pub fn xattrs(&self, ino: Ino) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.0.map.within(key(ino, Part::Xattr, &[]), PREFIX)
    }

    pub fn set_xattr(&mut self, ino: Ino, name: &[u8], value: &[u8]) {
        if name == LABEL {
            self.note_label();
        }
        self.0.put(&key(ino, Part::Xattr, name), value);
    }

    pub fn note_label(&mut self) {
        if self.is_unlabelled() {
            self.0.delete(&key(Ino(0), Part::Unlabelled, &[]));
        }
    }

    /// Whether it is sure that no file has a [`LABEL`].
    pub fn is_unlabelled(&self) -> bool {
        self.0.map.get(&key(Ino(0), Part::Unlabelled, &[])).is_some()
    }

    /// Says whether there was one.
    pub fn remove_xattr(&mut self, ino: Ino, name: &[u8]) -> bool {
        let found = self.xattr(ino, name).is_some();
        if found {
            self.0.delete(&key(ino, Part::Xattr, name));
        }
        found
    }

    pub fn entry<'a>(&self, dir: Ino, name: &'a [u8]) -> Result<Option<Entry<'a>>> {
        let Some(value) = self.0.map.get(&key(dir, Part::Name, name)) else { return Ok(None) };
        decode(value, "directory entry").map(|(ino, cookie)| Some(Entry { name, ino, cookie }))
    }

    /// The entries whose cookie is above `after`.
    pub fn entries(&self, dir: Ino, after: u64) -> impl Iterator<Item = Result<Entry<'_>>> {
        let from = key(dir, Part::Listing, &after.saturating_add(1).to_be_bytes());
        self.0.map.within(from, PREFIX).map(|(cookie, value)| {
            let (ino, name) = decode(value, "directory entry")?;
            Ok(Entry { name, ino, cookie: number(cookie)? })
        })
    }

    /// Every entry of every directory, each with that directory.
    pub fn all_entries(&self) -> impl Iterator<Item = Result<(Ino, Entry<'_>)>> {
        let entries = self.0.map.from(&[]);
        let names = entries.filter_map(|(key, value)| Some((split_key(key, Part::Name)?, value)));
        names.map(|((dir, name), value)| {
            let (ino, cookie) = decode(value, "directory entry")?;
            Ok((dir, Entry { name, ino, cookie }))
        })
    }

    /// The entries that point back from `ino`, each with its directory.
    pub fn links(&self, ino: Ino) -> impl Iterator<Item = Result<(Ino, Entry<'_>)>> {
        const BAD: Malformed = Malformed("link");
        self.0.map.within(key(ino, Part::Link, &[]), PREFIX).map(move |(link, _)| {
            let (dir, cookie): (Ino, u64) = decode(link, "link")?;
            let entry = self.entries(dir, cookie.checked_sub(1).ok_or(BAD)?).next().transpose()?;
            Ok((dir, entry.filter(|it| (it.ino, it.cookie) == (ino, cookie)).ok_or(BAD)?))
        })
    }

    pub fn add_entry(&mut self, dir: Ino, entry: Entry) {
        self.0.put(&key(dir, Part::Name, entry.name), &encode(&(entry.ino, entry.cookie)));
        let listed = encode(&(entry.ino, serde_bytes::Bytes::new(entry.name)));
        self.0.put(&key(dir, Part::Listing, &entry.cookie.to_be_bytes()), &listed);
        self.0.put(&link_key(dir, entry), &[]);
    }

    /// Makes an entry name another inode. It keeps its place in listings.
    pub fn redirect_entry(&mut self, dir: Ino, entry: Entry, ino: Ino) {
        self.0.delete(&link_key(dir, entry));
        self.add_entry(dir, Entry { ino, ..entry });
    }

    pub fn remove_entry(&mut self, dir: Ino, entry: Entry) {
        self.0.delete(&key(dir, Part::Name, entry.name));
        self.0.delete(&key(dir, Part::Listing, &entry.cookie.to_be_bytes()));
        self.0.delete(&link_key(dir, entry));
    }

    /// Whether a schedule has taken this snapshot of format 2, whose id is `id`.
    pub(super) fn is_scheduled(&self, id: TreeId) -> bool {
        self.0.map.get(&key(Ino(0), Part::Scheduled, &[])) == Some(&encode(&id))
    }
}
