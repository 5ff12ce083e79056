//! Sizes in the kind of unit that they were given in, so that a disk of 4 TB is not shown as 3.64.

use indicatif::DecimalBytes;

use super::report::Pool;
use crate::cli::term::bytes;

#[derive(Clone, Copy)]
pub(super) enum Units {
    Binary,
    Decimal,
}

impl Units {
    pub(super) fn of(pool: &Pool) -> Units {
        let round = pool.nodes.iter().all(|disk| disk.size_bytes.is_multiple_of(1_000_000));
        if round { Units::Decimal } else { Units::Binary }
    }

    pub(super) fn show(self, count: u64) -> String {
        match self {
            Units::Binary => bytes(count),
            Units::Decimal => DecimalBytes(count).to_string(),
        }
    }

    /// The largest unit that is at most `count` bytes: its bytes and its name.
    pub(super) fn largest_in(self, count: u64) -> (f64, &'static str) {
        let (base, names) = match self {
            Units::Binary => (1024u64, ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"]),
            Units::Decimal => (1000, ["B", "kB", "MB", "GB", "TB", "PB", "EB"]),
        };
        let power = count.max(1).ilog(base);
        (base.pow(power) as f64, names[power as usize])
    }
}
