//! `plan --sizes`: what a pool of some disks holds, at both points and as it fills.

mod auto;
mod bars;
mod disks;
mod report;
mod text;
mod units;

pub(super) use auto::percent;
pub(super) use bars::draw;
pub(super) use disks::{DiskArg, disk_arg, sizes_of};
pub(super) use report::Pool;
pub(super) use text::explain;
