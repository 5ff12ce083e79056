//! The figures of `plan --svg`: which there are, and the style that they share.

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::facts::Plan;
use super::{charts, graph};
use crate::cli::usage::Usage;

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

pub(super) type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub(super) const PANEL: (u32, u32) = (720, 600);

pub(super) const INK: RGBColor = RGBColor(36, 41, 47);
pub(super) const GREY: RGBColor = RGBColor(110, 119, 129);

/// Okabe and Ito's colours, which readers who are colour-blind can tell apart.
pub(super) const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(0, 158, 115),
    RGBColor(213, 94, 0),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(230, 159, 0),
];

pub(super) fn font(size: u32, colour: RGBColor) -> TextStyle<'static> {
    let mut style = TextStyle::from(("sans-serif", size));
    style.color = plotters::prelude::Color::to_backend_color(&colour);
    style
}

pub(super) fn centred(size: u32, colour: RGBColor) -> TextStyle<'static> {
    font(size, colour).pos(Pos::new(HPos::Center, VPos::Center))
}

/// Writes a panel's title, and returns the room below it.
pub(super) fn titled<'a>(area: &Area<'a>, title: &str, note: &str) -> anyhow::Result<Area<'a>> {
    let middle = PANEL.0 as i32 / 2;
    area.draw_text(title, &centred(25, INK), (middle, 28))?;
    area.draw_text(note, &centred(18, GREY), (middle, 54))?;
    Ok(area.margin(70, 0, 0, 0))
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
            let cure = "only the family schemes at the mbr point have a repair graph; \
                        choose another --figure";
            return Err(Usage(cure.into()).into());
        }
    };
    let mut svg = String::new();
    {
        let size = (PANEL.0 * panels.len() as u32, PANEL.1);
        let page = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        page.fill(&WHITE)?;
        for (panel, area) in panels.iter().zip(page.split_evenly((1, panels.len()))) {
            panel(&area, plan)?;
        }
        page.present()?;
    }
    Ok(svg)
}
