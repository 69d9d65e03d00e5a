//! Copies each entry that has a `count`, and fills in the number of each copy.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Range;

use toml::Spanned;
use toml::de::{DeArray, DeTable, DeValue};

use crate::config::{ConfigError, Source};

const MAX_COUNT: u32 = 1000;
/// Counts within counts multiply, so what they make has a bound too. It is in bytes of memory, roughly.
const MAX_EXPANDED: usize = 32 << 20;
const BYTES_OF_A_VALUE: usize = 128;
/// No placeholder is longer than an IPv6 address and a few characters.
const MAX_PLACEHOLDER: usize = 64;

type Value<'a> = Spanned<DeValue<'a>>;

/// A parsed integer borrows its digits, so `numbers` holds those that placeholders stand for.
pub fn expand<'a>(
    source: &Source,
    root: Value<'a>,
    numbers: &'a mut Vec<String>,
) -> Result<Value<'a>, ConfigError> {
    let mut copier = Copier { source, room: MAX_EXPANDED, numbers: Vec::new(), places: HashSet::new() };
    let mut root = copier.copy(&root, Scope::default())?;
    *numbers = copier.numbers;
    fill_numbers(root.get_mut(), &copier.places, &mut numbers.iter());
    Ok(root)
}

#[derive(Clone, Copy, Default)]
struct Scope {
    /// The number of the innermost copy, from 1.
    n: Option<u32>,
    /// In a gateway's configuration, a string that is one placeholder becomes an integer.
    is_config: bool,
}

struct Copier<'a> {
    source: &'a Source<'a>,
    room: usize,
    /// The integers that placeholders stand for, in the order of the document, and where those placeholders begin.
    numbers: Vec<String>,
    places: HashSet<usize>,
}

impl Copier<'_> {
    fn copy<'a>(&mut self, value: &Value<'a>, scope: Scope) -> Result<Value<'a>, ConfigError> {
        self.spend(value.get_ref().as_str().map_or(0, str::len), value.span())?;
        let copy = match (value.get_ref(), scope.n) {
            (DeValue::String(text), Some(n)) => {
                let filled = fill(text, n).map_err(|why| self.source.point(&why, value.span()))?;
                if scope.is_config
                    && text.starts_with('{')
                    && filled.parse::<u32>().is_ok()
                    && !text.contains(':')
                {
                    self.numbers.push(filled);
                    self.places.insert(value.span().start);
                    DeValue::Integer(Default::default())
                } else {
                    DeValue::String(filled.into())
                }
            }
            (DeValue::Table(table), _) => DeValue::Table(self.copy_table(table, scope)?),
            (DeValue::Array(items), _) => DeValue::Array(self.copy_array(items, scope)?),
            (other, _) => other.clone(),
        };
        Ok(Spanned::new(value.span(), copy))
    }

    fn copy_table<'a>(&mut self, table: &DeTable<'a>, scope: Scope) -> Result<DeTable<'a>, ConfigError> {
        let mut copy = DeTable::new();
        for (key, value) in table {
            self.spend(key.get_ref().len(), key.span())?;
            let is_config = scope.is_config || key.get_ref() == "portgate";
            copy.insert(key.clone(), self.copy(value, Scope { is_config, ..scope })?);
        }
        Ok(copy)
    }

    fn copy_array<'a>(&mut self, items: &DeArray<'a>, scope: Scope) -> Result<DeArray<'a>, ConfigError> {
        let mut copies = Vec::new();
        for item in items {
            let (Some(table), Some(count)) = (item.get_ref().as_table(), item.get_ref().get("count")) else {
                copies.push(self.copy(item, scope)?);
                continue;
            };
            let keys = table.iter().filter(|(key, _)| key.get_ref() != "count");
            let entry = DeValue::Table(keys.map(|(key, value)| (key.clone(), value.clone())).collect());
            let entry = Spanned::new(item.span(), entry);
            for n in 1..=self.count(count)? {
                copies.push(self.copy(&entry, Scope { n: Some(n), ..scope })?);
            }
        }
        Ok(copies.into_iter().collect())
    }

    fn count(&self, value: &Value) -> Result<u32, ConfigError> {
        let count =
            value.get_ref().as_integer().and_then(|it| u32::from_str_radix(it.as_str(), it.radix()).ok());
        count.filter(|count| (1..=MAX_COUNT).contains(count)).ok_or_else(|| {
            self.source.point(&format!("count must be a number from 1 to {MAX_COUNT}"), value.span())
        })
    }

    fn spend(&mut self, text_len: usize, span: Range<usize>) -> Result<(), ConfigError> {
        let room = self.room.checked_sub(BYTES_OF_A_VALUE + text_len);
        let too_large = || self.source.point("with its counts, the topology is larger than 32 MiB", span);
        room.map(|room| self.room = room).ok_or_else(too_large)
    }
}

fn fill_numbers<'a>(
    value: &mut DeValue<'a>,
    places: &HashSet<usize>,
    numbers: &mut std::slice::Iter<'a, String>,
) {
    let mut visit = |child: &mut Value<'a>| {
        if !child.get_ref().is_integer() || !places.contains(&child.span().start) {
            fill_numbers(child.get_mut(), places, numbers);
        } else if let Some(Ok(number)) = numbers.next().map(|digits| DeValue::parse(digits)) {
            *child.get_mut() = number.into_inner();
        }
    };
    match value {
        DeValue::Table(table) => table.iter_mut().for_each(|(_, child)| visit(child)),
        DeValue::Array(items) => items.iter_mut().for_each(visit),
        _ => {}
    }
}

/// Replaces each placeholder. Other braces stay, and so does the shell's `${n}`.
fn fill(text: &str, n: u32) -> Result<String, String> {
    let mut pieces = text.split('{');
    let mut filled = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let braced = piece.split_once('}').filter(|(inside, _)| inside.len() <= MAX_PLACEHOLDER);
        let braced = braced.filter(|(inside, _)| !filled.ends_with('$') && inside.trim() == *inside);
        match braced.and_then(|(inside, rest)| Some((inside, value_of(&inside.replace(' ', ""), n)?, rest))) {
            Some((_, Some(value), rest)) => filled.extend([&value, rest]),
            Some((inside, None, _)) => return Err(format!("`{{{inside}}}` is out of range when n is {n}")),
            None => filled.extend(["{", piece]),
        }
    }
    Ok(filled)
}

/// `None` if this is no placeholder, and `Some(None)` if its value is out of range.
fn value_of(placeholder: &str, n: u32) -> Option<Option<String>> {
    if let Some(Ok(base)) = placeholder.strip_suffix("+n").map(str::parse) {
        return Some(match base {
            IpAddr::V4(base) => base.to_bits().checked_add(n).map(|it| Ipv4Addr::from_bits(it).to_string()),
            IpAddr::V6(base) => {
                base.to_bits().checked_add(n.into()).map(|it| Ipv6Addr::from_bits(it).to_string())
            }
        });
    }
    let (sum, is_hex) = placeholder.strip_suffix(":x").map_or((placeholder, false), |sum| (sum, true));
    let offset: i32 = match (sum.strip_prefix('n'), sum.strip_suffix("+n")) {
        (Some(""), _) => 0,
        (Some(signed), _) if signed.starts_with(['+', '-']) => signed.parse().ok()?,
        (_, base) => base?.parse().ok()?,
    };
    Some(n.checked_add_signed(offset).map(|it| if is_hex { format!("{it:x}") } else { it.to_string() }))
}
