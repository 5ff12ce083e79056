//! The plan for making one copy, which the newcomer or this machine can carry out. Pure.

use std::ops::Range;

use crate::format::SetId;
use crate::node::{Combination, RebuildPlan, Share};
use crate::store::catalog::Object;
use crate::store::cluster::{MemberSet, Members, Replica};

/// Where `slots` lie in an object, with neighbours joined into one run.
fn runs(slots: &[usize], strip_len: u64) -> Vec<Range<u64>> {
    let runs = slots.chunk_by(|a, b| a + 1 == *b);
    runs.map(|run| run[0] as u64 * strip_len..(run[0] + run.len()) as u64 * strip_len).collect()
}

fn plain(range: Range<u64>) -> Share {
    Share { ranges: Vec::from([range]), mix: None }
}

/// The plan for `newcomer`'s copy of an object of `set`, and who sends each share. `None` unless all of
/// them are among `able`. A move is a plain copy if it can be. All else is an equal share from each helper.
pub fn plan_rebuild(
    (object, set): (&Object, SetId),
    newcomer: &Replica,
    members: &Members,
    able: MemberSet,
) -> Option<(RebuildPlan, Vec<Replica>)> {
    let strip_len = object.info().strip_len;
    let seeds = object.seeds_at(newcomer.position);
    let name = newcomer.file(object.name());
    let mut plan = RebuildPlan { name, shares: Vec::new(), combine: None, strip_len, seeds };
    let first = |among: MemberSet| members.replica(set, (among & able).iter().next()?);
    let at = |position| first(members.at_position(set, position));

    let Some(coder) = object.coder() else {
        // A pack is on every node, and comes from the helpers that the newcomer has in any set.
        let mut sets = members.sets().iter().rev();
        let numbers =
            sets.find_map(|set| Some(set.helpers(set.position(newcomer.target.number)?)))?;
        let helpers = numbers.into_iter().map(|number| first(members.numbered(number)));
        let helpers: Vec<Replica> = helpers.collect::<Option<_>>()?;
        let cut = |index: u64| strip_len * index / helpers.len() as u64;
        plan.shares = (0..helpers.len() as u64).map(|at| plain(cut(at)..cut(at + 1))).collect();
        return Some((plan, helpers));
    };
    if members.move_targets(set).contains(newcomer.target.index)
        && let Some(source) = at(newcomer.position)
    {
        plan.shares.push(plain(0..object.node_len()));
        return Some((plan, vec![source]));
    }

    let repair = coder.repair(newcomer.position);
    let helpers = repair.shares.iter().map(|share| at(share.helper)).collect::<Option<_>>()?;
    let mut sent = Vec::new();
    for share in &repair.shares {
        let stored = object.strips_at(share.helper);
        let inputs: Vec<u64> =
            share.slots.iter().map(|&slot| object.seed(stored[slot], 0)).collect();
        // A mix is one of the newcomer's own strips, so the helper can stamp it.
        let outputs = match &share.mix {
            Some(matrix) => plan.seeds.get(sent.len()..sent.len() + matrix.outputs())?.to_vec(),
            None => inputs.clone(),
        };
        sent.extend(&outputs);
        let mix = share.mix.clone().map(|matrix| Combination { inputs, matrix, outputs });
        plan.shares.push(Share { ranges: runs(&share.slots, strip_len), mix });
    }
    plan.combine = repair.combine.clone().map(|matrix| Combination {
        inputs: sent,
        matrix,
        outputs: plan.seeds.clone(),
    });
    Some((plan, helpers))
}
