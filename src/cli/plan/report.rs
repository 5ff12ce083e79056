//! Everything that `plan` knows about one layout. Serialized, it is the output of `--json`.

use serde::{Serialize, Serializer};

use super::cost::{Alternative, Cost, baselines};
use super::layouts::{degraded_from, group_summary, init_command, ranked};
use crate::code::{Code, obstacle};
use crate::scheme::tradeoff::{Corner, Optimality, blind_corners, blind_packets};
use crate::scheme::{Layout, Point, Scheme, sets};

#[derive(Serialize)]
pub(super) struct Plan {
    /// For blind repair, only its n, k, d and point count.
    #[serde(skip)]
    pub layout: Layout,
    #[serde(skip)]
    pub blind: bool,
    n: usize,
    k: usize,
    d: usize,
    pub scheme: String,
    point: Point,
    #[serde(flatten)]
    pub graph: Option<Graph>,
    /// For each node, the numbers of its helpers.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub helpers: Vec<Vec<usize>>,
    pub packets: usize,
    #[serde(flatten)]
    pub cost: Cost,
    pub larger_losses: Vec<Losses>,
    /// The smallest loss that can be survived but leaves no majority.
    pub degraded_from: Option<usize>,
    pub selection_helps: bool,
    pub optimal: Option<Optimality>,
    #[serde(serialize_with = "fractions")]
    corners: Vec<Corner>,
    pub tradeoffs: Vec<Tradeoff>,
    pub alternatives: Vec<Alternative>,
    /// A grouping for the same (n, k, d) that has more packets, and can be built.
    #[serde(skip)]
    pub better: Option<Layout>,
    pub init: Option<String>,
    /// Why no volume can have this layout.
    pub refused: Option<String>,
}

#[derive(Serialize)]
pub(super) struct Graph {
    groups: Vec<usize>,
    pub family_index: Vec<i32>,
    pub solid_edges: usize,
    pub dashed_edges: usize,
}

/// Of the `of` ways to lose `lost` nodes, `survived` leave enough independent packets.
#[derive(Serialize)]
pub(super) struct Losses {
    pub lost: usize,
    pub survived: u64,
    pub of: u64,
}

#[derive(Serialize)]
pub(super) struct Tradeoff {
    pub scheme: &'static str,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub groups: Vec<usize>,
    #[serde(serialize_with = "fractions")]
    pub corners: Vec<Corner>,
}

fn fractions<S: Serializer>(corners: &[Corner], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_seq(
        corners.iter().map(
            |c| serde_json::json!({"alpha": c.alpha.to_string(), "gamma": c.gamma.to_string()}),
        ),
    )
}

fn alternatives(layout: &Layout, blind: bool, survives: usize) -> Vec<Alternative> {
    let n = layout.n();
    let k = layout.n() - survives;
    let d = layout.d();
    let mut alternatives = Vec::new();
    if !blind {
        let name = format!("({n},{k},{d}) blind {}", layout.point());
        alternatives.push(Alternative { name, helpers: d, cost: Cost::blind(layout, k) });
    }
    let other = if layout.point() == Point::Mbr { Point::Msr } else { Point::Mbr };
    if let Some(other) = ranked(n, k, Scheme::FamilyPlus, &[other], None).first() {
        let name = format!("({n},{k},{}) {}", other.d(), other.point());
        alternatives.push(Alternative { name, helpers: other.d(), cost: Cost::of(other) });
    }
    alternatives.extend(baselines(n, survives));
    alternatives
}

/// The minimum-bandwidth layout with the default groups, for the same n and d.
pub(super) fn under(scheme: Scheme, layout: &Layout, k: usize) -> Layout {
    Layout::new(layout.n(), k, layout.d(), scheme, None, Point::Mbr)
        .expect("every scheme takes every valid (n, k, d)")
}

