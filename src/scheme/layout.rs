//! A layout: how many nodes, how many suffice, and who helps whom. Every `Layout` is valid.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::group::{Group, least_sums};
use super::{Grid, sets};

/// The most nodes that a layout may have, so that a set of them fits a `u64`.
pub const MAX_NODES: usize = 64;

/// How helpers are chosen at the minimum-bandwidth point.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scheme {
    /// The family scheme inside each of several groups, by default of `2d` nodes.
    FamilyPlus,
    /// Families of `n - d` nodes, each helped by the nodes outside it.
    Family,
}

/// Which end of the trade-off between storage and repair traffic a layout sits at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Point {
    /// Minimum bandwidth: a repair sends one byte per byte lost.
    Mbr,
    /// Minimum storage: `n / k` bytes are stored per byte.
    Msr,
}

/// Why there is no such layout. The message names the cause and what to change.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct LayoutError(String);

/// `n` nodes, any `k` of which hold all data, where a lost node is rebuilt from `d` helpers.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "Fields", into = "Fields")]
pub struct Layout {
    fields: Fields,
    packets: usize,
    survives: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Fields {
    n: usize,
    k: usize,
    d: usize,
    scheme: Scheme,
    groups: Vec<usize>,
    point: Point,
}

impl TryFrom<Fields> for Layout {
    type Error = LayoutError;

    fn try_from(fields: Fields) -> Result<Layout, LayoutError> {
        let Fields { n, k, d, scheme, groups, point } = fields;
        Layout::new(n, k, d, scheme, Some(groups), point)
    }
}

impl From<Layout> for Fields {
    fn from(layout: Layout) -> Fields {
        layout.fields
    }
}

fn require(holds: bool, message: impl FnOnce() -> String) -> Result<(), LayoutError> {
    if holds { Ok(()) } else { Err(LayoutError(message())) }
}

fn check_nodes(n: usize) -> Result<(), LayoutError> {
    require((2..=MAX_NODES).contains(&n), || {
        format!("a layout cannot have n = {n} nodes; give it from 2 to {MAX_NODES}")
    })
}

fn default_groups(n: usize, d: usize, scheme: Scheme, point: Point) -> Vec<usize> {
    let split = scheme == Scheme::FamilyPlus && point == Point::Mbr;
    let regular = if split { (n / (2 * d)).saturating_sub(1) } else { 0 };
    let mut groups = vec![2 * d; regular];
    groups.push(n - 2 * d * regular);
    groups
}

/// Group sizes that add up to `n` and leave no dashed edges, largest first.
fn solid_groups(n: usize, d: usize) -> Option<Vec<usize>> {
    if n == 0 {
        return Some(Vec::new());
    }
    let mut sizes = (d + 1..=n.min(2 * d)).rev().filter(|size| size.is_multiple_of(size - d));
    sizes.find_map(|size| Some([vec![size], solid_groups(n - size, d)?].concat()))
}

impl Layout {
    /// Checks a layout. Without `groups`, family-plus cuts groups of `2d`, the last taking the rest.
    pub fn new(
        n: usize,
        k: usize,
        d: usize,
        scheme: Scheme,
        groups: Option<Vec<usize>>,
        point: Point,
    ) -> Result<Layout, LayoutError> {
        if (n, k, d, point) == (1, 1, 0, Point::Msr) && groups.as_deref().is_none_or(|it| it == [1])
        {
            return Ok(Layout::single());
        }
        check_nodes(n)?;
        require((1..=n).contains(&k), || {
            format!("k = {k} of {n} nodes cannot hold the data; choose k from 1 to {n}")
        })?;
        require((1..n).contains(&d), || {
            format!("one of {n} nodes cannot have d = {d} helpers; choose d from 1 to {}", n - 1)
        })?;
        require(point == Point::Mbr || k <= d, || {
            format!(
                "the msr point needs k <= d < n, but k = {k} and d = {d}; \
                 lower k, raise d, or use the mbr point"
            )
        })?;
        let groups = groups.unwrap_or_else(|| default_groups(n, d, scheme, point));
        let total = groups.iter().fold(0usize, |total, &size| total.saturating_add(size));
        require(total == n, || {
            format!("the groups hold {total} nodes; give sizes that add up to n = {n}")
        })?;
        require(groups.iter().all(|&size| size > d), || {
            format!("helpers come from a node's own group; make every group larger than d = {d}")
        })?;
        require(groups.len() == 1 || (scheme, point) == (Scheme::FamilyPlus, Point::Mbr), || {
            "only the family-plus scheme at the mbr point has groups; use it or leave them out"
                .into()
        })?;

        let fields = Fields { n, k, d, scheme, groups, point };
        let mut layout = Layout { fields, packets: 0, survives: 0 };
        let least = layout.least_packets(sets::first(n));
        layout.packets = least[k];
        layout.survives = n - least.partition_point(|&packets| packets < least[k]);
        Ok(layout)
    }

    /// One node with the data as it is, and nobody to help it.
    pub(crate) fn single() -> Layout {
        let (scheme, groups, point) = (Scheme::FamilyPlus, vec![1], Point::Msr);
        Layout {
            fields: Fields { n: 1, k: 1, d: 0, scheme, groups, point },
            packets: 1,
            survives: 0,
        }
    }

    /// The usual layout for `n` nodes. It survives two losses, or one below four nodes.
    pub fn for_nodes(n: usize) -> Result<Layout, LayoutError> {
        check_nodes(n)?;
        Layout::without_dashes(n, if n < 4 { n - 1 } else { n - 2 }, Scheme::FamilyPlus)
    }

