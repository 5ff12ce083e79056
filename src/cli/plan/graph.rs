//! The repair graph: each group is a ring of nodes, with a gap between its families.

use std::f64::consts::TAU;

use plotters::element::DashedPathElement;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::report::Plan;
use super::style::{Area, COLOURS, GREY, INK, centred, font, titled};
use crate::cli::term::count;
use crate::scheme::{Group, Layout};

const KEY_HEIGHT: u32 = 64;

/// The gap between families, as a share of the step between nodes.
const GAP: f64 = 0.7;

/// Family 0, and with it the dashed edges, have a colour of their own.
const DASHED: RGBColor = COLOURS[2];

fn family_colour(index: i32) -> RGBColor {
    let others = [COLOURS[0], COLOURS[1], COLOURS[3], COLOURS[5], COLOURS[4]];
    if index == 0 { DASHED } else { others[(index.unsigned_abs() as usize - 1) % others.len()] }
}

fn edge(area: &Area, ends: [(i32, i32); 2], solid: bool, crowded: bool) -> anyhow::Result<()> {
    let (width, opacity) = if crowded { (1, 0.55) } else { (2, 0.9) };
    if solid {
        area.draw(&PathElement::new(ends, GREY.mix(opacity).stroke_width(width)))?;
    } else {
        area.draw(&DashedPathElement::new(ends, 8, 6, DASHED.mix(opacity).stroke_width(width)))?;
    }
    Ok(())
}

fn ring(area: &Area, layout: &Layout, group: Group) -> anyhow::Result<()> {
    let (width, height) = area.dim_in_pixel();
    let half = f64::from(width.min(height)) / 2.0;
    let families = group.size.div_ceil(group.family_size());
    let steps = group.size as f64 + GAP * families as f64;
    let labelled = half > 110.0 && families <= 8;
    let outer = half - if labelled { 30.0 } else { 6.0 };
    let node = (outer * TAU / steps * 0.36).min(outer * 0.25).min(22.0);
    // The middle of the first family is at the top.
    let place = |member: f64, radius: f64| {
        let family = (member / group.family_size() as f64).floor();
        let step = member + GAP * family - (group.family_size() - 1) as f64 / 2.0;
        let (sin, cos) = (TAU * step / steps).sin_cos();
        let x = f64::from(width) / 2.0 + radius * sin;
        let y = f64::from(height) / 2.0 - radius * cos;
        (x.round() as i32, y.round() as i32)
    };
    let centre = |position: usize| place((position - group.start) as f64, outer - node);

    let crowded = group.size * group.d > 80;
    for position in group.positions() {
        for helper in layout.helpers(position).into_iter().filter(|&helper| helper > position) {
            let solid = layout.helpers(helper).contains(&position);
            edge(area, [centre(position), centre(helper)], solid, crowded)?;
        }
    }
    for position in group.positions() {
        let index = group.family_index(position);
        let colour = family_colour(index);
        let (fill, ink) = if index < 0 { (WHITE, colour) } else { (colour, WHITE) };
        area.draw(&Circle::new(centre(position), node, fill.filled()))?;
        area.draw(&Circle::new(centre(position), node, colour.stroke_width(2)))?;
        let style = centred((node * 1.25) as u32, ink);
        area.draw_text(&(position + 1).to_string(), &style, centre(position))?;
    }
    if labelled {
        let members: Vec<usize> = (0..group.size).collect();
        let index = |member: usize| group.family_index(group.start + member);
        for family in members.chunk_by(|&a, &b| index(a) == index(b)) {
            let (x, y) = place((family[0] + family[family.len() - 1]) as f64 / 2.0, outer + 14.0);
            // Text beside a ring needs more room than text above it.
            let aside = f64::from(x - width as i32 / 2) / outer;
            let spare = (f64::from(width) / 2.0 - half).min(30.0);
            let index = index(family[0]);
            let name = if spare < 30.0 { format!("{index}") } else { format!("family {index}") };
            let at = (x + (aside * spare) as i32, y);
            area.draw_text(&name, &centred(19, family_colour(index)), at)?;
        }
    }
    Ok(())
}

fn key(area: &Area, dashed: bool) -> anyhow::Result<()> {
    let lines = [
        (true, "a packet that both nodes store"),
        (false, "a packet that the hollow node stores, and family 0 can compute"),
    ];
    let left = if dashed { 90 } else { 220 };
    for (row, (solid, text)) in (0..).zip(lines).take(1 + usize::from(dashed)) {
        let y = 18 + 24 * row;
        edge(area, [(left, y), (left + 40, y)], solid, false)?;
        let style = font(18, INK).pos(Pos::new(HPos::Left, VPos::Center));
        area.draw_text(text, &style, (left + 50, y))?;
    }
    Ok(())
}

pub(super) fn draw(area: &Area, plan: &Plan) -> anyhow::Result<()> {
    let layout = &plan.layout;
    let n = layout.n();
    let k = layout.k();
    let d = layout.d();
    let packets = count(layout.packets(), "data packet");
    let note = format!("{packets} in a stripe, {d} on each node. Colours mark families.");
    let area = titled(area, &format!("Repair graph of ({n},{k},{d}), {}", layout.scheme()), &note)?;
    let (rings, below) = area.split_vertically(area.dim_in_pixel().1 - KEY_HEIGHT);
    key(&below, layout.dashed_edges() > 0)?;

    let groups = layout.groups().len();
    let (width, height) = rings.dim_in_pixel();
    let side = |&rows: &usize| (width as usize / groups.div_ceil(rows)).min(height as usize / rows);
    let rows = (1..=groups).rev().max_by_key(side).unwrap_or(1);
    let cells = rings.split_evenly((rows, groups.div_ceil(rows)));
    layout.each_group().zip(cells).try_for_each(|(group, cell)| ring(&cell, layout, group))
}
