//! A line for each row across the columns of a table with axes, with whiskers between the quartiles.

use super::{Drawing, LINE};
use crate::report::table::Axes;
use crate::report::{Cell, Table};

/// Where the grid begins, in percent. The figures of the scale are to its left.
const LEFT: f64 = 12.0;
const HEIGHT: f64 = 240.0;
/// Okabe and Ito's, which most colour-blind readers tell apart. Further rows repeat them in dashes.
const COLOURS: [&str; 7] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#1f2328"];
/// More headings than this would run into each other on a narrow screen.
const MOST_HEADINGS: usize = 9;

pub fn draw(drawing: &mut Drawing, table: &Table, axes: &Axes) {
    let spreads = || table.columns.iter().flat_map(|column| &column.cells).filter_map(Cell::spread);
    let least = spreads().map(|spread| spread.lower_quartile).fold(0.0, f64::min);
    let ticks = ticks(least, spreads().map(|spread| spread.upper_quartile).fold(0.0, f64::max));
    let (low, high) = (ticks[0], ticks[ticks.len() - 1]);
    drawing.paragraph("unit", 0.0, &axes.y_label);
    let bottom = drawing.y + LINE + HEIGHT;
    let y = |value: f64| bottom - (value - low) / (high - low) * HEIGHT;
    let x = |column: usize| LEFT + (100.0 - LEFT) * (column as f64 + 0.5) / table.columns.len() as f64;
    for &tick in &ticks {
        drawing.line(r#"class="grid""#, (LEFT, y(tick)), (100.0, y(tick)));
        drawing.text("unit end", LEFT - 1.0, y(tick) + 4.0, &short(tick));
    }
    let stride = table.columns.len().div_ceil(MOST_HEADINGS);
    for (index, column) in table.columns.iter().enumerate().rev().step_by(stride) {
        drawing.text("middle", x(index), bottom + LINE, &column.heading);
    }
    drawing.y = bottom + 2.0 * LINE + 2.0;
    drawing.text("unit middle", (LEFT + 100.0) / 2.0, drawing.y, &axes.x_label);
    drawing.y += 4.0;
    for (row, name) in table.names.iter().enumerate() {
        let colour = COLOURS[row % COLOURS.len()];
        let thin = format!(r#"stroke="{colour}""#);
        let thick = format!(r#"class="series" {thin} stroke-dasharray="6 {}""#, row / COLOURS.len() * 4);
        let (mut previous, mut dots) = (None, Vec::new());
        for (index, column) in table.columns.iter().enumerate() {
            let Some(spread) = column.cells[row].spread() else {
                previous = None;
                continue;
            };
            let (x, [lower, median, upper]) =
                (x(index), [spread.lower_quartile, spread.median, spread.upper_quartile].map(y));
            // A heading such as IMIX has no place among the numbers, so no line leads to it.
            let point = column.heading.parse::<f64>().is_ok().then_some((x, median));
            if let Some((from, to)) = previous.zip(point) {
                drawing.line(&thick, from, to);
            }
            previous = point;
            if lower != upper {
                drawing.line(&thin, (x, lower), (x, upper));
                for y in [lower, upper] {
                    drawing.line(&thin, (x - 0.9, y), (x + 0.9, y));
                }
            }
            dots.push(((x, median), column.limited_by_sender.contains(&row)));
        }
        // The dots come last, or the line would cross a hollow one.
        dots.into_iter().for_each(|(place, is_hollow)| dot(drawing, place, colour, is_hollow));
        let middle = drawing.y + LINE - 4.0;
        drawing.line(&thick, (2.0, middle), (LEFT - 2.0, middle));
        drawing.paragraph("name", LEFT, name);
    }
    if table.columns.iter().any(|column| !column.limited_by_sender.is_empty()) {
        dot(drawing, (LEFT / 2.0, drawing.y + LINE - 4.0), "#59636e", true);
        drawing.paragraph("unit", LEFT, "Limited by the sender, not the gateway");
    }
}

fn dot(drawing: &mut Drawing, (x, y): (f64, f64), colour: &str, is_hollow: bool) {
    let look = if is_hollow {
        format!(r#"r="4" fill="white" stroke="{colour}" stroke-width="1.5""#)
    } else {
        format!(r#"r="3" fill="{colour}""#)
    };
    drawing.shapes.push(format!(r#"<circle cx="{x:.1}%" cy="{y:.1}" {look}/>"#));
}

/// Two to seven round numbers that span `least` to `most`.
fn ticks(least: f64, most: f64) -> Vec<f64> {
    let most = if most > least { most } else { least + 1.0 };
    let rough = (most - least) / 5.0;
    let power = 10_f64.powf(rough.log10().floor());
    let step = [1.0, 2.0, 5.0].into_iter().find(|times| times * power >= rough).unwrap_or(10.0) * power;
    ((least / step).floor() as i32..=(most / step).ceil() as i32)
        .map(|count| f64::from(count) * step)
        .collect()
}

fn short(tick: f64) -> String {
    let prefixes = [(1e9, "G"), (1e6, "M"), (1e3, "k")];
    let (unit, prefix) = prefixes.into_iter().find(|&(unit, _)| tick.abs() >= unit).unwrap_or((1.0, ""));
    format!("{}{prefix}", (tick / unit * 1e6).round() / 1e6)
}
