//! A plan in words and tables.

use super::cost::{Alternative, COST_HEADER, Cost, cost_cells};
use super::layouts::{degraded, init_command};
use super::report::{Graph, Losses, Plan, distinct};
use super::table::{table, wrap};
use crate::cli::term::count;
use crate::scheme::tradeoff::Optimality;

/// How many sizes of loss beyond the guaranteed one are shown. `--json` has all.
const LARGER_LOSSES: usize = 4;

/// Ascending numbers, with runs shortened: `1, 2, 5-8`.
fn ranges(numbers: &[usize]) -> String {
    let runs = numbers.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
        [first, _, .., last] => format!("{first}-{last}"),
        _ => run.iter().map(usize::to_string).collect::<Vec<_>>().join(", "),
    });
    runs.collect::<Vec<_>>().join(", ")
}

/// A share that never rounds to all or none.
fn share(losses: &Losses) -> String {
    match 100.0 * losses.survived as f64 / losses.of as f64 {
        percent if percent > 99.9 => "over 99.9%".into(),
        percent if percent < 0.1 => "under 0.1%".into(),
        percent => format!("{percent:.1}%"),
    }
}

fn summary(plan: &Plan) -> String {
    let n = plan.layout.n();
    let k = plan.layout.k();
    let d = plan.layout.d();
    let Cost { survives, stored_per_byte, usable_share, sent_per_byte_lost } = plan.cost;
    let mut text = format!("{}: any {k} of {n} nodes hold all data\n\n", plan.name());
    let mut line = |label: &str, value: String| text += &format!("  {label:<10}{value}\n");
    let edges = plan.graph.as_ref().map_or(String::new(), |graph| {
        format!(", coded into {} solid and {} dashed edges", graph.solid_edges, graph.dashed_edges)
    });
    line("Stripe", count(plan.packets, "packet") + &edges);
    let usable = 100.0 * usable_share;
    line("Space", format!("{usable:.1}% usable: {stored_per_byte:.2} bytes stored per byte"));
    let helpers = count(d, "helper");
    line("Repair", format!("{sent_per_byte_lost:.2} bytes sent per byte lost, by {helpers}"));
    line("Survives", format!("any {}", count(survives, "lost node")));
    // Beyond the losses that were verified, coefficients from a search fail now and then.
    let hedge = if plan.layout.dashed_edges() > 0 { "at best " } else { "" };
    for losses in plan.larger_losses.iter().take(LARGER_LOSSES) {
        let Losses { lost, survived, of } = losses;
        line("", format!("{hedge}{} of the losses of {lost} ({survived} of {of})", share(losses)));
    }
    if let Some(last) = plan.larger_losses.iter().skip(LARGER_LOSSES).next_back() {
        line("", format!("and some losses of up to {}", last.lost));
    }
    text + &plan.degraded_from.map_or(String::new(), |from| wrap("  ", &degraded(n, from)))
}

fn families(plan: &Plan, graph: &Graph) -> String {
    let mut rows = Vec::new();
    for (number, group) in (1..).zip(plan.layout.each_group()) {
        let nodes: Vec<usize> = group.positions().map(|position| position + 1).collect();
        for family in nodes.chunk_by(|a, b| graph.family_index[a - 1] == graph.family_index[b - 1])
        {
            let first = family[0] - 1;
            let index = graph.family_index[first].to_string();
            rows.push(vec![
                format!("{number}"),
                index,
                ranges(family),
                ranges(&plan.helpers[first]),
            ]);
        }
    }
    table(&["Group", "Family", "Nodes", "Helpers"], 4, rows)
}

fn helpers(plan: &Plan) -> String {
    match &plan.graph {
        Some(graph) => families(plan, graph),
        None if plan.blind => format!("  Any {} of the other nodes may help.\n", plan.layout.d()),
        None => {
            let rows = (1..).zip(&plan.helpers).map(|(node, h)| vec![format!("{node}"), ranges(h)]);
            table(&["Node", "Helpers"], 2, rows.collect())
        }
    }
}

fn comparison(plan: &Plan) -> String {
    let row = |name: String, helpers, cost: &Cost| {
        let less = |theirs: f64, ours: f64| theirs < ours - 1e-9;
        let wins = [
            (less(cost.stored_per_byte, plan.cost.stored_per_byte), "space"),
            (less(cost.sent_per_byte_lost, plan.cost.sent_per_byte_lost), "repair"),
            (cost.survives > plan.cost.survives, "losses"),
        ];
        let wins: Vec<&str> = wins.iter().filter(|win| win.0).map(|win| win.1).collect();
        [vec![name], cost_cells(helpers, cost), vec![wins.join(", ")]].concat()
    };
    let mut rows = vec![row("This layout".into(), plan.layout.d(), &plan.cost)];
    for Alternative { name, helpers, cost } in &plan.alternatives {
        rows.push(row(name.clone(), *helpers, cost));
    }
    table(&[&[""], COST_HEADER.as_slice(), &["Wins on"]].concat(), 1, rows)
}

fn theory(plan: &Plan) -> String {
    let helps = if plan.selection_helps {
        "Choosing helpers can beat blind repair for this (n, k, d)."
    } else {
        "No choice of helpers can beat blind repair for this (n, k, d)."
    };
    let optimal = match plan.optimal {
        Some(Optimality::NoChoiceHelps) => "So this layout is proven optimal.",
        Some(Optimality::WholeTradeoff) => {
            "This scheme is proven optimal along the whole trade-off."
        }
        Some(Optimality::MinimumBandwidth) => {
            "This layout is proven to need the least repair traffic."
        }
        None => "This layout is not proven optimal.",
    };
    let mut text = wrap("", &format!("{helps} {optimal}"));
    text +=
        "\nCorners of the trade-off as (stored per node, sent per repair), for a file of size 1:\n";
    for (same, corners) in distinct(&plan.tradeoffs) {
        let names: Vec<String> = same.iter().map(|tradeoff| tradeoff.name()).collect();
        let corners: Vec<_> =
            corners.iter().map(|c| format!("({},{})", c.alpha, c.gamma)).collect();
        text += &format!("  {}\n{}", names.join(", "), wrap("    ", &corners.join(" ")));
    }
    text
}

fn next_step(plan: &Plan) -> String {
    let mut text = String::new();
    if let Some(init) = &plan.init {
        text += &format!("To create it:\n  {init}\n");
    }
    if let Some(refused) = &plan.refused {
        text += &wrap("", &format!("{refused}."));
    }
    if let Some(better) = &plan.better {
        let packets = better.packets();
        let usable = 100.0 / better.overhead();
        text += &format!("Other groups give {packets} packets, which makes {usable:.1}% usable:\n");
        text += &format!("  {}\n", init_command(better));
    }
    text
}

pub(super) fn explain(plan: &Plan) -> String {
    [summary(plan), helpers(plan), comparison(plan), theory(plan), next_step(plan)].join("\n")
}
