//! Aligned columns, for listings of any length.

use serde::de::DeserializeOwned;
use unicode_width::UnicodeWidthStr;

use super::output;
use crate::admin::Pages;

/// A listing up to this long is sorted, and its columns fit every row. The rest is printed as it comes.
const ROWS_HELD: usize = 50_000;
const GAP: &str = "  ";

/// What a listing has a line for.
pub trait Row<const N: usize>: DeserializeOwned {
    const HEADER: [&str; N];
    /// The headers of the columns that are aligned to the right.
    const NUMBERS: &[&str];

    fn cells(self) -> [String; N];

    fn sort(_rows: &mut [Self]) {}
}

pub fn print<R: Row<N>, const N: usize>(mut pages: Pages) -> anyhow::Result<()> {
    let (mut held, mut ended) = (Vec::<R>::new(), false);
    while !ended && held.len() <= ROWS_HELD {
        match pages.next()? {
            Some(page) => held.extend(page),
            None => ended = true,
        }
    }
    R::sort(&mut held);
    let mut layout = Layout::of::<R>();
    layout.print(with_header(held))?;
    while !ended && let Some(page) = pages.next()? {
        layout.print(page.into_iter().map(R::cells))?;
    }
    Ok(())
}

/// A whole table, with its rows in the order given.
pub fn render<R: Row<N>, const N: usize>(rows: Vec<R>) -> String {
    Layout::of::<R>().render(with_header(rows))
}

fn with_header<R: Row<N>, const N: usize>(rows: Vec<R>) -> impl Iterator<Item = [String; N]> {
    [R::HEADER.map(String::from)].into_iter().chain(rows.into_iter().map(R::cells))
}

/// Columns widen as rows need it, and never narrow.
pub struct Layout<const N: usize> {
    widths: [usize; N],
    to_right: [bool; N],
}

impl<const N: usize> Layout<N> {
    fn of<R: Row<N>>() -> Self {
        Self { widths: [0; N], to_right: R::HEADER.map(|name| R::NUMBERS.contains(&name)) }
    }

    pub fn left_aligned() -> Self {
        Self { widths: [0; N], to_right: [false; N] }
    }

    pub fn print(&mut self, rows: impl Iterator<Item = [String; N]>) -> anyhow::Result<()> {
        output::text(&self.render(rows))
    }

    /// Any cell may hold a stranger's text.
    fn render(&mut self, rows: impl Iterator<Item = [String; N]>) -> String {
        let rows = Vec::from_iter(rows.map(|row| row.map(|cell| output::printable(&cell))));
        for row in &rows {
            self.widths = std::array::from_fn(|column| self.widths[column].max(row[column].width()));
        }
        let mut text = String::new();
        for row in &rows {
            for (column, cell) in row.iter().enumerate() {
                let fill = " ".repeat(self.widths[column] - cell.width());
                text.extend(if self.to_right[column] { [&fill, cell, GAP] } else { [cell, &fill, GAP] });
            }
            text.truncate(text.trim_end_matches(' ').len());
            text.push('\n');
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_are_measured_as_a_terminal_shows_them() {
        let mut layout = Layout { widths: [0; 3], to_right: [false, true, false] };
        let rows = [["游戏机", "1", "a"], ["e\u{301}", "100", ""], ["a\nb", "10", "c"]];
        let text = layout.render(rows.into_iter().map(|row| row.map(String::from)));
        assert_eq!(text, "游戏机    1  a\ne\u{301}       100\na\\nb     10  c\n");
    }
}
