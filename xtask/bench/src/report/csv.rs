//! The results in long form, one figure to a line, as pandas and R read them.

use anyhow::Result;
use serde::Serialize;

use super::{Cell, Report};

const HEADINGS: [&str; 7] =
    ["measure", "table", "row", "column", "value", "lower_quartile", "upper_quartile"];

impl Report {
    pub(super) fn csv(&self) -> Result<String> {
        let mut lines = Vec::new();
        for section in &self.measures {
            let mut add = |table: &str, row: &str, column: &str, cell: &Cell| {
                let [value, lower, upper] = fields(cell)?;
                lines.push([
                    section.name.clone(),
                    table.into(),
                    row.into(),
                    column.into(),
                    value,
                    lower,
                    upper,
                ]);
                Some(())
            };
            for table in &section.findings.tables {
                for (row, name) in table.names.iter().enumerate() {
                    for column in &table.columns {
                        add(&table.id, name, &column.key, &column.cells[row]);
                    }
                }
            }
            for goal in &section.findings.goals {
                add("goals", &goal.figure, "measured", &goal.measured.into());
            }
        }
        csv(&HEADINGS, lines)
    }
}

/// The value and its quartiles, unrounded. `None` for an empty cell.
fn fields(cell: &Cell) -> Option<[String; 3]> {
    Some(match cell {
        Cell::Text(text) => [text.clone(), String::new(), String::new()],
        Cell::Spread(it) => [it.median, it.lower_quartile, it.upper_quartile].map(|it| it.to_string()),
        _ => [cell.spread()?.median.to_string(), String::new(), String::new()],
    })
}

/// The headings stand even above no line.
pub fn csv(headings: &[&str], lines: impl IntoIterator<Item: Serialize>) -> Result<String> {
    let mut writer = csv::WriterBuilder::new().has_headers(false).from_writer(Vec::new());
    writer.write_record(headings)?;
    lines.into_iter().try_for_each(|line| writer.serialize(line))?;
    Ok(String::from_utf8(writer.into_inner()?)?)
}
