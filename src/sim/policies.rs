//! The layouts and pools that simulated volumes have.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use crate::code::Code;
use crate::format::{Coding, NodeNumber, PolicyRecord};
use crate::node::Location;
use crate::scheme::{Layout, Point, Scheme};
use crate::store::Change;

pub const LAYOUTS: [(usize, usize, usize, Point); 10] = [
    (6, 4, 4, Point::Mbr),
    (2, 1, 1, Point::Mbr),
    (3, 2, 2, Point::Mbr),
    (4, 2, 2, Point::Mbr),
    // Dashed edges.
    (5, 3, 3, Point::Mbr),
    (7, 4, 4, Point::Mbr),
    // Two groups.
    (8, 6, 2, Point::Mbr),
    (6, 4, 5, Point::Msr),
    (4, 2, 3, Point::Msr),
    // Plain Reed-Solomon.
    (5, 3, 3, Point::Msr),
];

/// Nodes, losses survived, point, and nodes in each domain.
const POOLS: [(usize, usize, Point, Option<u32>); 8] = [
    (6, 2, Point::Mbr, None),
    (3, 1, Point::Mbr, None),
    (5, 1, Point::Mbr, None),
    (9, 2, Point::Mbr, None),
    (8, 2, Point::Mbr, Some(2)),
    (7, 3, Point::Mbr, None),
    (6, 2, Point::Msr, None),
    (5, 1, Point::Msr, None),
];

/// Fixed layouts on more nodes than they span.
const WITH_SPARES: [(usize, usize); 2] = [(1, 4), (3, 7)];

/// What a volume starts as.
pub struct Start {
    pub policy: PolicyRecord,
    pub nodes: usize,
    pub survive: usize,
    pub has_equal_disks: bool,
}

pub fn code(index: usize) -> Code {
    static BUILT: [OnceLock<Vec<u8>>; LAYOUTS.len()] = [const { OnceLock::new() }; LAYOUTS.len()];
    let (n, k, d, point) = LAYOUTS[index];
    let layout = Layout::new(n, k, d, Scheme::FamilyPlus, None, point).unwrap();
    Code::from_bytes(BUILT[index].get_or_init(|| Code::build(&layout).unwrap().to_bytes())).unwrap()
}

pub fn fixed(index: usize) -> PolicyRecord {
    Coding::fixed(&code(index)).into()
}

/// Puts `numbers` in domains of `size`, in order.
pub fn domains(
    numbers: impl Iterator<Item = NodeNumber>,
    size: u32,
) -> BTreeMap<NodeNumber, String> {
    numbers.zip(0..).map(|(number, index)| (number, format!("shelf {}", index / size))).collect()
}

/// Ten seeds with a layout over all nodes take turns with ten pools of unequal disks. Every other time,
/// the small pools are `auto`.
pub fn start(seed: u64) -> Start {
    let index = seed as usize % 10;
    let has_equal_disks = seed % 20 < 10;
    let of_layout = |layout: usize, nodes| {
        let (n, k, ..) = LAYOUTS[layout];
        Start { policy: fixed(layout), nodes, survive: n - k, has_equal_disks }
    };
    if has_equal_disks {
        return of_layout(index, LAYOUTS[index].0);
    }
    let Some(&(nodes, survive, point, size)) = POOLS.get(index) else {
        let (layout, nodes) = WITH_SPARES[index - POOLS.len()];
        return of_layout(layout, nodes);
    };
    let domains = size.map(|size| domains((1..=nodes as u32).map(NodeNumber), size));
    let is_auto = seed % 40 >= 20 && nodes <= 6;
    let coding = if is_auto { Coding::Auto { survive } } else { Coding::pool(survive, point) };
    let policy = PolicyRecord { coding, domains: domains.unwrap_or_default() };
    Start { policy, nodes, survive, has_equal_disks }
}

/// A change to one of the layouts.
pub fn reshape(layout: usize, add: &[Location], remove: &[NodeNumber]) -> Change {
    let coding = Some(fixed(layout).coding);
    Change { add: add.into(), remove: remove.into(), coding, ..Change::default() }
}
