//! The layouts that can be built, and what every kind of plan says of one.

use crate::code::obstacle;
use crate::scheme::ranking::rank;
use crate::scheme::{Layout, Point, Scheme};

/// For each point and each d, or only the one given, the best layout if it can be built.
pub(super) fn ranked(
    n: usize,
    k: usize,
    scheme: Scheme,
    points: &[Point],
    only_d: Option<usize>,
) -> Vec<Layout> {
    let helpers = (1..n).filter(|&d| only_d.is_none_or(|only| only == d));
    let mut layouts: Vec<Layout> = helpers
        .flat_map(|d| points.iter().map(move |&point| Layout::new(n, k, d, scheme, None, point)))
        .flatten()
        .map(|layout| match (scheme, layout.point()) {
            (Scheme::FamilyPlus, Point::Mbr) => layout.best_grouped(),
            _ => layout,
        })
        .filter(|layout| obstacle(layout).is_none())
        .collect();
    rank(&mut layouts);
    layouts
}

/// Group sizes, with long runs shortened: `3×8,6,5`.
pub(super) fn group_summary(groups: &[usize]) -> String {
    let runs = groups.chunk_by(|a, b| a == b).map(|run| match run.len() {
        1 | 2 => vec![run[0].to_string(); run.len()].join(","),
        count => format!("{count}×{}", run[0]),
    });
    runs.collect::<Vec<_>>().join(",")
}

/// The command that creates a volume with exactly this layout.
pub(super) fn init_command(layout: &Layout) -> String {
    let n = layout.n();
    let k = layout.k();
    let d = layout.d();
    let mut command = format!("gfrfs init VOLUME -n {n} -k {k} -d {d}");
    if layout.point() == Point::Msr {
        command += " --point msr";
    } else if layout.scheme() == Scheme::Family {
        command += " --scheme family";
    } else if !layout.has_default_groups() {
        command += &format!(" --groups {}", layout.group_list());
    }
    command
}

/// The fewest lost nodes that leave no majority, so that writing needs `-o degraded`.
pub(super) fn degraded_from(n: usize) -> usize {
    n.div_ceil(2)
}

pub(super) fn degraded(n: usize, from: usize) -> String {
    format!(
        "Mounting for writing needs more than half of the nodes, so with {from} or more of the {n} \
         lost it needs `-o degraded`."
    )
}
