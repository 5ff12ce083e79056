//! Records of damaged copies, as empty files in the volume's directory. The name is the whole record, so
//! any number of processes can add and remove them at once.

use std::fs::File;
use std::io;
use std::path::PathBuf;

use rustix::fs::{Mode, OFlags};

use crate::node::{Kind, Name, NodeId, Owner};
use crate::store::LocalDamageRecords;

const PREFIX: &str = "damaged.";

pub struct DamageRecordFiles {
    pub dir: PathBuf,
    pub owner: Option<Owner>,
}

fn file_name((node, name): (NodeId, Name)) -> String {
    format!("{PREFIX}{node}.{}.{}", name.kind.folder(), name.id)
}

fn parse(file_name: &str) -> Option<(NodeId, Name)> {
    let (node, rest) = file_name.strip_prefix(PREFIX)?.split_once('.')?;
    let (folder, id) = rest.split_once('.')?;
    let kind = Kind::ALL.into_iter().find(|kind| kind.folder() == folder)?;
    Some((NodeId(u128::from_str_radix(node, 16).ok()?), Name { kind, id: id.parse().ok()? }))
}

impl DamageRecordFiles {
    fn create(&self, name: &str) -> io::Result<()> {
        let dir = File::open(&self.dir)?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = match rustix::fs::openat(&dir, name, flags, Mode::from_raw_mode(0o644)) {
            Err(rustix::io::Errno::EXIST) => return Ok(()),
            file => File::from(file?),
        };
        if let Some(owner) = self.owner {
            owner.inherit(&file, &dir)?;
        }
        dir.sync_all()
    }
}

impl LocalDamageRecords for DamageRecordFiles {
    fn list(&self) -> Vec<(NodeId, Name)> {
        let entries = std::fs::read_dir(&self.dir);
        let entries =
            entries.inspect_err(|error| log::debug!("cannot list {:?}: {error}", self.dir));
        let names = entries.into_iter().flatten().flatten().map(|entry| entry.file_name());
        names.filter_map(|name| parse(name.to_str()?)).collect()
    }

    fn add(&self, copy: (NodeId, Name)) {
        if let Err(error) = self.create(&file_name(copy)) {
            log::warn!("cannot note in {:?} that {} is damaged: {error}", self.dir, copy.1);
        }
    }

    fn remove(&self, copy: (NodeId, Name)) {
        let path = self.dir.join(file_name(copy));
        match std::fs::remove_file(&path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                log::debug!("cannot remove {path:?}: {error}");
            }
            _ => {}
        }
    }
}
