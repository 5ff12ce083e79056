//! What an `auto` pool holds at each point as it fills, and what other systems hold on its disks.

use serde::Serialize;

use crate::pool::{Filling, Planner, repair_traffic};
use crate::scheme::Point;

/// The fills that are shown unless others are asked for.
const USUAL_PERCENTS: [f64; 5] = [25.0, 40.0, 60.0, 90.0, 100.0];

#[derive(Serialize)]
pub struct Auto {
    pub usable_bytes: u64,
    pub fills: Vec<Fill>,
    pub init: String,
}

/// The pool once it has been filled this far from empty.
#[derive(Serialize)]
pub struct Fill {
    pub percent: f64,
    pub mbr_bytes: u64,
    pub msr_bytes: u64,
    /// The mean over all that is stored, if anything is.
    pub sent_per_byte_lost: Option<f64>,
}

/// A number from 0 to 100, with or without its sign.
pub fn percent(text: &str) -> Result<f64, String> {
    let number = text.trim().trim_end_matches('%').trim_end().parse().ok();
    number
        .filter(|number| (0.0..=100.0).contains(number))
        .ok_or_else(|| format!("{text:?} is not a percentage from 0 to 100"))
}

impl Auto {
    pub fn new(planner: &Planner, sizes: &[u64], percents: &[f64], init: String) -> Auto {
        let usable_bytes = planner.capacity(sizes);
        let mut percents = Vec::from(if percents.is_empty() { &USUAL_PERCENTS } else { percents });
        percents.sort_by(f64::total_cmp);
        let mut filling = Filling::new(planner, sizes);
        let fill = |percent: f64| {
            filling.fill_to((usable_bytes as f64 * percent / 100.0) as u64);
            let at = |point| {
                let contents = filling.contents().filter(|(layout, _)| layout.point() == point);
                contents.map(|(_, bytes)| bytes).sum()
            };
            Fill {
                percent,
                mbr_bytes: at(Point::Mbr),
                msr_bytes: at(Point::Msr),
                sent_per_byte_lost: repair_traffic(filling.contents()),
            }
        };
        Auto { usable_bytes, fills: percents.into_iter().map(fill).collect(), init }
    }
}

/// It uses the smallest disk's size of each, and needs four.
pub fn raid6_holds(sizes: &[u64]) -> Option<u64> {
    let smallest = sizes.iter().min().filter(|_| sizes.len() >= 4)?;
    Some(smallest * (sizes.len() as u64 - 2))
}

/// Its parity disks, of which it has one to six, must be the largest.
pub fn snapraid_holds(sizes: &[u64], parity: usize) -> Option<u64> {
    let mut sizes = sizes.to_vec();
    sizes.sort_unstable();
    (1..=6).contains(&parity).then(|| sizes.iter().rev().skip(parity).sum())
}
