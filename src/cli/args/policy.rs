//! From the arguments to a policy: a pool, unless they fix its layout.

use super::layout::LayoutArgs;
use super::usage::Usage;
use crate::pool::{Infeasible, Policy};
use crate::scheme::{Layout, MAX_NODES};

/// The policy that the arguments ask for on so many `nodes`. What they leave out is as in `base`, which
/// is that of a volume that is being reshaped, with its main layout.
pub fn choose(
    nodes: usize,
    survive: Option<usize>,
    args: &LayoutArgs,
    base: Option<(&Policy, &Layout)>,
) -> anyhow::Result<Policy> {
    let usual = Layout::for_nodes(nodes).map_err(|_| refusal(Infeasible::Nodes { nodes }))?;
    let (present, layout) = base.unzip();
    let stays_fixed = survive.is_none() && present.is_some_and(|policy| policy.layout.is_some());
    if !args.fixes_the_layout() && !stays_fixed {
        // As a fixed layout does, it survives fewer losses where the nodes are too few for more.
        let kept = present.map(|policy| policy.survive.min(nodes - 1));
        let survive = survive.or(kept).unwrap_or(nodes - usual.k());
        let point = args.point.or(present.map(|policy| policy.point)).unwrap_or(usual.point());
        return Ok(Policy { survive, point, layout: None });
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
