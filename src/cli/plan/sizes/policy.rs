//! From the arguments to a policy for each point, and why a pool cannot keep one.

use crate::cli::layout::LayoutArgs;
use crate::cli::usage::Usage;
use crate::pool::{Infeasible, Policy};
use crate::scheme::{Layout, MAX_NODES, Point};

/// The policy that the arguments ask for.
pub(super) fn chosen(
    disks: usize,
    survive: Option<usize>,
    args: &LayoutArgs,
) -> anyhow::Result<Policy> {
    let usual =
        Layout::for_nodes(disks).map_err(|_| refusal(Infeasible::Nodes { nodes: disks }))?;
    let point = args.point.unwrap_or(usual.point());
    if (LayoutArgs { point: None, ..args.clone() }).is_empty() {
        return Ok(Policy { survive: survive.unwrap_or(disks - usual.k()), point, layout: None });
    }
    let mut args = args.clone();
    if args.groups.is_none() {
        args.n.get_or_insert(disks);
    }
    if let (Some(n), Some(survive)) = (args.n, survive) {
        if survive >= n {
            return Err(refusal(Infeasible::Survive { survive, nodes: n }).into());
        }
        args.k = Some(n - survive);
    }
    Ok(fixed(args.resolve(None, None)?))
}

/// The same promise at the other point, if there is a layout for it.
pub(super) fn other(policy: &Policy) -> Option<Policy> {
    let point = if policy.point == Point::Mbr { Point::Msr } else { Point::Mbr };
    let Some(layout) = &policy.layout else { return Some(Policy { point, ..policy.clone() }) };
    let (n, k) = (Some(layout.n()), Some(layout.k()));
    let args = LayoutArgs { n, k, point: Some(point), ..LayoutArgs::default() };
    args.complete(None, None).ok().map(fixed)
}

fn fixed(layout: Layout) -> Policy {
    Policy { survive: layout.n() - layout.k(), point: layout.point(), layout: Some(layout) }
}

pub(super) fn refusal(cause: Infeasible) -> Usage {
    Usage(match cause {
        Infeasible::Nodes { .. } => {
            format!("{cause}; give --sizes from 2 to {MAX_NODES} sizes with commas between")
        }
        Infeasible::Survive { .. } => format!("{cause}; change --survive"),
        Infeasible::TooFewNodes { .. } => format!("{cause}; give more sizes or a smaller -n"),
        Infeasible::NoCode { .. } => cause.to_string(),
        Infeasible::Domains { .. } => format!(
            "the pool could not survive the loss of a whole domain: {cause}; \
             spread the disks over more domains"
        ),
    })
}
