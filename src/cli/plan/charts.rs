//! The line charts: storage against repair traffic, and repair traffic against k.

use std::ops::Range;

use num_rational::Ratio;
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::report::{Plan, distinct, under};
use super::style::{Area, COLOURS, GREY, INK, font, titled};
use crate::scheme::Scheme;
use crate::scheme::tradeoff::blind_packets;

type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;

/// Each scheme has the same colour in every chart.
fn colour(scheme: &str) -> RGBColor {
    match scheme {
        "blind" => COLOURS[2],
        "family" => COLOURS[1],
        "family-plus" => COLOURS[0],
        _ => COLOURS[3],
    }
}

fn axes<'a, 'b>(
    area: &'a Area<'b>,
    (x_name, x): (&str, Range<f64>),
    (y_name, y): (&str, Range<f64>),
    x_labels: usize,
) -> anyhow::Result<Chart<'a, 'b>> {
    let mut chart = ChartBuilder::on(area)
        .margin(14)
        .margin_right(28)
        .x_label_area_size(52)
        .y_label_area_size(76)
        .build_cartesian_2d(x, y)?;
    let number = |value: &f64| ((value * 1e4).round() / 1e4).to_string();
    chart
        .configure_mesh()
        .x_desc(x_name)
        .y_desc(y_name)
        .x_labels(x_labels)
        .y_labels(8)
        .x_label_formatter(&number)
        .y_label_formatter(&number)
        .max_light_lines(0)
        .bold_line_style(GREY.mix(0.18))
        .axis_style(GREY)
        .label_style(font(17, GREY))
        .axis_desc_style(font(19, INK))
        .draw()?;
    Ok(chart)
}

fn curve(
    chart: &mut Chart,
    name: String,
    colour: RGBColor,
    points: Vec<(f64, f64)>,
) -> anyhow::Result<()> {
    let stroke = colour.stroke_width(3);
    chart
        .draw_series(LineSeries::new(points, stroke))?
        .label(name)
        .legend(move |(x, y)| PathElement::new([(x, y), (x + 22, y)], stroke));
    Ok(())
}

fn legend<'a, 'b: 'a>(chart: &mut Chart<'a, 'b>) -> anyhow::Result<()> {
    let mut legend = chart.configure_series_labels();
    legend.position(SeriesLabelPosition::UpperRight).label_font(font(18, INK));
    Ok(legend.background_style(WHITE.mix(0.9)).border_style(GREY.mix(0.4)).draw()?)
}

fn float(ratio: Ratio<usize>) -> f64 {
    *ratio.numer() as f64 / *ratio.denom() as f64
}

/// The range of some values, with room below and more above.
fn span(values: impl Iterator<Item = f64> + Clone) -> Range<f64> {
    let low = values.clone().fold(f64::INFINITY, f64::min);
    let high = values.fold(0.0, f64::max);
    let room = (high - low).max(high / 4.0);
    (low - room * 0.12).max(0.0)..high + room * 0.2
}

pub(super) fn tradeoff(area: &Area, plan: &Plan) -> anyhow::Result<()> {
    let n = plan.layout.n();
    let k = plan.layout.k();
    let d = plan.layout.d();
    let title = format!("Storage against repair traffic for ({n},{k},{d})");
    let area = titled(area, &title, "As shares of the data. Lower and further left is better.")?;
    let corners = plan.tradeoffs.iter().flat_map(|tradeoff| &tradeoff.corners);
    let x = span(corners.clone().map(|corner| float(corner.gamma)));
    let y = span(corners.map(|corner| float(corner.alpha)));
    let right = x.end;
    let top = y.end;
    let mut chart = axes(&area, ("Sent in one repair (γ)", x), ("Stored on each node (α)", y), 8)?;

    for (same, corners) in distinct(&plan.tradeoffs) {
        // The generalized scheme is named only where it adds a curve.
        let named =
            same.iter().enumerate().filter(|(i, t)| *i == 0 || !t.scheme.starts_with("gen"));
        let names: Vec<String> = named.map(|(_, tradeoff)| tradeoff.name()).collect();
        let colour = colour(same[names.len() - 1].scheme);
        let points: Vec<_> = corners.iter().map(|c| (float(c.gamma), float(c.alpha))).collect();
        let ends = [(right, points[0].1), (points[points.len() - 1].0, top)];
        curve(&mut chart, names.join(", "), colour, [&ends[..1], &points, &ends[1..]].concat())?;
        chart.draw_series(points.into_iter().map(|at| Circle::new(at, 4, colour.filled())))?;
    }

    let alpha = plan.cost.stored_per_byte / n as f64;
    let ring = INK.stroke_width(2);
    chart
        .draw_series([Circle::new((alpha * plan.cost.sent_per_byte_lost, alpha), 9, ring)])?
        .label("this layout")
        .legend(move |(x, y)| Circle::new((x + 11, y), 6, ring));
    legend(&mut chart)
}

pub(super) fn traffic(area: &Area, plan: &Plan) -> anyhow::Result<()> {
    let layout = &plan.layout;
    let n = layout.n();
    let chosen = layout.k();
    let d = layout.d();
    let gamma = |scheme: Option<Scheme>, k| {
        d as f64 / scheme.map_or(blind_packets(k, d), |s| under(s, layout, k).packets()) as f64
    };
    let percent = |scheme| 100.0 * gamma(scheme, chosen) / gamma(None, chosen);
    let note = format!(
        "At k = {chosen}, family-plus sends {:.0}% of what blind repair does.",
        percent(Some(Scheme::FamilyPlus))
    );
    let area = titled(area, &format!("Least repair traffic for n = {n}, d = {d}"), &note)?;

    // The steep start, where the schemes hardly differ, would flatten the rest.
    let first = (d / 3).clamp(1, chosen);
    let top = gamma(None, first) * 1.1;
    let x = ("Nodes that hold all data (k)", 0.0..n as f64);
    let y = ("Sent in one repair, as a share of the data (γ)", 0.0..top);
    let mut chart = axes(&area, x, y, (n + 1).min(8))?;
    let at = chosen as f64;
    chart.draw_series(DashedLineSeries::new([(at, 0.0), (at, top)], 5, 5, GREY.into()))?;

    let mut last_label = f64::INFINITY;
    for scheme in [None, Some(Scheme::Family), Some(Scheme::FamilyPlus)] {
        let name = scheme.map_or("blind".into(), |scheme| scheme.to_string());
        let colour = colour(&name);
        let points = (first..=n).map(|k| (k as f64, gamma(scheme, k))).collect();
        curve(&mut chart, name, colour, points)?;
        let height = gamma(scheme, chosen);
        chart.draw_series([Circle::new((at, height), 5, colour.filled())])?;
        if last_label - height > top / 25.0 {
            let (side, gap) = if chosen * 10 < n * 9 { (HPos::Left, 8) } else { (HPos::Right, -8) };
            let style = font(19, colour).pos(Pos::new(side, VPos::Bottom));
            let label = Text::new(format!("{:.0}%", percent(scheme)), (gap, -5), style);
            chart.draw_series([EmptyElement::at((at, height)) + label])?;
            last_label = height;
        }
    }
    legend(&mut chart)
}
