//! Sizes, times, nodes and layouts in words, and tables.

use comfy_table::{Table, presets};
use indicatif::HumanBytes;

use crate::control::api::{RepairReport, Status};
pub use crate::control::messages::count;
use crate::format::{NodeNumber, Tier};
use crate::scheme::{Layout, Point};

const MOST_LISTED: usize = 12;

pub fn bytes(count: u64) -> String {
    HumanBytes(count).to_string()
}

/// Seconds since 1970, in local time.
pub fn time(seconds: i64) -> String {
    let local = jiff::Timestamp::from_second(seconds)
        .map(|time| time.to_zoned(jiff::tz::TimeZone::system()));
    local.map_or(seconds.to_string(), |time| time.strftime("%Y-%m-%d %H:%M:%S").to_string())
}

/// As "1, 2 and 5".
pub fn numbers(numbers: impl IntoIterator<Item = NodeNumber>) -> String {
    let words: Vec<String> = numbers.into_iter().map(|number| number.to_string()).collect();
    match words.split_last() {
        Some((last, rest)) if !rest.is_empty() => format!("{} and {last}", rest.join(", ")),
        _ => words.concat(),
    }
}

/// As "node 1" or "nodes 1, 2 and 5", or for many, how many.
pub fn nodes(list: &[NodeNumber]) -> String {
    match list {
        [one] => format!("node {one}"),
        few if few.len() <= MOST_LISTED => format!("nodes {}", numbers(few.iter().copied())),
        many => count(many.len(), "node"),
    }
}

/// What a point is good for.
pub fn purpose(point: Point) -> &'static str {
    if point == Point::Mbr { "quick rebuilds" } else { "the most room" }
}

/// A layout's point, what it survives and what it costs.
pub fn costs(layout: &Layout) -> String {
    if layout.n() == 1 {
        return "one copy, which survives no loss".into();
    }
    let figure = |value: f64| (100.0 * value).round() / 100.0;
    format!(
        "{}, survives the loss of any {}; 1 GB of files takes {} GB on {} nodes, and a rebuild reads {} GB for each GB lost",
        layout.point(),
        count(layout.survives(), "node"),
        figure(layout.overhead()),
        layout.n(),
        figure(layout.repair_traffic())
    )
}

/// What the fast nodes survive, if there are any.
pub fn fast_nodes(status: &Status) -> Option<String> {
    let fast = Vec::from_iter(status.nodes_of(Tier::Fast).map(|node| node.number));
    Some(format!(
        "{} are fast, and take the writes. Until a flush, new data survives the loss of {} of them; losing more \
         takes the volume back to its last flush",
        nodes(&fast),
        status.can_lose_fast?
    ))
}

/// A node that holds more than all the others have free.
fn too_large_to_heal(status: &Status) -> Option<NodeNumber> {
    let bulk = || status.nodes_of(Tier::Bulk).filter(|node| !node.leaving && !node.spared);
    let fullest = bulk().max_by_key(|node| node.stored_bytes + node.missing_bytes)?;
    let others = bulk().filter(|node| node.number != fullest.number);
    let free = others
        .map(|node| node.free_bytes)
        .try_fold(0u64, |sum, it| Some(sum.saturating_add(it?)))?;
    (fullest.stored_bytes + fullest.missing_bytes > free).then_some(fullest.number)
}

/// Whether a lost node is rebuilt with no new disk.
pub fn healing(status: &Status) -> String {
    match (status.can_heal, status.can_heal_when_full, too_large_to_heal(status)) {
        (false, ..) => {
            "it cannot heal by itself: data is spread over every node, so a lost one needs a new disk".into()
        }
        (true, _, Some(number)) => {
            format!("it is too full to heal by itself: losing node {number} would need a new disk")
        }
        (true, true, None) => {
            "it can heal by itself: a lost node is rebuilt in the others' free space, if they have enough".into()
        }
        (true, false, None) => {
            "it can heal by itself while its data is at mbr. At msr data is spread over every node, so a lost one needs a new disk".into()
        }
    }
}

pub fn rebuilt(report: &RepairReport) -> String {
    let size = bytes(report.bytes_written);
    let seconds = report.seconds;
    let targets = nodes(&report.nodes);
    if !report.moved_off.is_empty() {
        return format!(
            "data of {} moved to {targets}: {size} in {seconds:.1} s",
            nodes(&report.moved_off)
        );
    }
    let sent =
        report.bytes_sent.iter().map(|(node, &sent)| format!("node {node} sent {}", bytes(sent)));
    let helpers = numbers(report.bytes_sent.keys().copied());
    format!(
        "{targets} rebuilt from {helpers}: {size} in {seconds:.1} s\n{}",
        sent.collect::<Vec<_>>().join(", ")
    )
}

/// A table without rules.
pub fn plain_table(header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> Table {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(header).add_rows(rows);
    table
}
