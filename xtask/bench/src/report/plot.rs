//! Draws tables as SVG: a bar for each row's median, and a whisker between its quartiles.

use super::{Cell, Table};
use crate::statistics::{Spread, rounded};

const WIDTH: f64 = 780.0;
const MARGIN: f64 = 16.0;
/// Where the bars begin, and the length of the longest.
const AXIS: f64 = 290.0;
const LONGEST: f64 = 400.0;
const LINE: f64 = 24.0;
const STYLE: &str = "text{font:13px sans-serif;fill:#1f2328}.title{font-weight:bold}.name{text-anchor:end}\
                     .unit{fill:#59636e}.ours{fill:#2f7ed8}.peer{fill:#b4bcc4}path{stroke:#1f2328;fill:none}";

pub fn svg(tables: &[Table]) -> String {
    let (mut shapes, mut y) = (Vec::new(), 0.0);
    for table in tables {
        let (column, bars) = (table.plotted_column(), bars(table));
        // Tables of one unit share a scale.
        let alike = tables.iter().filter(|other| other.plotted_column().heading == column.heading);
        let most =
            alike.flat_map(self::bars).map(|(_, it)| it.upper_quartile).fold(f64::MIN_POSITIVE, f64::max);
        y += LINE + 4.0;
        shapes.push(text("title", MARGIN, y, &table.title));
        y += LINE - 4.0;
        shapes.push(text("unit", AXIS, y, &column.heading));
        shapes.push(format!(r#"<path d="M{AXIS} {}v{}"/>"#, y + 7.0, LINE * bars.len() as f64));
        for (name, spread) in bars {
            y += LINE;
            shapes.push(bar(name, spread, most, y));
        }
        y += LINE / 2.0;
    }
    let height = y + MARGIN;
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" viewBox=\"0 0 {WIDTH} {height}\">\n\
         <style>{STYLE}</style>\n<rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{}\n</svg>\n",
        shapes.join("\n")
    )
}

/// A baseline's net cost is zero, and has no bar.
fn bars(table: &Table) -> Vec<(&str, Spread)> {
    let spread = |cell: &Cell| match *cell {
        Cell::Spread(spread) => Some(spread),
        Cell::Count(count) => Some(Spread::of([count as f64])),
        Cell::Number(number) => Some(Spread::of([number])),
        Cell::Ratio(number) | Cell::Share(number) => number.map(|number| Spread::of([number])),
    };
    let rows = table.names.iter().zip(&table.plotted_column().cells);
    let bars = rows.filter_map(|(name, cell)| Some((name.as_str(), spread(cell)?)));
    bars.filter(|&(_, spread)| spread != Spread::of([0.0])).collect()
}

/// `y` is the baseline of the row's text.
fn bar(name: &str, spread: Spread, most: f64, y: f64) -> String {
    let [lower, median, upper] = [spread.lower_quartile, spread.median, spread.upper_quartile]
        .map(|value| (value.max(0.0) / most * LONGEST).round());
    let class = if name.starts_with("portgate") { "ours" } else { "peer" };
    let mut shapes = text("name", AXIS - 8.0, y, name);
    shapes += &format!(r#"<rect class="{class}" x="{AXIS}" y="{}" width="{median}" height="16"/>"#, y - 13.0);
    if upper > lower {
        shapes += &format!(r#"<path d="M{} {}v8m0-4h{}m0-4v8"/>"#, AXIS + lower, y - 9.0, upper - lower);
    }
    shapes + &text("value", AXIS + upper + 6.0, y, &rounded(spread.median))
}

fn text(class: &str, x: f64, y: f64, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    format!(r#"<text class="{class}" x="{x}" y="{y}">{words}</text>"#)
}
