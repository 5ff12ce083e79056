//! A plain filesystem in memory, and a way to read a volume into the same form.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::fs::{Attr, Fs, RenameRule, Result};
use crate::tree::{FileKind, Ino};

#[derive(Clone, Default, PartialEq, Eq)]
pub struct File {
    pub mode: u32,
    /// Its contents, or a link's target.
    pub bytes: Vec<u8>,
    pub entries: BTreeMap<Vec<u8>, Ino>,
    pub xattrs: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl File {
    pub fn is(&self, kind: u32) -> bool {
        self.mode & libc::S_IFMT == kind
    }
}

/// The files that have a name.
pub type Files = BTreeMap<Ino, Arc<File>>;
pub type Path<'a> = (Ino, &'a [u8]);

#[derive(Clone, PartialEq, Eq)]
pub struct Model {
    pub files: Files,
    pub snapshots: BTreeMap<String, Arc<Files>>,
}

impl Model {
    pub fn new() -> Model {
        let root = File { mode: libc::S_IFDIR | 0o755, ..File::default() };
        Model { files: [(Ino::ROOT, Arc::new(root))].into(), snapshots: BTreeMap::new() }
    }

    pub fn edit(&mut self, ino: Ino) -> &mut File {
        Arc::make_mut(self.files.get_mut(&ino).unwrap())
    }

    pub fn find(&self, (dir, name): Path) -> Option<Ino> {
        self.files[&dir].entries.get(name).copied()
    }

    /// Makes a name lead to `ino`, or nowhere.
    pub fn set(&mut self, (dir, name): Path, ino: Option<Ino>) {
        let entries = &mut self.edit(dir).entries;
        entries.remove(name);
        entries.extend(ino.map(|ino| (name.to_vec(), ino)));
    }

    /// Drops a file if it has lost its last name.
    pub fn collect(&mut self, ino: Ino) {
        if !self.files.values().any(|file| file.entries.values().any(|&named| named == ino)) {
            self.files.remove(&ino);
        }
    }

    fn holds(&self, top: Ino, dir: Ino) -> bool {
        top == dir || self.files[&top].entries.values().any(|&child| self.holds(child, dir))
    }

    /// Renames, if POSIX allows it.
    pub fn rename(&mut self, from: Path, to: Path, rule: RenameRule) -> Option<()> {
        let source = self.find(from)?;
        let target = self.find(to);
        let is_dir = |ino| self.files[&ino].is(libc::S_IFDIR);
        match (rule, target) {
            (RenameRule::NoReplace, Some(_)) | (RenameRule::Exchange, None) => return None,
            _ if target == Some(source) => return Some(()),
            _ if self.holds(source, to.0) => return None,
            (RenameRule::Exchange, Some(target)) if self.holds(target, from.0) => return None,
            (RenameRule::Replace, Some(target))
                if is_dir(target) != is_dir(source) || !self.files[&target].entries.is_empty() =>
            {
                return None;
            }
            _ => {}
        }
        self.set(from, target.filter(|_| rule == RenameRule::Exchange));
        self.set(to, Some(source));
        target.into_iter().for_each(|target| self.collect(target));
        Some(())
    }

    /// All that a user can see of a volume.
    pub fn read(fs: &Fs) -> Result<Model> {
        let mut snapshots = BTreeMap::new();
        for (name, root) in list(fs, Ino::SNAPSHOTS)? {
            snapshots.insert(String::from_utf8(name).unwrap(), Arc::new(read_tree(fs, root)?));
        }
        Ok(Model { files: read_tree(fs, fs.attributes().attr(Ino::ROOT)?)?, snapshots })
    }

    /// The files and snapshots in which two models differ.
    pub fn differences(&self, other: &Model) -> Vec<String> {
        let files = self.files.keys().chain(other.files.keys());
        let files = files.filter(|ino| self.files.get(ino) != other.files.get(ino));
        let snapshots = self.snapshots.keys().chain(other.snapshots.keys());
        let snapshots =
            snapshots.filter(|name| self.snapshots.get(*name) != other.snapshots.get(*name));
        files.map(|ino| format!("{ino:?}")).chain(snapshots.cloned()).collect()
    }
}

pub fn list(fs: &Fs, dir: Ino) -> Result<Vec<(Vec<u8>, Attr)>> {
    let mut entries = Vec::new();
    fs.names().list(dir, 2, false, |entry| {
        entries.push((entry.name.to_vec(), entry.attr));
        true
    })?;
    Ok(entries)
}

/// Reads the files under `root`, by their stored numbers, and checks their links and parents.
fn read_tree(fs: &Fs, root: Attr) -> Result<Files> {
    let base = root.ino.0 - Ino::ROOT.0;
    let mut files = Files::new();
    let mut unnamed_links = BTreeMap::new();
    let mut waiting = vec![root];
    while let Some(Attr { ino, inode, .. }) = waiting.pop() {
        if !inode.is_dir() {
            *unnamed_links.entry(ino).or_insert(i64::from(inode.links)) -= 1;
        }
        let mut file = File { mode: inode.mode, ..File::default() };
        match inode.kind() {
            FileKind::Directory => {
                let entries = list(fs, ino)?;
                let subdirectories = entries.iter().filter(|(_, attr)| attr.inode.is_dir());
                assert!(subdirectories.clone().all(|(_, attr)| attr.inode.parent == Some(ino)));
                assert_eq!(inode.links as usize, 2 + subdirectories.count(), "links of {ino:?}");
                for (name, attr) in entries {
                    file.entries.insert(name, Ino(attr.ino.0 - base));
                    waiting.push(attr);
                }
            }
            FileKind::Symlink => file.bytes = fs.attributes().read_link(ino)?,
            _ => file.bytes = fs.reader().read(ino, 0, inode.size as usize + 1)?.to_vec(),
        }
        for name in fs.attributes().xattr_names(ino)? {
            file.xattrs.insert(name.clone(), fs.attributes().xattr(ino, &name)?);
        }
        files.insert(Ino(ino.0 - base), Arc::new(file));
    }
    assert!(unnamed_links.values().all(|&left| left == 0), "link counts: {unnamed_links:?}");
    Ok(files)
}
