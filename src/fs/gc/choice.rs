//! Which segments to drop, and which to rewrite. Pure.

use crate::store::WriteClass;

/// Short segments are merged when there are this many.
const SHORT_SEGMENTS: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// Only drops segments that hold nothing.
    DropDead,
    /// Also rewrites those that are half dead, short, outdated, or have lost blocks.
    Usual,
    /// Room is short: also those that are a tenth dead.
    Utmost,
    /// The same for a writer that waits, who may trade some protection for that room.
    Urgent,
}

/// The losses that a copy of a segment must survive, if the segment survives `old` of them.
/// `gains_room` says whether the copy is made to reclaim dead data for a writer that waits.
pub fn least_margin(old: usize, gains_room: bool) -> usize {
    if gains_room { old.min(1) } else { old }
}

/// All that the choice depends on, of one segment.
#[derive(Debug, Clone, Copy, Default)]
pub struct Candidate {
    /// In stored bytes.
    pub len: u64,
    pub live: u64,
    /// Its first live address.
    pub address: u64,
    /// How many spans it takes to describe.
    pub spans: u32,
    pub short: bool,
    /// Whether its stripe set is on its way out.
    pub outdated: bool,
    /// Whether a flush is waiting for it, and whether it lies on bulk nodes that are to be left alone.
    pub is_flushed: bool,
    pub is_resting: bool,
    /// The class that it is rewritten in, and whether recoding it would help a node that is short of room.
    pub class: WriteClass,
    pub gives_room: bool,
    /// Whether it has blocks that no repair can recover.
    pub lost: bool,
    /// Whether its live data could not be read, and none of that has died since.
    pub stuck: bool,
    /// The losses that it survives, where that may be more than a new segment would.
    pub margin: usize,
}

impl Candidate {
    /// Whether a full volume gains enough by rewriting it.
    pub fn is_reclaimable(&self) -> bool {
        self.is_under(90)
    }

    fn is_under(&self, percent: u64) -> bool {
        self.live * 100 < self.len * percent
    }
}

/// Segments by their index among the candidates.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Choice {
    pub drop: Vec<usize>,
    /// In the order in which to take them.
    pub rewrite: Vec<usize>,
    /// Those of the rest that an urgent effort would take.
    pub reclaimable: Vec<usize>,
    /// Those of the rest that can be recoded for room, the oldest first.
    pub hot: Vec<usize>,
}

/// How the nodes stand.
#[derive(Debug, Clone, Copy)]
pub struct Conditions {
    /// Whether every node that keeps data is at hand and whole.
    pub complete: bool,
    /// The losses that a new segment would survive.
    pub margin: usize,
}

