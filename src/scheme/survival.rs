//! How many of the losses of each size a layout survives, counted without listing them.

use std::collections::BTreeMap;

use super::group::{Group, pairs};
use super::sets::binomial;
use super::{Layout, Point};

/// The number of sets of nodes that have each size and each value of some measure.
type Histogram = BTreeMap<(usize, usize), u64>;

/// The histogram of the unions of one set from each, for a measure that adds up.
fn unions(left: &Histogram, right: &Histogram) -> Histogram {
    let mut histogram = Histogram::new();
    for ((size, measure), ways) in left {
        for ((more, extra), more_ways) in right {
            *histogram.entry((size + more, measure + extra)).or_default() += ways * more_ways;
        }
    }
    histogram
}

fn nothing() -> Histogram {
    Histogram::from([((0, 0), 1)])
}

/// Measures the independent packets.
fn histogram(group: Group) -> Histogram {
    let size = group.family_size();
    let family = (0..=size).map(|count| ((count, pairs(count)), binomial(size, count))).collect();
    let by_kin = (0..group.whole_families()).fold(nothing(), |all, _| unions(&all, &family));
    let mut histogram = Histogram::new();
    for ((whole, kin), ways) in by_kin {
        for extra in 0..=group.leftover() {
            *histogram.entry((whole + extra, group.packets_on(whole, kin, extra))).or_default() +=
                ways * binomial(group.leftover(), extra);
        }
    }
    histogram
}

impl Layout {
    /// For each number of lost nodes from 0 up, how many such losses leave a stripe's worth of
    /// independent packets. It ends with the largest loss that sometimes does.
    pub(crate) fn survivable(&self) -> Vec<u64> {
        if self.point() == Point::Msr {
            return (0..=self.survives()).map(|lost| binomial(self.n(), lost)).collect();
        }
        let all = self.each_group().fold(nothing(), |all, group| unions(&all, &histogram(group)));
        let mut survivable = vec![0; self.n() + 1];
        for ((size, _), ways) in all.iter().filter(|((_, held), _)| *held >= self.packets()) {
            survivable[self.n() - size] += ways;
        }
        survivable.retain(|&ways| ways > 0);
        survivable
    }
}
