//! The rollback anchor of an encrypted volume: the latest sequence number of its journal that this machine
//! has seen, in a file beside `volume.json`.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::atomic_write::write_atomically;
use crate::format::Lsn;
use crate::node::Owner;
use crate::store::RollbackAnchor;

const FILE: &str = "latest.json";
/// How long another process may take to write the file.
const LOCK_WAIT: Duration = Duration::from_secs(2);

pub struct RollbackAnchorFile {
    pub dir: PathBuf,
    pub owner: Option<Owner>,
}

impl RollbackAnchorFile {
    /// Keeps the writer and the readers of this machine apart. `None` if there is nothing to lock, or no way to.
    fn lock(&self) -> io::Result<Option<File>> {
        let path = self.dir.join(FILE);
        let began = Instant::now();
        while began.elapsed() < LOCK_WAIT {
            // NFS locks only what is open for writing.
            let opened = File::options().read(true).write(true).open(&path);
            let Ok(file) = opened.or_else(|_| File::open(&path)) else { return Ok(None) };
            match file.try_lock() {
                Ok(()) if file.metadata()?.ino() == path.metadata()?.ino() => {
                    return Ok(Some(file));
                }
                // Its last holder has put a new file in its place.
                Ok(()) => {}
                Err(TryLockError::WouldBlock) => std::thread::sleep(LOCK_WAIT / 200),
                Err(TryLockError::Error(_)) => return Ok(None),
            }
        }
        Err(io::Error::other(format!("another process keeps {path:?} locked")))
    }
}

impl RollbackAnchor for RollbackAnchorFile {
    fn latest(&self) -> Result<Option<Lsn>, String> {
        let file = self.dir.join(FILE);
        match std::fs::read(&file) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(format!("cannot read {file:?}: {error}")),
            Ok(bytes) => serde_json::from_slice(&bytes)
                .map(Some)
                .map_err(|error| format!("cannot use {file:?}: {error}")),
        }
    }

    fn record(&self, lsn: Lsn) -> io::Result<()> {
        write_atomically(&self.dir, FILE, &serde_json::to_string(&lsn)?, self.owner)
    }

    fn advance(&self, lsn: Lsn) -> io::Result<()> {
        if self.has_seen(lsn) {
            return Ok(());
        }
        let _alone = self.lock()?;
        if self.has_seen(lsn) { Ok(()) } else { self.record(lsn) }
    }
}

/// For an operator who takes the nodes as they are.
pub struct NoRollbackAnchor;

impl RollbackAnchor for NoRollbackAnchor {
    fn latest(&self) -> Result<Option<Lsn>, String> {
        Ok(None)
    }

    fn record(&self, _: Lsn) -> io::Result<()> {
        Ok(())
    }
}