pub fn choose(candidates: &[Candidate], effort: Effort, conditions: Conditions) -> Choice {
    let Conditions { complete, margin } = conditions;
    let is_safe = |one: &Candidate, effort| {
        margin >= least_margin(one.margin, effort == Effort::Urgent && one.is_reclaimable())
    };
    let short =
        candidates.iter().filter(|one| one.short && one.live > 0 && !one.stuck && !one.is_resting);
    let merge = short.count() >= SHORT_SEGMENTS;
    let is_worth_rewriting = |one: &Candidate| match effort {
        Effort::DropDead => false,
        // No repair can make a lost one whole, but its lost blocks may hold nothing that is wanted.
        _ if one.lost || one.outdated || one.is_flushed => true,
        Effort::Usual if complete => one.is_under(50) || merge && one.short,
        // Whatever is rewritten now, a node that is away has to be given on its return.
        Effort::Usual => one.is_under(10),
        Effort::Utmost | Effort::Urgent => one.is_reclaimable(),
    };
    let mut choice = Choice::default();
    for (index, one) in candidates.iter().enumerate() {
        if one.is_resting {
            choice.reclaimable.extend(one.is_reclaimable().then_some(index));
        } else if one.live == 0 {
            choice.drop.push(index);
        } else if one.stuck {
            continue;
        } else if is_worth_rewriting(one) && is_safe(one, effort) {
            choice.rewrite.push(index);
        } else {
            choice.hot.extend((one.gives_room && is_safe(one, Effort::Usual)).then_some(index));
            let is_reclaimable = one.is_reclaimable() && is_safe(one, Effort::Urgent);
            choice.reclaimable.extend(is_reclaimable.then_some(index));
        }
    }
    choice.hot.sort_unstable_by_key(|&index| candidates[index].address);
    // The lost first, then in each class the emptiest; among equals, in the order written, which keeps files in one run.
    choice.rewrite.sort_unstable_by_key(|&index| {
        let Candidate { len, live, address, lost, class, is_flushed, .. } = candidates[index];
        (!lost, class, if is_flushed { 0 } else { live * 4 / len }, address)
    });
    choice
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes(complete: bool) -> Conditions {
        Conditions { complete, margin: 0 }
    }

    fn alive(percent: u64) -> Candidate {
        Candidate { len: 100, live: percent, ..Candidate::default() }
    }

    #[test]
    fn more_effort_takes_fuller_segments_and_the_rest_counts_as_reclaimable() {
        let segments = [95, 80, 40, 5, 0].map(alive);
        let chosen = |effort, complete| {
            let Choice { drop, rewrite, reclaimable, .. } =
                choose(&segments, effort, nodes(complete));
            assert_eq!(drop, [4]);
            (rewrite, reclaimable)
        };
        assert_eq!(chosen(Effort::DropDead, true), (vec![], vec![1, 2, 3]));
        assert_eq!(chosen(Effort::Usual, false), (vec![3], vec![1, 2]));
        assert_eq!(chosen(Effort::Usual, true), (vec![3, 2], vec![1]));
        assert_eq!(chosen(Effort::Utmost, false), (vec![3, 2, 1], vec![]));
    }

    #[test]
    fn lost_segments_go_first_and_outdated_ones_in_the_order_written_unless_they_are_stuck() {
        let segments = [
            Candidate { lost: true, address: 9, ..alive(100) },
            Candidate { outdated: true, address: 1, ..alive(100) },
            Candidate { lost: true, stuck: true, ..alive(10) },
            Candidate { outdated: true, address: 0, ..alive(100) },
        ];
        assert_eq!(
            choose(&segments, Effort::Usual, nodes(false)),
            Choice { rewrite: vec![0, 3, 1], ..Choice::default() }
        );
    }

    #[test]
    fn only_a_waiting_writer_trades_protection_and_never_the_last_of_it_or_for_a_recoding() {
        let segments = [
            Candidate { margin: 2, ..alive(5) },
            Candidate { margin: 2, outdated: true, ..alive(100) },
            Candidate { margin: 2, lost: true, ..alive(100) },
            Candidate { margin: 0, ..alive(5) },
        ];
        let rewritten = |effort, margin| {
            let mut chosen = choose(&segments, effort, Conditions { complete: false, margin });
            chosen.rewrite.sort_unstable();
            chosen.rewrite
        };
        assert_eq!(rewritten(Effort::Usual, 2), [0, 1, 2, 3]);
        assert_eq!(rewritten(Effort::Utmost, 1), [3]);
        assert_eq!(rewritten(Effort::Urgent, 1), [0, 3]);
        assert_eq!(rewritten(Effort::Urgent, 0), [3]);
    }

    #[test]
    fn hot_segments_are_recoded_oldest_first_and_never_at_a_cost_in_protection() {
        let hot = |address, margin| Candidate { gives_room: true, address, margin, ..alive(100) };
        let segments = [hot(5, 1), hot(2, 1), hot(1, 2), alive(100)];
        for effort in [Effort::Usual, Effort::Urgent] {
            let chosen = choose(&segments, effort, Conditions { complete: false, margin: 1 });
            assert_eq!(chosen, Choice { hot: vec![1, 0], ..Choice::default() });
        }
    }

    #[test]
    fn short_segments_are_merged_once_there_are_many_and_no_node_is_away() {
        let merged = |count, complete| {
            let segments = vec![Candidate { short: true, ..alive(100) }; count];
            choose(&segments, Effort::Usual, nodes(complete)).rewrite.len()
        };
        assert_eq!([merged(15, true), merged(16, false), merged(16, true)], [0, 0, 16]);
    }
}