/// One for each scheme. The generalized scheme has the layout's own groups if those were chosen.
fn tradeoffs(layout: &Layout, best: &Layout) -> Vec<Tradeoff> {
    let of = |scheme, layout: &Layout| Tradeoff {
        scheme,
        groups: layout.groups().to_vec(),
        corners: layout.corners(),
    };
    let corners = blind_corners(layout.k(), layout.d());
    vec![
        Tradeoff { scheme: "blind", groups: Vec::new(), corners },
        of("family", &under(Scheme::Family, layout, layout.k())),
        of("family-plus", &under(Scheme::FamilyPlus, layout, layout.k())),
        of("generalized family-plus", if layout.has_default_groups() { best } else { layout }),
    ]
}

impl Plan {
    pub(super) fn new(layout: Layout, blind: bool) -> Plan {
        let n = layout.n();
        let k = layout.k();
        let d = layout.d();
        let point = layout.point();
        let has_graph = !blind && point == Point::Mbr;
        let graph = has_graph.then(|| Graph {
            groups: layout.groups().to_vec(),
            family_index: (0..n).map(|node| layout.group_of(node).family_index(node)).collect(),
            solid_edges: (n * d - layout.dashed_edges()) / 2,
            dashed_edges: layout.dashed_edges(),
        });
        let numbers = |node| layout.helpers(node).iter().map(|helper| helper + 1).collect();
        let cost = if blind { Cost::blind(&layout, k) } else { Cost::of(&layout) };
        let survivable = if blind { Vec::new() } else { layout.survivable() };
        let larger_losses: Vec<Losses> = (survivable.into_iter().enumerate())
            .skip(cost.survives + 1)
            .map(|(lost, survived)| Losses { lost, survived, of: sets::binomial(n, lost) })
            .collect();
        let most_lost = cost.survives + larger_losses.len();
        let best = layout.best_grouped();
        let refused = if blind {
            Some("Blind repair is only a baseline, which no volume can have".into())
        } else {
            Code::check(&layout).err().map(|error| error.to_string())
        };
        Plan {
            n,
            k,
            d,
            scheme: if blind { "blind".into() } else { layout.scheme().to_string() },
            point,
            graph,
            helpers: if blind { Vec::new() } else { (0..n).map(numbers).collect() },
            packets: match point {
                Point::Mbr if blind => blind_packets(k, d),
                _ => layout.packets(),
            },
            cost,
            larger_losses,
            degraded_from: Some(degraded_from(n)).filter(|&lost| lost <= most_lost),
            selection_helps: layout.selection_helps(),
            // The paper's other proofs are about the family schemes.
            optimal: layout.optimality().filter(|&o| !blind || o == Optimality::NoChoiceHelps),
            corners: if blind { blind_corners(k, d) } else { layout.corners() },
            tradeoffs: tradeoffs(&layout, &best),
            alternatives: alternatives(&layout, blind, cost.survives),
            better: Some(best).filter(|best| {
                has_graph && best.packets() > layout.packets() && obstacle(best).is_none()
            }),
            init: refused.is_none().then(|| init_command(&layout)),
            refused,
            layout,
            blind,
        }
    }

    /// Such as `(6,4,4) family-plus mbr`.
    pub(super) fn name(&self) -> String {
        format!("({},{},{}) {} {}", self.n, self.k, self.d, self.scheme, self.point)
    }
}

impl Tradeoff {
    /// The scheme, with its groups if it has several.
    pub(super) fn name(&self) -> String {
        match self.groups.len() {
            0 | 1 => self.scheme.into(),
            _ => format!("{} ({})", self.scheme, group_summary(&self.groups)),
        }
    }
}

/// The trade-offs, with the names of those that have the same corners gathered on the first.
pub(super) fn distinct(tradeoffs: &[Tradeoff]) -> Vec<(Vec<&Tradeoff>, &[Corner])> {
    let mut distinct: Vec<(Vec<&Tradeoff>, &[Corner])> = Vec::new();
    for tradeoff in tradeoffs {
        match distinct.iter_mut().find(|(_, corners)| *corners == tradeoff.corners) {
            Some((same, _)) => same.push(tradeoff),
            None => distinct.push((vec![tradeoff], &tradeoff.corners)),
        }
    }
    distinct
}
