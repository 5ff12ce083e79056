//! A journal as a file: its records, and then zeros for the next ones to replace.
//!
//! Syncing a write that neither grows a file nor allocates for it takes no metadata, which halves
//! the cost of an `fsync`. No record ends in a zero byte, so the zeros are never mistaken for one.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::OFlags;
use rustix::io::Errno;

use super::files::{self, FileStat, lacks_room};
use crate::node::{Error, ObjectId, Result};

/// The most zeros that follow the records. It is part of the format.
const MAX_ZEROS: u64 = 256 << 10;
/// For a longer record, writing its place twice would cost more than it saves.
const SHORT_RECORD: u64 = 32 << 10;
const SECTOR: u64 = 4096;
/// No filesystem's times are coarser.
const TIME_STEP: Duration = Duration::from_secs(2);

/// Where the last byte in `range` that is not zero ends.
fn last_nonzero(file: &File, range: Range<u64>) -> io::Result<Option<u64>> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    file.read_exact_at(&mut bytes, range.start)?;
    Ok(bytes.iter().rposition(|&byte| byte != 0).map(|last| range.start + last as u64 + 1))
}

/// The length of the records in a file of `size` bytes. A bad sector may hold some, so it counts.
fn len(file: &File, size: u64) -> io::Result<u64> {
    let start = size.saturating_sub(MAX_ZEROS);
    match last_nonzero(file, start..size) {
        Err(error) if error.raw_os_error() == Some(libc::EIO) => {}
        found => return Ok(found?.unwrap_or(start)),
    }
    let mut end = size;
    while end > start {
        let sector = ((end - 1) / SECTOR * SECTOR).max(start)..end;
        match last_nonzero(file, sector.clone()) {
            Ok(None) => end = sector.start,
            Ok(Some(found)) => return Ok(found),
            Err(error) if error.raw_os_error() == Some(libc::EIO) => break,
            Err(error) => return Err(error),
        }
    }
    Ok(end)
}

/// The lengths of journals that have been left alone. A reader asks for them every second, and
/// must not keep an idle disk awake with that.
#[derive(Default)]
pub struct Lengths(Mutex<BTreeMap<ObjectId, CachedLength>>);

struct CachedLength {
    file: FileStat,
    since: Instant,
    /// It is set only once a further write is sure to move the file's time.
    len: Option<u64>,
}

impl Lengths {
    /// With `must_read`, the file is read even if it seems unchanged.
    pub fn of(&self, id: ObjectId, file: &File, must_read: bool) -> io::Result<u64> {
        const KEPT: usize = 8;
        let now = Instant::now();
        let found = files::stat_uncached(file)?;
        let mut since = now;
        if let Some(cached) = self.0.lock().get(&id).filter(|cached| cached.file == found) {
            if let Some(len) = cached.len.filter(|_| !must_read) {
                return Ok(len);
            }
            since = cached.since;
        }
        let len = len(file, found.size)?;
        let mut lengths = self.0.lock();
        lengths.insert(
            id,
            CachedLength { file: found, since, len: (now > since + TIME_STEP).then_some(len) },
        );
        if lengths.len() > KEPT {
            lengths.pop_first();
        }
        Ok(len)
    }
}

/// Whether a record ends at `offset` and none starts there, as its length would not be zero.
fn ends_at(file: &File, size: u64, offset: u64) -> io::Result<bool> {
    if offset == 0 || offset > size {
        return Ok(offset == size);
    }
    let mut around = [0; 5];
    file.read_exact_at(&mut around[..1 + (size - offset).min(4) as usize], offset - 1)?;
    Ok(matches!(around, [1..=255, 0, 0, 0, 0]))
}

/// Adds `record` to a journal that is `offset` bytes long. The caller syncs it.
pub fn append(mut file: &File, offset: u64, record: &[u8]) -> Result<()> {
    // The inode's times must stay as they are, or it is written too. A read would move one, unless
    // the owner says not to, and a `stat` makes Linux record the next write to the nanosecond.
    match rustix::fs::fcntl_setfl(file, OFlags::NOATIME) {
        Ok(()) | Err(Errno::PERM) => {}
        Err(errno) => return Err(errno.into()),
    }
    let size = file.seek(SeekFrom::End(0))?;
    if !ends_at(file, size, offset)? {
        let len = len(file, size)?;
        return Err(Error::Io(format!("its journal is {len} bytes long, not {offset}")));
    }
    if let Err(error) = file.write_all_at(record, offset) {
        // With the torn part gone, the record can be appended again once there is room.
        if lacks_room(&error) {
            file.set_len(offset)?;
        }
        return Err(error.into());
    }
    let end = offset + record.len() as u64;
    let zeros = (end / 4).min(MAX_ZEROS);
    if end > size && record.len() as u64 <= zeros.min(SHORT_RECORD) {
        match file.write_all_at(&vec![0; zeros as usize], end) {
            // The record fits, and that is enough.
            Err(error) if lacks_room(&error) => {}
            other => other?,
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(len: usize) -> Vec<u8> {
        // Zeros inside a record, and at the start of its length, are common.
        let mut record = vec![0; len];
        (record[1], record[len - 1]) = (1, 0x80);
        record
    }

    #[test]
    fn few_appends_grow_the_file_and_the_zeros_never_count() {
        let file = tempfile::tempfile().unwrap();
        let mut expected = Vec::new();
        let mut size = 0;
        let mut growths = 0;
        for round in 0..1000 {
            let record = record(if round % 400 == 399 { 300_000 } else { 4000 + round });
            append(&file, expected.len() as u64, &record).unwrap();
            expected.extend(record);
            let before = std::mem::replace(&mut size, file.metadata().unwrap().len());
            growths += usize::from(size != before);
            assert_eq!(len(&file, size).unwrap(), expected.len() as u64);
            assert!(size <= expected.len() as u64 * 5 / 4);
        }
        assert!(growths < 50, "{growths}");
        let mut stored = vec![0; expected.len()];
        file.read_exact_at(&mut stored, 0).unwrap();
        assert!(stored == expected);
    }

    #[test]
    fn a_journal_that_is_behind_or_ahead_takes_no_record() {
        let file = tempfile::tempfile().unwrap();
        (0..100).for_each(|round| append(&file, round * 20, &record(20)).unwrap());
        let size = file.metadata().unwrap().len();
        assert!(size > 2020);
        for offset in [0, 1980, 2020, size, size + 1, u64::MAX] {
            let why = format!("its journal is 2000 bytes long, not {offset}");
            assert_eq!(append(&file, offset, &record(20)), Err(Error::Io(why)));
        }
        append(&file, 2000, &record(20)).unwrap();
    }
}
