//! The family scheme inside one group of nodes.
//!
//! The group is cut in order into whole families of `size - d`. The nodes left over are family 0.
//! A whole family is helped by everyone outside it, and family 0 by the group's first `d` nodes.

use std::ops::Range;

use super::sets;

#[derive(Clone, Copy)]
pub(crate) struct Group {
    /// The position of its first node.
    pub start: usize,
    pub size: usize,
    pub d: usize,
}

/// The number of pairs among `count` things.
pub(super) fn pairs(count: usize) -> usize {
    count * count.saturating_sub(1) / 2
}

impl Group {
    pub(crate) fn positions(self) -> Range<usize> {
        self.start..self.start + self.size
    }

    pub(crate) fn family_size(self) -> usize {
        self.size - self.d
    }

    pub(crate) fn whole_families(self) -> usize {
        self.size / self.family_size()
    }

    /// The size of family 0. A group has dashed edges exactly when this is not 0.
    pub(crate) fn leftover(self) -> usize {
        self.size % self.family_size()
    }

    pub(crate) fn dashed_edges(self) -> usize {
        self.leftover() * (self.family_size() - self.leftover())
    }

    /// The paper's family index: negative for those in the last whole family who do not help family 0.
    pub(crate) fn family_index(self, position: usize) -> i32 {
        let member = position - self.start;
        let family = member / self.family_size() + 1;
        if family > self.whole_families() {
            0
        } else if self.leftover() > 0 && member >= self.d {
            -(family as i32)
        } else {
            family as i32
        }
    }

    pub(crate) fn helpers(self, position: usize) -> Vec<usize> {
        match self.family_index(position).abs() {
            0 => self.positions().take(self.d).collect(),
            own => self.positions().filter(|&p| self.family_index(p).abs() != own).collect(),
        }
    }

    /// The independent packets on `whole` nodes of whole families, among whom `kin` pairs share a
    /// family, and on `leftover` nodes of family 0.
    pub(super) fn packets_on(self, whole: usize, kin: usize, leftover: usize) -> usize {
        let among_whole = (self.d - self.leftover()) * whole + kin - pairs(whole);
        // Every node of a whole family holds one combination of the d packets of each in family 0.
        among_whole + leftover * self.d + (self.leftover() - leftover) * whole.min(self.d)
    }

    /// How many of `nodes` are in each whole family, and how many in family 0.
    fn count_by_family(self, nodes: u64) -> (Vec<usize>, usize) {
        let count = |family: usize, size: usize| {
            let start = self.start + family * self.family_size();
            sets::size(nodes.checked_shr(start as u32).unwrap_or(0) & sets::first(size))
        };
        let whole = (0..self.whole_families()).map(|f| count(f, self.family_size())).collect();
        (whole, count(self.whole_families(), self.leftover()))
    }

    /// The independent packets on this group's part of `nodes`.
    pub(super) fn packets_held(self, nodes: u64) -> usize {
        let (families, leftover) = self.count_by_family(nodes);
        self.packets_on(families.iter().sum(), families.into_iter().map(pairs).sum(), leftover)
    }

    /// For each count from 0 up, the fewest independent packets on that many of `nodes`.
    pub(super) fn least_packets(self, nodes: u64) -> Vec<usize> {
        let (families, leftover) = self.count_by_family(nodes);
        // The worst choice takes from the families in turn, which makes the fewest pairs within one family.
        let mut turns: Vec<usize> = families.iter().flat_map(|&count| 0..count).collect();
        turns.sort_unstable();
        let mut least = vec![usize::MAX; turns.len() + leftover + 1];
        let mut kin = 0;
        for whole in 0..=turns.len() {
            for extra in 0..=leftover {
                least[whole + extra] = least[whole + extra].min(self.packets_on(whole, kin, extra));
            }
            kin += turns.get(whole).unwrap_or(&0);
        }
        least
    }
}

/// For each total, the least sum of one entry of each list whose indices add up to it.
pub(super) fn least_sums(left: &[usize], right: &[usize]) -> Vec<usize> {
    let mut least = vec![usize::MAX; left.len() + right.len() - 1];
    for (i, a) in left.iter().enumerate() {
        for (j, b) in right.iter().enumerate() {
            least[i + j] = least[i + j].min(a + b);
        }
    }
    least
}
