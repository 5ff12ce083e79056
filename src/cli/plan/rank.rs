//! `plan --survive`: the layouts that can be built for some nodes and losses, best first.

use serde::Serialize;

use super::cost::{Alternative, COST_HEADER, Cost, baselines, cost_cells};
use super::layouts::{degraded, degraded_from, group_summary, init_command, ranked};
use super::table::{table, wrap};
use crate::cli::args::{LayoutArgs, SchemeArg, Usage};
use crate::scheme::ranking::SLACK_PERCENT;
use crate::scheme::{Layout, Point, Scheme};

/// How many layouts are shown for each point. `--json` has all.
const SHOWN: usize = 8;

#[derive(Serialize)]
struct Ranking {
    n: usize,
    survive: usize,
    degraded_from: Option<usize>,
    layouts: Vec<Entry>,
    alternatives: [Alternative; 2],
}

#[derive(Serialize)]
struct Entry {
    #[serde(flatten)]
    layout: Layout,
    packets: usize,
    dashed_edges: usize,
    #[serde(flatten)]
    cost: Cost,
    recommended: bool,
    init: String,
}

pub(super) fn report(args: &LayoutArgs, survive: usize, json: bool) -> anyhow::Result<String> {
    if args.scheme == Some(SchemeArg::Blind) {
        return Err(Usage("no volume can have blind repair; leave --scheme out".into()).into());
    }
    let n = LayoutArgs { n: args.n, d: args.d, ..LayoutArgs::default() }.complete(None, None)?.n();
    if survive >= n {
        let hint = format!("give --survive at most {}", n - 1);
        return Err(Usage(format!("{n} nodes cannot survive {survive} losses; {hint}")).into());
    }
    let points = args.one_point().map_or(vec![Point::Mbr, Point::Msr], |point| vec![point]);
    let scheme = args.scheme().unwrap_or(Scheme::FamilyPlus);
    let layouts = ranked(n, n - survive, scheme, &points, args.d);
    if layouts.is_empty() {
        let hint = "leave out -d, --scheme or --point to see those that can";
        return Err(Usage(format!("no such layout can be built; {hint}")).into());
    }
    let entries = layouts.into_iter().enumerate().map(|(place, layout)| Entry {
        packets: layout.packets(),
        dashed_edges: layout.dashed_edges(),
        cost: Cost::of(&layout),
        recommended: place == 0,
        init: init_command(&layout),
        layout,
    });
    let ranking = Ranking {
        n,
        survive,
        degraded_from: Some(degraded_from(n)).filter(|&lost| lost <= survive),
        layouts: entries.collect(),
        alternatives: baselines(n, survive),
    };
    Ok(if json { serde_json::to_string(&ranking)? } else { text(&ranking) })
}

fn row(entry: &Entry) -> Vec<String> {
    let layout = &entry.layout;
    let mark = if entry.recommended { "*" } else { " " };
    let name = format!("{mark} ({},{},{}) {}", layout.n(), layout.k(), layout.d(), layout.point());
    let (groups, dashed) = match layout.point() {
        Point::Mbr => (group_summary(layout.groups()), entry.dashed_edges.to_string()),
        Point::Msr => Default::default(),
    };
    [vec![name, groups, entry.packets.to_string(), dashed], cost_cells(layout.d(), &entry.cost)]
        .concat()
}

fn text(ranking: &Ranking) -> String {
    let Ranking { n, survive, layouts, .. } = ranking;
    let points: Vec<_> = layouts.chunk_by(|a, b| a.layout.point() == b.layout.point()).collect();
    let mut rows: Vec<_> = points.iter().flat_map(|all| all.iter().take(SHOWN)).map(row).collect();
    let hidden = layouts.len() - rows.len();
    for Alternative { name, helpers, cost } in &ranking.alternatives {
        let start = vec![format!("  {name}"), String::new(), String::new(), String::new()];
        rows.push([start, cost_cells(*helpers, cost)].concat());
    }
    let header = [&["  Layout", "Groups", "Packets", "Dashed"], COST_HEADER.as_slice()].concat();
    let mut text = format!("Layouts for {n} nodes that survive losing any {survive}\n\n");
    text += &table(&header, 2, rows);
    if hidden > 0 {
        text += &format!("    and {hidden} more, which --json lists\n");
    }
    if let Some(from) = ranking.degraded_from {
        text += &format!("\n{}", wrap("", &degraded(*n, from)));
    }
    for best in points.iter().map(|all| &all[0]) {
        let advice = match (best.layout.point(), best.recommended) {
            (Point::Mbr, _) => format!(
                "* Take this one, the simplest mbr layout within {SLACK_PERCENT}% of the most compact:"
            ),
            (Point::Msr, true) => "* Take this one, whose repairs send the least:".into(),
            (Point::Msr, false) => "If space matters more than a quick repair:".into(),
        };
        text += &format!("\n{advice}\n  {}\n", best.init);
    }
    text
}
