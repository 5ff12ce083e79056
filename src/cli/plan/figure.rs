//! The figures of one layout, and the panels that each has.

use super::report::Plan;
use super::style::{Area, page};
use super::{charts, graph};
use crate::cli::args::Usage;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum Figure {
    /// The repair graph, where there is one, beside the trade-off
    Overview,
    /// The repair graph, with its families and its solid and dashed edges
    Graph,
    /// Storage against repair traffic, for each scheme
    Tradeoff,
    /// Repair traffic against k, for each scheme with this n and d
    Traffic,
}

/// The figure as an SVG document.
pub(super) fn draw(plan: &Plan, figure: Figure) -> anyhow::Result<String> {
    type Panel = fn(&Area, &Plan) -> anyhow::Result<()>;
    let panels: &[Panel] = match (figure, plan.graph.is_some()) {
        (Figure::Overview, true) => &[graph::draw, charts::tradeoff],
        (Figure::Overview | Figure::Tradeoff, _) => &[charts::tradeoff],
        (Figure::Traffic, _) => &[charts::traffic],
        (Figure::Graph, true) => &[graph::draw],
        (Figure::Graph, false) => {
            let hint = "only the family schemes at the mbr point have a repair graph; \
                        choose another --figure";
            return Err(Usage(hint.into()).into());
        }
    };
    page(panels.len(), |area, index| panels[index](area, plan))
}
