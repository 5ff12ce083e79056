//! The figure of a pool: at each point, a bar for each disk, filled as far as the pool uses it.

use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::report::{Outcome, Pool};
use super::text::purpose;
use super::units::Units;
use crate::cli::plan::style::{Area, COLOURS, GREY, INK, centred, font, page, titled};

const GIVEN: RGBColor = COLOURS[0];
const LEFT_OVER: RGBColor = RGBColor(208, 215, 222);

const KEY_HEIGHT: u32 = 40;

/// The most characters of a domain's name that are shown.
const NAME_LENGTH: usize = 12;

/// About the pixels across all bars, and across one character of a label.
const WIDTH: usize = 600;
const CHARACTER: usize = 9;

/// The figure as an SVG document.
pub fn draw(pool: &Pool) -> anyhow::Result<String> {
    page(pool.points.len(), |area, index| panel(area, pool, &pool.points[index]))
}

fn panel(area: &Area, pool: &Pool, at: &Outcome) -> anyhow::Result<()> {
    let units = Units::of(pool);
    let usable = units.show(at.usable_bytes);
    let unused = units.show(at.unused_bytes);
    let title = format!("{}, for the {}: {usable} of files", at.point, purpose(at.point));
    let total = units.show(pool.total_bytes);
    let note = format!("Any {} may be lost. Of {total}, {unused} is left over.", pool.survive);
    let area = titled(area, &title, &note)?;
    let (above, below) = area.split_vertically(area.dim_in_pixel().1 - KEY_HEIGHT);
    bars(&above, pool, at)?;
    key(&below)
}

fn bars(area: &Area, pool: &Pool, at: &Outcome) -> anyhow::Result<()> {
    let largest = pool.nodes.iter().map(|disk| disk.size_bytes).max().unwrap_or(0).max(1);
    let (unit, unit_name) = Units::of(pool).largest_in(largest);
    let height = |bytes: u64| bytes as f64 / unit;
    let names: Vec<String> =
        pool.nodes.iter().map(|disk| short(disk.domain.as_deref().unwrap_or(""))).collect();
    let name_width = CHARACTER * names.iter().map(|name| name.chars().count()).max().unwrap_or(0);
    let step = WIDTH / pool.nodes.len();
    let upright = name_width > step;

    let mut chart = ChartBuilder::on(area)
        .margin(14)
        .margin_right(28)
        .margin_bottom(if upright { 34 + name_width as u32 } else { 50 })
        .y_label_area_size(76)
        .build_cartesian_2d(0.0..pool.nodes.len() as f64, 0.0..height(largest) * 1.04)?;
    chart
        .configure_mesh()
        .disable_x_mesh()
        .y_desc(format!("Size of each disk, in {unit_name}"))
        .y_labels(9)
        .y_label_formatter(&|value| ((value * 1e3).round() / 1e3).to_string())
        .max_light_lines(0)
        .bold_line_style(GREY.mix(0.18))
        .axis_style(GREY)
        .label_style(font(17, GREY))
        .axis_desc_style(font(19, INK))
        .draw()?;

    let small = font(step.min(17) as u32, GREY);
    let name_style = match upright {
        true => small.transform(FontTransform::Rotate270).pos(Pos::new(HPos::Right, VPos::Center)),
        false => small.pos(Pos::new(HPos::Center, VPos::Top)),
    };
    // Where numbers would run into each other, only every fourth disk has one.
    let numbered = if step < 2 * CHARACTER + 2 { 4 } else { 1 };
    for ((disk, used), name) in pool.nodes.iter().zip(&at.nodes).zip(names) {
        let x = disk.number as f64 - 0.5;
        let bar = |bytes, colour: RGBColor| {
            Rectangle::new([(x - 0.4, 0.0), (x + 0.4, height(bytes))], colour.filled())
        };
        chart.draw_series([bar(disk.size_bytes, LEFT_OVER), bar(used.given_bytes, GIVEN)])?;
        let foot = || EmptyElement::at((x, 0.0));
        if disk.number.is_multiple_of(numbered) {
            let number = Text::new(disk.number.to_string(), (0, 15), centred(17, INK));
            chart.draw_series([foot() + number])?;
        }
        if !name.is_empty() {
            chart.draw_series([foot() + Text::new(name, (0, 28), name_style.clone())])?;
        }
    }
    Ok(())
}

/// A name that fits under a bar. Plotters escapes markup, but not what XML has no way to write.
fn short(name: &str) -> String {
    let name = name.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
    if name.chars().count() <= NAME_LENGTH {
        return name;
    }
    // Names tend to differ at their ends.
    let tail = name.chars().skip(name.chars().count() - NAME_LENGTH / 2);
    name.chars().take(NAME_LENGTH / 2 - 1).chain(['…']).chain(tail).collect()
}

fn key(area: &Area) -> anyhow::Result<()> {
    let style = font(18, INK).pos(Pos::new(HPos::Left, VPos::Center));
    for (x, colour, text) in
        [(200, GIVEN, "files and their protection"), (450, LEFT_OVER, "left over")]
    {
        area.draw(&Rectangle::new([(x, 6), (x + 18, 24)], colour.filled()))?;
        area.draw_text(text, &style, (x + 26, 15))?;
    }
    Ok(())
}
