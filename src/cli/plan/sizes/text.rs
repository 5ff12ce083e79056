//! A pool in words and tables, for someone who knows disks and not codes.

use super::auto::{Auto, Fill};
use super::report::{Outcome, Pool};
use super::units::Units;
use crate::cli::plan::layouts::degraded;
use crate::cli::plan::table::{table, wrap};
use crate::cli::term::count;
use crate::scheme::Point;

/// What a point is good for.
pub(super) fn purpose(point: Point) -> &'static str {
    match point {
        Point::Mbr => "quickest rebuild",
        Point::Msr => "most space",
    }
}

fn summary(pool: &Pool, units: Units) -> String {
    let disks = pool.nodes.len();
    let total = units.show(pool.total_bytes);
    let promise = match pool.survive {
        0 => "survives no loss".into(),
        lost => format!("survives the loss of any {}", count(lost, "disk")),
    };
    let domains = if pool.has_domains() { ", or of one whole domain" } else { "" };
    let title = format!("A pool of {disks} disks, {total} in all, that {promise}{domains}");

    let row = |label: &str, cell: &dyn Fn(&Outcome) -> String| -> Vec<String> {
        std::iter::once(label.into()).chain(pool.points.iter().map(cell)).collect()
    };
    let share = |bytes: u64| 100.0 * bytes as f64 / pool.total_bytes.max(1) as f64;
    let header = row("", &|at| format!("{}: {}", at.point, purpose(at.point)));
    let rows = vec![
        row("Room for files", &|at| units.show(at.usable_bytes)),
        row("Share of the disks", &|at| format!("{:.1}%", share(at.usable_bytes))),
        row("Left over", &|at| units.show(at.unused_bytes)),
        row("Rebuild reads per GB lost", &|at| {
            at.sent_per_byte_lost.map_or("-".into(), |sent| format!("{sent:.2}"))
        }),
        row("Heals with no new disk", &|at| if at.can_heal { "yes" } else { "no" }.into()),
    ];
    format!("{title}\n\n{}", table(&Vec::from_iter(header.iter().map(String::as_str)), 1, rows))
}

/// The room of the pool that the arguments would make, beside that of other systems.
fn comparison(pool: &Pool, units: Units) -> String {
    let auto =
        pool.auto.as_ref().map(|auto| ("gfrfs at auto, the default".into(), auto.usable_bytes));
    let raid6 = pool.raid6_bytes.map(|bytes| ("RAID 6 or raidz2".into(), bytes));
    let parity = count(pool.survive, "parity disk");
    let snapraid = pool.snapraid_bytes.map(|bytes| (format!("SnapRAID with {parity}"), bytes));
    let rows = [auto, raid6, snapraid].into_iter().flatten();
    let rows = rows.map(|(name, bytes)| vec![name, units.show(bytes)]).collect();
    table(&["On these disks", "Room for files"], 1, rows)
}

fn fills(auto: &Auto, units: Units) -> String {
    let row = |fill: &Fill| {
        vec![
            format!("{}% full", fill.percent),
            units.show(fill.mbr_bytes),
            units.show(fill.msr_bytes),
            fill.sent_per_byte_lost.map_or("-".into(), |sent| format!("{sent:.2}")),
        ]
    };
    let header = ["At auto", "Files at mbr", "Files at msr", "Rebuild reads per GB lost"];
    table(&header, 1, auto.fills.iter().map(row).collect())
}

