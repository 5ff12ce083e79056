//! A set of numbers, kept as ranges that neither overlap nor touch.

use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Default)]
pub(super) struct Ranges {
    /// The start of each range, by its end.
    starts: BTreeMap<u64, u64>,
    count: u64,
}

impl Ranges {
    pub fn count(&self) -> u64 {
        self.count
    }

    /// The range that holds `number`, or else the next one.
    pub fn next(&self, number: u64) -> Option<Range<u64>> {
        self.starts.range(number.checked_add(1)?..).next().map(|(&end, &start)| start..end)
    }

    pub fn insert(&mut self, mut range: Range<u64>) {
        while let Some(other) = self.next(range.start.saturating_sub(1))
            && other.start <= range.end
        {
            self.take(&other);
            range = range.start.min(other.start)..range.end.max(other.end);
        }
        self.put(range);
    }

    pub fn remove(&mut self, range: Range<u64>) {
        while let Some(other) = self.next(range.start)
            && other.start < range.end
            && !range.is_empty()
        {
            self.take(&other);
            self.put(other.start..range.start);
            self.put(range.end..other.end);
        }
    }

    fn take(&mut self, range: &Range<u64>) {
        self.starts.remove(&range.end);
        self.count -= range.end - range.start;
    }

    fn put(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.starts.insert(range.end, range.start);
            self.count += range.end - range.start;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_plain_set() {
        let mut ranges = Ranges::default();
        let mut plain = [false; 40];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let start = random.u64(..30);
            let end = start + random.u64(..10);
            let insert = random.bool();
            plain[start as usize..end as usize].fill(insert);
            if insert {
                ranges.insert(start..end);
            } else {
                ranges.remove(start..end);
            }
            assert_eq!(ranges.count(), plain.iter().filter(|&&held| held).count() as u64);
            for (number, held) in (0..).zip(plain) {
                assert_eq!(ranges.next(number).is_some_and(|next| next.contains(&number)), held);
            }
        }
    }
}
