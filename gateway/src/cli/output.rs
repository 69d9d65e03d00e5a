//! Printing, for people and for programs.

use std::fmt::Display;
use std::io::{ErrorKind, Write};
use std::net::Ipv6Addr;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::table::Layout;
use crate::admin::Pages;
pub use crate::text::printable;
use crate::text::printable_json;

/// In a table, for what is unknown or does not apply.
pub const NONE: &str = "-";

#[derive(Debug, thiserror::Error)]
#[error("standard output was closed")]
pub struct Closed;

/// Unlike `print!`, does not panic when the pipe is closed.
pub fn text(text: &str) -> anyhow::Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(Closed.into()),
        written => Ok(written?),
    }
}

pub fn line(line: impl Display) -> anyhow::Result<()> {
    text(&format!("{line}\n"))
}

pub fn json(value: &impl Serialize) -> anyhow::Result<()> {
    line(printable_json(&serde_json::to_string_pretty(value)?))
}

/// Prints the pages as one array, an item to a line. A listing that fails midway leaves the array open.
pub fn json_array<T: Serialize + DeserializeOwned>(mut pages: Pages) -> anyhow::Result<()> {
    json_pages(std::iter::from_fn(|| pages.next::<T>().transpose()))
}

pub fn json_pages<T: Serialize>(pages: impl Iterator<Item = anyhow::Result<Vec<T>>>) -> anyhow::Result<()> {
    let mut begun = false;
    for page in pages {
        let mut items = String::new();
        for item in page? {
            items += if std::mem::replace(&mut begun, true) { ",\n  " } else { "[\n  " };
            items += &serde_json::to_string(&item)?;
        }
        text(&printable_json(&items))?;
    }
    line(if begun { "\n]" } else { "[]" })
}

/// Prints rows in aligned columns. A cell may have several lines.
pub fn columns<const N: usize>(rows: impl IntoIterator<Item = [String; N]>) -> anyhow::Result<()> {
    let lines = rows.into_iter().flat_map(|row| {
        let height = row.iter().map(|cell| cell.lines().count()).max().unwrap_or(0);
        (0..height).map(move |at| row.each_ref().map(|cell| cell.lines().nth(at).unwrap_or("").to_owned()))
    });
    Layout::<N>::left_aligned().print(lines)
}

pub fn or_none(value: Option<impl ToString>) -> String {
    value.map_or_else(|| NONE.to_owned(), |value| value.to_string())
}

/// An internal endpoint, with the B4 that tells it from others of the same address.
pub fn internal(endpoint: impl Display, tunnel: Option<Ipv6Addr>) -> String {
    tunnel.map_or_else(|| endpoint.to_string(), |b4| format!("{endpoint} behind {b4}"))
}

/// The two largest units, which is all that a reader takes in.
pub fn duration(seconds: u64) -> String {
    let whole = humantime::format_duration(Duration::from_secs(seconds)).to_string();
    Vec::from_iter(whole.split(' ').take(2)).join(" ")
}

/// In decimal units, as network speeds are.
pub fn bytes(count: u64) -> String {
    scaled(count, "B")
}

pub fn bit_rate(bytes_per_second: u64) -> String {
    scaled(bytes_per_second.saturating_mul(8), "bit/s")
}

/// As in "1 session" and "2 sessions".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn scaled(count: u64, unit: &str) -> String {
    let mut size = count as f64;
    for prefix in ["k", "M", "G", "T", "P", "E"].into_iter().filter(|_| count >= 1000) {
        size /= 1000.0;
        if size < 999.95 {
            return format!("{size:.1} {prefix}{unit}");
        }
    }
    format!("{count} {unit}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_times_are_short() {
        let sizes = [0, 999, 1000, 999_949, 999_950, u64::MAX].map(bytes);
        assert_eq!(sizes, ["0 B", "999 B", "1.0 kB", "999.9 kB", "1.0 MB", "18.4 EB"]);
        assert_eq!([0, 3600, 7439].map(duration), ["0s", "1h", "2h 3m"]);
    }
}
