//! What a member remembers of its disk, and how that joins with what is seen now. Pure.

use crate::format::DriveRecord;
use crate::node::{Drive, Verdict, printable};

const MOST_FINDINGS: usize = 8;

/// SMART's, as far as it is remembered.
pub fn verdict(record: &DriveRecord) -> Verdict {
    match (record.findings.is_empty(), record.is_failing) {
        (true, _) => Verdict::Unknown,
        (false, true) => Verdict::Failing,
        (false, false) => Verdict::Warning,
    }
}

pub fn forget_verdict(record: &mut DriveRecord) {
    (record.findings, record.is_failing, record.was_drained) = Default::default();
}

/// A disk that sleeps, or a process that may not run smartctl, tells less than is known already.
pub fn remember(seen: &Drive, was: DriveRecord) -> DriveRecord {
    let [model, serial] = [&seen.model, &seen.serial].map(|text| text.as_deref().map(printable));
    let was = if serial.is_none() || serial == was.serial { was } else { DriveRecord::default() };
    let (model, serial) = (model.or(was.model), serial.or(was.serial));
    let mut now = DriveRecord { device: printable(&seen.device), model, serial, ..was };
    if seen.health != Verdict::Unknown {
        now.findings = seen.findings.iter().take(MOST_FINDINGS).map(|it| printable(it)).collect();
        now.is_failing = seen.health == Verdict::Failing;
    }
    now
}

/// `seen` is `None` while the node is away. Its own `bad_blocks` count in the verdict.
pub fn describe(record: &DriveRecord, seen: Option<&Drive>, bad_blocks: u64) -> Drive {
    let DriveRecord { device, model, serial, findings, .. } = record.clone();
    let mut drive = Drive { device, model, serial, ..Drive::default() };
    if let Some(seen) = seen {
        let is_good = seen.health == Verdict::Good && findings.is_empty();
        drive.smart = if is_good { Verdict::Good } else { verdict(record) };
        (drive.health, drive.findings, drive.temperature) =
            (drive.smart, findings, seen.temperature);
    }
    drive.count_bad_blocks(bad_blocks);
    drive
}
