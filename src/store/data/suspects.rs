//! Whom to leave out, when bytes with good checksums are not authentic. Pure.

use crate::store::cluster::MemberSet;

/// Enough for any two of 64 nodes.
const MOST_TRIES: usize = 4096;

/// Sets of `holders`, the likeliest first: those that are known to be `damaged`, then each alone,
/// then each two, and so on for as long as `needed` are left.
pub fn suspects(holders: MemberSet, damaged: MemberSet, needed: usize) -> Vec<MemberSet> {
    let one = |index| MemberSet::from_iter([index]);
    let mut tries =
        Vec::from_iter([damaged & holders].into_iter().filter(|known| !known.is_empty()));
    if needed == 1 {
        tries.extend(holders.iter().map(|index| holders - one(index)));
        return tries;
    }
    let mut sets = vec![MemberSet::EMPTY];
    // A rebuild can spread a forgery, and data that needs no decoding does not need that many.
    for _ in 0..holders.len().saturating_sub(needed).max(2) {
        let grow = |&set: &MemberSet| {
            let later = holders.iter().filter(move |&index| set.iter().last() < Some(index));
            later.map(move |index| set | one(index))
        };
        sets = sets.iter().flat_map(grow).take(MOST_TRIES - tries.len()).collect();
        tries.extend(&sets);
    }
    tries
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tried(holders: usize, damaged: &[usize], needed: usize) -> Vec<Vec<usize>> {
        let sets = suspects((0..holders).collect(), damaged.iter().copied().collect(), needed);
        sets.into_iter().map(|set| set.iter().collect()).collect()
    }

    #[test]
    fn known_damage_comes_first_and_then_the_fewest_nodes() {
        let expected: [&[usize]; 7] = [&[2], &[0], &[1], &[2], &[0, 1], &[0, 2], &[1, 2]];
        assert_eq!(tried(3, &[2], 2), expected);
        assert_eq!(tried(3, &[], 1), [[1, 2], [0, 2], [0, 1]]);
        assert_eq!(tried(64, &[], 10).len(), MOST_TRIES);
    }
}
