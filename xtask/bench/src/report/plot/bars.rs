//! A bar for each row's median, under the row's name, and a whisker between its quartiles.

use super::Drawing;
use crate::report::table::Column;
use crate::report::{Cell, Table};
use crate::statistics::{Spread, rounded};

/// In percent. The rest of the width is for the bar's figure.
const LONGEST: f64 = 78.0;
const THICKNESS: f64 = 12.0;
/// A table whose figures are so many times smaller than another's would have only slivers on a shared scale.
const FAR_SMALLER: f64 = 5.0;
const WHISKER: &str = r#"class="whisker""#;

pub fn draw(drawing: &mut Drawing, table: &Table, column: &Column, beside: &[Table]) {
    let alike = beside.iter().filter_map(Table::plotted_column).filter(|it| it.heading == column.heading);
    let own = highest(column);
    let shared = alike.map(highest).fold(own, f64::max);
    let (most, remark) =
        if own * FAR_SMALLER < shared { (own, ", on a scale of its own") } else { (shared, "") };
    drawing.paragraph("unit", 0.0, &format!("{}{remark}", column.heading));
    for (name, cell) in table.names.iter().zip(&column.cells) {
        // A baseline's net cost is zero, and has no bar.
        let is_baseline = |it: &Spread| *it == Spread::of([0.0]) && column.key.starts_with("net_");
        let Some(spread) = cell.spread().filter(|it| !is_baseline(it)) else { continue };
        let [lower, median, upper] = [spread.lower_quartile, spread.median, spread.upper_quartile]
            .map(|value| value.max(0.0) / most * LONGEST);
        drawing.y += 2.0;
        drawing.paragraph("name", 0.0, name);
        let (top, class) = (drawing.y + 4.0, if name.starts_with("portgate") { "ours" } else { "peer" });
        drawing
            .shapes
            .push(format!(r#"<rect class="{class}" y="{top}" width="{median:.1}%" height="{THICKNESS}"/>"#));
        let middle = top + THICKNESS / 2.0;
        if upper > lower {
            drawing.line(WHISKER, (lower, middle), (upper, middle));
            for x in [lower, upper] {
                drawing.line(WHISKER, (x, middle - 4.0), (x, middle + 4.0));
            }
        }
        let figure = if let Cell::Spread(_) = cell { rounded(spread.median) } else { cell.to_string() };
        drawing.text("unit", upper + 1.5, middle + 4.5, &figure);
        drawing.y = top + THICKNESS;
    }
}

fn highest(column: &Column) -> f64 {
    let spreads = column.cells.iter().filter_map(Cell::spread);
    spreads.map(|spread| spread.upper_quartile).fold(f64::MIN_POSITIVE, f64::max)
}
