//! The page, the colours and the type that all figures share.

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

pub(super) type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const PANEL: (u32, u32) = (720, 600);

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

/// An SVG document of `count` panels in a row, each drawn by `draw` with its index.
pub(super) fn page(
    count: usize,
    draw: impl Fn(&Area, usize) -> anyhow::Result<()>,
) -> anyhow::Result<String> {
    let mut svg = String::new();
    {
        let size = (PANEL.0 * count as u32, PANEL.1);
        let page = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        page.fill(&WHITE)?;
        for (index, area) in page.split_evenly((1, count)).iter().enumerate() {
            draw(area, index)?;
        }
        page.present()?;
    }
    Ok(svg)
}
