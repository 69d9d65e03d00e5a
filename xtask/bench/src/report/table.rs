//! A table of figures, as Markdown or as JSON.

use std::fmt;

use comfy_table::{CellAlignment, presets};
use serde::{Serialize, Serializer};
use serde_json::json;

use crate::statistics::{Spread, rounded};

#[derive(Clone, Copy, Serialize)]
#[serde(untagged)]
pub enum Cell {
    Spread(Spread),
    Count(u64),
    Number(f64),
    Ratio(Option<f64>),
    Share(Option<f64>),
}

pub struct Column {
    key: &'static str,
    pub heading: String,
    pub cells: Vec<Cell>,
}

pub struct Table {
    id: String,
    pub title: String,
    pub names: Vec<String>,
    columns: Vec<Column>,
    plotted: usize,
}

impl Table {
    pub fn new(id: &str, title: &str, names: impl IntoIterator<Item: ToString>) -> Self {
        let names = names.into_iter().map(|name| name.to_string()).collect();
        Self { id: id.into(), title: title.into(), names, columns: Vec::new(), plotted: 0 }
    }

    /// Adds a cell to each row. `key` names it in JSON.
    pub fn column(
        mut self,
        key: &'static str,
        heading: &str,
        cells: impl IntoIterator<Item: Into<Cell>>,
    ) -> Self {
        self.columns.push(Column {
            key,
            heading: heading.into(),
            cells: cells.into_iter().map(Into::into).collect(),
        });
        self
    }

    /// Has the plot show the latest column, in place of the first.
    pub fn plotted(self) -> Self {
        Self { plotted: self.columns.len() - 1, ..self }
    }

    pub fn plotted_column(&self) -> &Column {
        &self.columns[self.plotted]
    }
}

/// Aligns the columns to the right, but for the first `words`.
pub fn markdown(header: Vec<String>, rows: impl IntoIterator<Item = Vec<String>>, words: usize) -> String {
    let mut table = comfy_table::Table::new();
    table.load_style(presets::ASCII_MARKDOWN);
    table.set_header(header).add_rows(rows);
    table.column_iter_mut().skip(words).for_each(|column| column.set_cell_alignment(CellAlignment::Right));
    table.to_string()
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let line = |first: &str, cell: &dyn Fn(&Column) -> String| {
            std::iter::once(first.to_owned()).chain(self.columns.iter().map(cell)).collect()
        };
        let rows =
            self.names.iter().enumerate().map(|(row, name)| line(name, &|it| it.cells[row].to_string()));
        write!(f, "{}:\n\n{}", self.title, markdown(line("", &|column| column.heading.clone()), rows, 1))
    }
}

impl Serialize for Table {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let rows = self.names.iter().enumerate().map(|(row, name)| {
            let mut object = json!({ "name": name });
            self.columns.iter().for_each(|column| object[column.key] = json!(column.cells[row]));
            object
        });
        json!({ "id": self.id, "title": self.title, "rows": rows.collect::<Vec<_>>() }).serialize(serializer)
    }
}

impl From<Spread> for Cell {
    fn from(spread: Spread) -> Self {
        Self::Spread(spread)
    }
}

impl From<u64> for Cell {
    fn from(count: u64) -> Self {
        Self::Count(count)
    }
}

impl From<f64> for Cell {
    fn from(number: f64) -> Self {
        Self::Number(number)
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Spread(spread) => spread.fmt(f),
            Self::Count(count) => count.fmt(f),
            Self::Number(number) | Self::Ratio(Some(number)) => f.write_str(&rounded(number)),
            Self::Share(Some(share)) => write!(f, "{:.2}%", share * 100.0),
            Self::Ratio(None) | Self::Share(None) => Ok(()),
        }
    }
}