fn disks(pool: &Pool, units: Units) -> String {
    let gives: Vec<String> = pool.points.iter().map(|at| format!("Used at {}", at.point)).collect();
    let mut header = if pool.has_domains() { vec!["Disk", "Domain"] } else { vec!["Disk"] };
    let names = header.len();
    header.push("Size");
    header.extend(gives.iter().flat_map(|gives| [gives.as_str(), "Left over"]));

    let mut rows = Vec::new();
    for (node, disk) in pool.nodes.iter().enumerate() {
        let mut row = vec![disk.number.to_string()];
        if pool.has_domains() {
            row.push(disk.domain.clone().unwrap_or_default());
        }
        row.push(units.show(disk.size_bytes));
        for used in pool.points.iter().map(|at| &at.nodes[node]) {
            row.push(units.show(used.given_bytes));
            row.push(if used.unused_bytes > 0 {
                units.show(used.unused_bytes)
            } else {
                "-".into()
            });
        }
        rows.push(row);
    }
    table(&header, names, rows)
}

fn layouts(pool: &Pool, units: Units) -> String {
    let mut rows = Vec::new();
    for at in &pool.points {
        for share in &at.layouts {
            let n = share.layout.n();
            rows.push(vec![at.point.to_string(), n.to_string(), units.show(share.bytes)]);
        }
    }
    table(&["Point", "Disks in a stripe", "Files"], 1, rows)
}

fn cannot_heal(pool: &Pool) -> Option<String> {
    let stuck: Vec<&Outcome> = pool.points.iter().filter(|at| !at.can_heal).collect();
    let subject = match stuck[..] {
        [] => return None,
        [only] if pool.points.len() > 1 => format!("At {} this pool", only.point),
        _ => "This pool".into(),
    };
    let allowed = if pool.has_domains() { " that the domains allow" } else { "" };
    Some(format!(
        "{subject} cannot heal with no new disk, since some stripes span every disk{allowed}. \
         Protection stays lower until a lost disk is replaced."
    ))
}

fn notes(pool: &Pool) -> String {
    let mut legend = vec![
        "What is used of a disk holds files and their protection. Each also keeps a small reserve, \
         which is not taken off here.",
    ];
    if pool.points.iter().any(|at| at.unused_bytes > 0) {
        legend.push("Space is left over where too few other disks have room to protect it.");
    }
    if pool.points.iter().any(|at| at.can_heal) {
        legend.push("To heal, a pool rebuilds a lost disk into free space on the others.");
    }
    let mut notes = vec![legend.join(" ")];
    notes.extend(cannot_heal(pool));
    notes.extend(pool.degraded_from.map(|from| degraded(pool.nodes.len(), from)));
    if let Some(name) = &pool.degraded_by_domain {
        notes.push(format!(
            "Losing the domain {name:?} would leave no majority of the disks. No file would be \
             lost, but mounting for writing would need `-o degraded`."
        ));
    }
    Vec::from_iter(notes.iter().map(|note| wrap("", note))).join("\n")
}

fn next_step(pool: &Pool) -> String {
    let auto = pool.auto.iter().map(|auto| (pool.is_auto, "auto".into(), &auto.init));
    let is_chosen = |at: &Outcome| !pool.is_auto && at.point == pool.point;
    let points = pool.points.iter().map(|at| (is_chosen(at), at.point.to_string(), &at.init));
    let mut choices: Vec<(bool, String, &String)> = auto.chain(points).collect();
    choices.sort_by_key(|&(is_chosen, ..)| !is_chosen);
    let step = |(is_chosen, point, init)| match is_chosen {
        true => format!("To create it at {point}, with the disks in this order:\n  {init}\n"),
        false => format!("Or at {point}:\n  {init}\n"),
    };
    choices.into_iter().map(step).collect()
}

pub fn explain(pool: &Pool) -> String {
    let units = Units::of(pool);
    let mut parts = vec![summary(pool, units), comparison(pool, units)];
    parts.extend(pool.auto.as_ref().map(|auto| fills(auto, units)));
    parts.push(disks(pool, units));
    if pool.points.iter().all(|at| at.layouts.is_empty()) {
        parts.push(
            "Nothing fits, since too few of the disks have room. Give sizes such as 4T.".into(),
        );
    } else {
        parts.extend([layouts(pool, units), notes(pool), next_step(pool)]);
    }
    parts.join("\n")
}
