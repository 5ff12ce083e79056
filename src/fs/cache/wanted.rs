//! The addresses that are waiting to be copied to the cache. Pure.

use std::collections::VecDeque;
use std::ops::Range;

use rangemap::RangeSet;

use super::entries::Rank;

/// It notes no more than this many runs of each kind.
const MOST_RUNS: usize = 1 << 16;

#[derive(Default)]
pub struct Wanted {
    kept: RangeSet<u64>,
    /// In the order in which streams will read them.
    passing: VecDeque<Range<u64>>,
    /// What has been read from the bulk nodes once.
    seen: RangeSet<u64>,
}

impl Wanted {
    pub fn add(&mut self, addresses: Range<u64>, rank: Rank) {
        match rank {
            Rank::Kept if self.kept.len() < MOST_RUNS => self.kept.insert(addresses),
            Rank::Passing if self.passing.len() < MOST_RUNS => self.passing.push_back(addresses),
            _ => {}
        }
    }

    /// Notes a read, and says whether any of it was read before.
    pub fn is_read_again(&mut self, addresses: Range<u64>) -> bool {
        let again = self.seen.overlaps(&addresses);
        if self.seen.len() >= MOST_RUNS {
            self.seen.clear();
        }
        self.seen.insert(addresses);
        again
    }

    /// Up to `most` bytes of one rank. A stream goes first, since it is being waited for.
    pub fn take(&mut self, mut most: u64) -> Option<(Vec<Range<u64>>, Rank)> {
        let rank = if self.passing.is_empty() { Rank::Kept } else { Rank::Passing };
        let mut taken = Vec::new();
        while most > 0 {
            let next = match rank {
                Rank::Passing => self.passing.pop_front(),
                Rank::Kept => self.kept.first().cloned(),
            };
            let Some(Range { start, end }) = next else { break };
            let cut = end.min(start.saturating_add(most));
            match rank {
                Rank::Passing if cut < end => self.passing.push_front(cut..end),
                Rank::Passing => {}
                Rank::Kept => self.kept.remove(start..cut),
            }
            most -= cut - start;
            taken.push(start..cut);
        }
        (!taken.is_empty()).then_some((taken, rank))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn streams_go_first_in_their_own_order_and_small_reads_are_joined() {
        let mut wanted = Wanted::default();
        [10..20, 15..30].into_iter().for_each(|range| wanted.add(range, Rank::Kept));
        [500..560, 100..130].into_iter().for_each(|range| wanted.add(range, Rank::Passing));
        let taken = std::iter::from_fn(|| wanted.take(50));
        let runs = taken.flat_map(|(runs, rank)| runs.into_iter().map(move |run| (run, rank)));
        let (passing, kept) = (Rank::Passing, Rank::Kept);
        assert_eq!(
            Vec::from_iter(runs),
            [(500..550, passing), (550..560, passing), (100..130, passing), (10..30, kept)]
        );
    }
}
