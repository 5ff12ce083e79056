//! `plan --sizes`: what a pool of some disks holds, at both points.

mod bars;
mod report;
mod text;
mod units;

pub(super) use bars::draw;
pub(super) use report::Pool;
pub(super) use text::explain;
