//! `plan --sizes`: what a pool of some disks holds, at both points.

mod bars;
mod facts;
mod text;
mod units;

pub(super) use bars::draw;
pub(super) use facts::Pool;
pub(super) use text::explain;