    /// The layout with the fewest helpers, from four up, in which every repair is a plain copy.
    /// Fewer would waste space, and more would make the packets small.
    pub(crate) fn without_dashes(
        n: usize,
        k: usize,
        scheme: Scheme,
    ) -> Result<Layout, LayoutError> {
        check_nodes(n)?;
        let groups = |d: usize| match scheme {
            Scheme::FamilyPlus => solid_groups(n, d),
            Scheme::Family => n.is_multiple_of(n - d).then(|| vec![n]),
        };
        let (d, groups) = (4..n).find_map(|d| Some((d, groups(d)?))).unwrap_or((n - 1, vec![n]));
        Layout::new(n, k, d, scheme, Some(groups), Point::Mbr)
    }

    /// The number of nodes.
    pub fn n(&self) -> usize {
        self.fields.n
    }

    /// Any `k` nodes hold all data.
    pub fn k(&self) -> usize {
        self.fields.k
    }

    /// The number of helpers that rebuild a lost node.
    pub fn d(&self) -> usize {
        self.fields.d
    }

    /// How helpers are chosen. It makes no difference at [`Point::Msr`].
    pub fn scheme(&self) -> Scheme {
        self.fields.scheme
    }

    /// The end of the trade-off that the layout sits at.
    pub fn point(&self) -> Point {
        self.fields.point
    }

    /// The sizes of the groups, in the order of their nodes.
    pub fn groups(&self) -> &[usize] {
        &self.fields.groups
    }

    /// The data packets in a stripe, a packet being what one helper sends in a repair.
    pub fn packets(&self) -> usize {
        self.packets
    }

    /// How many nodes may be lost, whichever they are. It is at least `n - k`.
    pub fn survives(&self) -> usize {
        self.survives
    }

    /// The `d` nodes that rebuild the one at `position`, in ascending order.
    ///
    /// # Panics
    /// If `position` is not below `n`.
    pub fn helpers(&self, position: usize) -> Vec<usize> {
        assert!(position < self.n(), "{self} has no position {position}");
        match self.point() {
            Point::Mbr => self.group_of(position).helpers(position),
            Point::Msr => self.grid().helpers(position),
        }
    }

    /// Whether the groups are those that [`Layout::new`] cuts when given none.
    pub(crate) fn has_default_groups(&self) -> bool {
        self.groups() == default_groups(self.n(), self.d(), self.scheme(), self.point())
    }

    /// The group sizes as the command line takes them, such as `8,6,5`.
    pub(crate) fn group_list(&self) -> String {
        self.groups().iter().map(usize::to_string).collect::<Vec<_>>().join(",")
    }

    pub(crate) fn packets_per_node(&self) -> usize {
        match self.point() {
            Point::Mbr => self.d(),
            Point::Msr => self.grid().height,
        }
    }

    pub(crate) fn dashed_edges(&self) -> usize {
        match self.point() {
            Point::Mbr => self.each_group().map(Group::dashed_edges).sum(),
            Point::Msr => 0,
        }
    }

    /// Bytes stored on all nodes together for each byte of data.
    pub(crate) fn overhead(&self) -> f64 {
        (self.n() * self.packets_per_node()) as f64 / self.packets as f64
    }

    /// Bytes sent in a repair for each byte lost.
    pub(crate) fn repair_traffic(&self) -> f64 {
        self.d() as f64 / self.packets_per_node() as f64
    }

    /// It has a meaning only at [`Point::Msr`].
    pub(crate) fn grid(&self) -> Grid {
        Grid::new(self.n(), self.k(), self.d())
    }

    pub(crate) fn each_group(&self) -> impl Iterator<Item = Group> {
        self.groups().iter().scan(0, |start, &size| {
            let group = Group { start: *start, size, d: self.d() };
            *start += size;
            Some(group)
        })
    }

    pub(crate) fn group_of(&self, position: usize) -> Group {
        let group = self.each_group().find(|group| group.positions().contains(&position));
        group.expect("the groups cover every position")
    }

    /// The independent packets on `nodes`, given the best coefficients. It may exceed a stripe's.
    pub(crate) fn packets_held(&self, nodes: u64) -> usize {
        match self.point() {
            Point::Mbr => self.each_group().map(|group| group.packets_held(nodes)).sum(),
            Point::Msr => sets::size(nodes & sets::first(self.n())) * self.packets_per_node(),
        }
    }

    /// For each count from 0 up, the least of [`Layout::packets_held`] over that many of `nodes`.
    pub(crate) fn least_packets(&self, nodes: u64) -> Vec<usize> {
        match self.point() {
            Point::Mbr => self
                .each_group()
                .fold(vec![0], |least, group| least_sums(&least, &group.least_packets(nodes))),
            Point::Msr => {
                (0..=sets::size(nodes)).map(|count| count * self.packets_per_node()).collect()
            }
        }
    }
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Scheme::FamilyPlus => "family-plus",
            Scheme::Family => "family",
        })
    }
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Point::Mbr => "mbr",
            Point::Msr => "msr",
        })
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Fields { n, k, d, scheme, point, .. } = self.fields;
        write!(f, "({n},{k},{d}) {scheme} {point}")?;
        if !self.has_default_groups() {
            write!(f, " in groups of {}", self.group_list())?;
        }
        Ok(())
    }
}
