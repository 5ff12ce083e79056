//! The background workers' steps, and the commands that wait, with no thread and nobody to report to.

use crate::format::RepairRecord;
use crate::fs::{Fs, Result};
use crate::jobs::{self, Checkpointer, Next, Probe, Rebuild, Scrubbed, Worker};

pub fn probe(fs: &Fs) {
    assert_eq!(Probe.step(fs), Ok(Next::Idle));
}

pub fn rebuild(fs: &Fs) -> bool {
    Rebuild { first: true }.step(fs).unwrap().is_busy()
}

pub fn run_checkpointer(fs: &Fs) -> Result<bool> {
    Checkpointer.step(fs).map(Next::is_busy)
}

pub fn repair(fs: &Fs) -> Result<RepairRecord> {
    jobs::repair(fs, &mut |_, _| true)
}

pub fn scrub(fs: &Fs) -> Result<Scrubbed> {
    jobs::scrub(fs, &mut |_, _| true)
}
