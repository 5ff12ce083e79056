//! The paper's repair of one copy, as an order that a node or this machine can carry out. Pure.

use std::ops::Range;

use crate::node::{Mix, Order, Share};
use crate::store::catalog::Object;
use crate::store::cluster::{MemberSet, Members, Replica, Target};

/// Where `slots` lie in an object, with neighbours joined into one run.
fn runs(slots: &[usize], strip_len: u64) -> Vec<Range<u64>> {
    let runs = slots.chunk_by(|a, b| a + 1 == *b);
    runs.map(|run| run[0] as u64 * strip_len..(run[0] + run.len()) as u64 * strip_len).collect()
}

/// An equal share from each of the newcomer's helpers, if all of them are among `able`.
pub fn order(
    object: &Object,
    newcomer: &Replica,
    members: &Members,
    able: MemberSet,
) -> Option<(Order, Vec<Target>)> {
    // A pack is on every node, and comes from the helpers that the newcomer has in any set.
    let mut sets = members.set(object.info().set).into_iter().chain(members.sets().iter().rev());
    let (set, position) =
        sets.find_map(|set| Some((set, set.position(newcomer.target.number)?)))?;
    let plan = set.coder().repair(position);
    let helper = |position: usize| {
        members.target((members.numbered(set.numbers()[position]) & able).iter().next()?)
    };
    let helpers: Vec<Target> =
        plan.shares.iter().map(|share| helper(share.helper)).collect::<Option<_>>()?;

    let (strip_len, seeds) = (object.info().strip_len, object.seeds_at(newcomer.position));
    let mut order =
        Order { name: object.name(), shares: Vec::new(), combine: None, strip_len, seeds };
    if object.coder().is_none() {
        let cut = |index: u64| strip_len * index / helpers.len() as u64;
        let share = |index| Share {
            ranges: std::iter::once(cut(index)..cut(index + 1)).collect(),
            mix: None,
        };
        order.shares = (0..helpers.len() as u64).map(share).collect();
        return Some((order, helpers));
    }
    let mut sent = Vec::new();
    for share in &plan.shares {
        let stored = object.strips_at(share.helper);
        let inputs: Vec<u64> =
            share.slots.iter().map(|&slot| object.seed(stored[slot], 0)).collect();
        // A mix is one of the newcomer's own strips, so the helper can stamp it.
        let outputs = match &share.mix {
            Some(matrix) => order.seeds.get(sent.len()..sent.len() + matrix.outputs())?.to_vec(),
            None => inputs.clone(),
        };
        sent.extend(&outputs);
        let mix = share.mix.clone().map(|matrix| Mix { inputs, matrix, outputs });
        order.shares.push(Share { ranges: runs(&share.slots, strip_len), mix });
    }
    order.combine = plan.combine.clone().map(|matrix| Mix {
        inputs: sent,
        matrix,
        outputs: order.seeds.clone(),
    });
    Some((order, helpers))
}
