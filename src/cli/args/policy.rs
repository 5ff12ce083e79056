//! From the arguments to a policy: a pool, unless they fix its layout.

use super::layout::LayoutArgs;
use super::usage::Usage;
use crate::pool::{Infeasible, Policy};
use crate::scheme::{Layout, MAX_NODES};

/// The policy that the arguments ask for on so many `nodes`. What they leave out is as in `base`, which
/// is that of a volume that is being reshaped, with its main layout. A new pool is `auto`.
pub fn choose(
    nodes: usize,
    survive: Option<usize>,
    args: &LayoutArgs,
    base: Option<(&Policy, &Layout)>,
) -> anyhow::Result<Policy> {
    if (nodes, survive) == (1, Some(0)) && !args.fixes_the_layout() {
        return Ok(Policy::fixed(Layout::single()));
    }
    // A volume on one node has nothing to hand on to a pool.
    let base = base.filter(|(policy, _)| !policy.is_single());
    let usual = Layout::for_nodes(nodes).map_err(|_| refusal(Infeasible::Nodes { nodes }))?;
    let (present, layout) = base.unzip();
    if args.is_auto() && args.fixes_the_layout() {
        let hint = "a fixed layout has one point; give --point mbr or msr, or leave out -n, -k, -d, --scheme and --groups";
        return Err(Usage(hint.into()).into());
    }
    let is_fixed = present.is_some_and(|policy| policy.layout.is_some());
    let stays_fixed = is_fixed && survive.is_none() && !args.is_auto();
    if !args.fixes_the_layout() && !stays_fixed {
        // As a fixed layout does, it survives fewer losses where the nodes are too few for more.
        let kept = present.map(|policy| policy.survive.min(nodes - 1));
        let survive = survive.or(kept).unwrap_or(nodes - usual.k());
        let kept = present.filter(|it| !it.is_auto() && !args.is_auto()).map(|it| it.point);
        let point = args.one_point().or(kept);
        return Ok(point.map_or(Policy::auto(survive), |point| Policy::pool(survive, point)));
    }
    let mut args = args.clone();
    let n = args.width().unwrap_or(nodes);
    if let Some(survive) = survive {
        if !(1..n).contains(&survive) {
            return Err(refusal(Infeasible::Survive { survive, nodes: n }).into());
        }
        args.k = Some(n - survive);
    }
    Ok(Policy::fixed(args.resolve(Some(nodes), layout)?))
}

/// Why the nodes on a command line cannot keep its policy.
pub fn refusal(cause: Infeasible) -> Usage {
    Usage(match cause {
        Infeasible::Nodes { nodes: 1 } => {
            format!(
                "{cause}; give from 2 to {MAX_NODES} disks, or --survive 0 for one node that has redundancy of its own"
            )
        }
        Infeasible::Nodes { .. } => format!("{cause}; give from 2 to {MAX_NODES} disks"),
        Infeasible::Survive { .. } => format!("{cause}; change --survive"),
        Infeasible::TooFewNodes { .. } => format!("{cause}; give more disks or a smaller -n"),
        Infeasible::NoCode { .. } => cause.to_string(),
        Infeasible::Domains { .. } => format!(
            "the pool could not survive the loss of a whole domain: {cause}; \
             spread the disks over more domains"
        ),
    })
}
