//! A table of figures, as Markdown or as JSON.

use std::fmt;

use comfy_table::{CellAlignment, presets};
use serde::{Serialize, Serializer};
use serde_json::json;

use crate::statistics::{Spread, rounded};

#[derive(Clone, Serialize)]
#[serde(untagged)]
pub enum Cell {
    Spread(Spread),
    Count(u64),
    Number(f64),
    Ratio(Option<f64>),
    Share(Option<f64>),
    Text(String),
    Empty,
}

impl Cell {
    /// A lone number is its own quartiles.
    pub fn spread(&self) -> Option<Spread> {
        match *self {
            Self::Spread(spread) => Some(spread),
            Self::Count(count) => Some(Spread::of([count as f64])),
            Self::Number(number) => Some(Spread::of([number])),
            Self::Ratio(number) | Self::Share(number) => number.map(|number| Spread::of([number])),
            Self::Text(_) | Self::Empty => None,
        }
        .filter(|spread| spread.median.is_finite())
    }
}

#[derive(Serialize)]
pub struct Column {
    pub key: String,
    pub heading: String,
    #[serde(skip)]
    pub cells: Vec<Cell>,
    /// The rows whose figure is the sender's limit, and not the gateway's.
    #[serde(skip)]
    pub limited_by_sender: Vec<usize>,
}

impl Column {
    pub fn has_numbers(&self) -> bool {
        self.cells.iter().any(|cell| cell.spread().is_some())
    }
}

/// For a table whose columns differ in one quantity, such as the frame size: that quantity, and what the cells count.
#[derive(Serialize)]
pub struct Axes {
    pub x_label: String,
    pub y_label: String,
}

pub struct Table {
    pub id: String,
    pub title: String,
    pub names: Vec<String>,
    pub columns: Vec<Column>,
    pub axes: Option<Axes>,
    plotted: Option<usize>,
}

impl Table {
    pub fn new(id: &str, title: &str, names: impl IntoIterator<Item: ToString>) -> Self {
        let names = names.into_iter().map(|name| name.to_string()).collect();
        Self { id: id.into(), title: title.into(), names, columns: Vec::new(), axes: None, plotted: None }
    }

    /// Adds a cell to each row. `key` names it in JSON.
    pub fn column(
        mut self,
        key: impl Into<String>,
        heading: &str,
        cells: impl IntoIterator<Item: Into<Cell>>,
    ) -> Self {
        let mut cells: Vec<Cell> = cells.into_iter().map(Into::into).collect();
        cells.resize(self.names.len(), Cell::Empty);
        self.columns.push(Column {
            key: key.into(),
            heading: heading.into(),
            cells,
            limited_by_sender: Vec::new(),
        });
        self
    }

    /// Has the plot show the latest column, in place of the first that has numbers.
    pub fn plotted(self) -> Self {
        Self { plotted: self.columns.len().checked_sub(1), ..self }
    }

    /// Has a plot of lines mark these rows of the latest column.
    pub fn limited_by_sender(mut self, rows: impl IntoIterator<Item = usize>) -> Self {
        if let Some(column) = self.columns.last_mut() {
            column.limited_by_sender.extend(rows);
        }
        self
    }

    /// What stands under the table, if one of its figures needs it.
    pub fn note(&self) -> Option<&'static str> {
        let are_all_net = self.axes.as_ref().is_some_and(|axes| axes.y_label.starts_with("Net "));
        // A round trip's baseline is routing, which XDP can truly beat, so only a packet's cost is judged.
        let net = self.columns.iter().filter(|column| are_all_net || column.key == "net_ns");
        // The baseline's own is zero in every round.
        let is_lost =
            |cell: &Cell| matches!(cell, Cell::Spread(it) if it.median <= 0.0 && *it != Spread::of([0.0]));
        net.flat_map(|column| &column.cells)
            .any(is_lost)
            .then_some("A net cost at or below zero is lost in the noise.")
    }

    /// Has the plot show a line for each row, across the columns.
    pub fn with_axes(self, x_label: &str, y_label: &str) -> Self {
        Self { axes: Some(Axes { x_label: x_label.into(), y_label: y_label.into() }), ..self }
    }

    /// `None` if the table has no number.
    pub fn plotted_column(&self) -> Option<&Column> {
        let chosen = self.plotted.and_then(|index| self.columns.get(index));
        chosen.into_iter().chain(&self.columns).find(|column| column.has_numbers())
    }
}

/// Aligns the columns to the right, but for the first `words`.
pub fn markdown(header: Vec<String>, rows: impl IntoIterator<Item = Vec<String>>, words: usize) -> String {
    let mut table = comfy_table::Table::new();
    table.load_style(presets::ASCII_MARKDOWN);
    let escaped = |cells: Vec<String>| -> Vec<String> {
        cells
            .iter()
            .map(|cell| cell.replace('|', "\\|").replace('<', "\\<").replace(char::is_control, " "))
            .collect()
    };
    table.set_header(escaped(header)).add_rows(rows.into_iter().map(escaped));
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
        let is_text = |column: &&Column| column.cells.iter().any(|cell| matches!(cell, Cell::Text(_)));
        let words = 1 + self.columns.iter().take_while(|it| is_text(it) && !it.has_numbers()).count();
        let axes = self.axes.as_ref().map(|axes| format!(". {axes}")).unwrap_or_default();
        write!(f, "{}{axes}:\n\n{}", self.title, markdown(line("", &|it| it.heading.clone()), rows, words))?;
        self.note().map_or(Ok(()), |note| write!(f, "\n\n{note}"))
    }
}

/// The headings of a table with axes name no units, so this text stands above it.
impl fmt::Display for Axes {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}, by {}", self.y_label, self.x_label.to_lowercase())
    }
}

impl Serialize for Table {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let rows = self.names.iter().enumerate().map(|(row, name)| {
            let mut object = json!({ "name": name });
            self.columns.iter().for_each(|column| object[&column.key] = json!(column.cells[row]));
            object
        });
        let (Self { id, title, columns, axes, .. }, rows) = (self, rows.collect::<Vec<_>>());
        json!({ "id": id, "title": title, "columns": columns, "axes": axes, "rows": rows })
            .serialize(serializer)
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

impl From<String> for Cell {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl<T: Into<Self>> From<Option<T>> for Cell {
    fn from(cell: Option<T>) -> Self {
        cell.map_or(Self::Empty, Into::into)
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Spread(spread) => spread.fmt(f),
            Self::Count(count) => count.fmt(f),
            Self::Number(number) | Self::Ratio(Some(number)) => f.write_str(&rounded(number)),
            Self::Share(Some(share)) => write!(f, "{:.2}%", share * 100.0),
            Self::Text(ref text) => f.write_str(text),
            Self::Ratio(None) | Self::Share(None) | Self::Empty => Ok(()),
        }
    }
}
