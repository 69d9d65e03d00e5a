//! Reads what is sound in a file that redb refuses, or has rolled back.
//!
//! redb's file is a tree of pages, each with its checksum in its parent (see its design document). A walk from
//! the root thus meets no stale page, and takes no page that has changed. redb itself gives up at the first bad one.

use std::collections::{BTreeMap, BTreeSet};

use super::checksum::{self, Repairs};

const PAGE: usize = 4096;
/// No record comes near a page of 64 KiB.
const MAX_ORDER: u64 = 4;
const HEADER: usize = 320;
const FLAGS: usize = 9;
const RECOVERY_REQUIRED: u8 = 2;
/// The header has a slot for each of the last two commits.
const SLOTS: [usize; 2] = [64, 192];
const SLOT: usize = 128;
const SLOT_ROOT: usize = 8;
const SLOT_COMMIT: usize = 104;
const SLOT_CHECKSUM: usize = 112;
/// Where a table's definition says whether it has a root. The root follows.
const HAS_ROOT: usize = 9;
const LEAF: u8 = 1;
const BRANCH: u8 = 2;

/// Fills a buffer from an offset of the file, or fails.
pub type Source<'a> = &'a dyn Fn(&mut [u8], u64) -> Option<()>;

/// The store's two tables, undecoded.
#[derive(Default, PartialEq, Eq)]
pub struct Rows {
    pub meta: BTreeMap<String, Vec<u8>>,
    pub mappings: BTreeMap<u64, Vec<u8>>,
}

#[derive(Default)]
pub struct Salvage {
    pub rows: Rows,
    /// The rows are all those of the last commit.
    pub is_whole: bool,
    pub repaired_bits: usize,
}

pub fn was_closed(source: Source) -> bool {
    let mut flags = [0];
    source(&mut flags, FLAGS as u64).is_some() && flags[0] & RECOVERY_REQUIRED == 0
}

pub fn salvage(source: Source) -> Salvage {
    let mut header = [0; HEADER];
    let mut walk = Walk { source, repairs: Repairs::new(), is_whole: source(&mut header, 0).is_some() };
    let is_sound = |slot: &[u8]| {
        bytes(slot, SLOT_CHECKSUM).map(u128::from_le_bytes) == Some(checksum::long(&slot[..SLOT_CHECKSUM]))
    };
    let commits = SLOTS.map(|at| {
        let slot = &mut header[at..][..SLOT];
        walk.repairs.make_sound(slot, is_sound).then_some(())?;
        Some((bytes(slot, SLOT_COMMIT).map(u64::from_le_bytes)?, Link::at(slot, SLOT_ROOT)?))
    });
    let newest = commits.iter().flatten().max_by_key(|(number, _)| number);
    let rows = newest.map(|&(_, root)| walk.rows(root)).unwrap_or_default();
    // A slot that cannot be read may have had a later commit.
    let is_whole = walk.is_whole && commits.iter().all(Option::is_some);
    Salvage { rows, is_whole, repaired_bits: walk.repairs.made }
}

/// Reads `data` as a page of each kind. A fuzzer gets past no checksum.
#[cfg(any(test, feature = "fuzzing"))]
pub fn parse_unchecked(data: &[u8]) {
    for page in [Keys::Ids, Keys::Text].into_iter().filter_map(|keys| Page::of(data, keys)) {
        (0..page.count).for_each(|nth| _ = (page.row(nth), page.child(nth).and_then(Link::place)));
    }
}

/// Leads to a page.
#[derive(Clone, Copy)]
struct Link {
    number: u64,
    checksum: u128,
}

impl Link {
    fn at(data: &[u8], at: usize) -> Option<Self> {
        Self::apart(data, at, at + 8)
    }

    fn apart(data: &[u8], number: usize, checksum: usize) -> Option<Self> {
        Some(Self {
            number: u64::from_le_bytes(bytes(data, number)?),
            checksum: u128::from_le_bytes(bytes(data, checksum)?),
        })
    }

    /// The page's offset and length. Every store lies within redb's first region, of 4 GiB.
    fn place(self) -> Option<(u64, usize)> {
        let (order, index) = (self.number >> 59, self.number & 0xf_ffff);
        (order <= MAX_ORDER).then(|| ((1 + (index << order)) * PAGE as u64, PAGE << order))
    }
}

struct Walk<'a> {
    source: Source<'a>,
    repairs: Repairs,
    is_whole: bool,
}

impl Walk<'_> {
    fn rows(&mut self, root: Link) -> Rows {
        let (mut rows, mut roots) = (Rows::default(), BTreeMap::new());
        self.visit(root, Keys::Text, |name, definition| {
            if definition.get(HAS_ROOT).is_some_and(|&flag| flag != 0) {
                roots.extend(Link::at(definition, HAS_ROOT + 1).map(|root| (name.to_vec(), root)));
            }
        });
        if let Some(&root) = roots.get(&b"meta"[..]) {
            self.visit(root, Keys::Text, |key, value| {
                rows.meta.insert(String::from_utf8_lossy(key).into_owned(), value.to_vec());
            });
        }
        if let Some(&root) = roots.get(&b"mappings"[..]) {
            self.visit(root, Keys::Ids, |key, value| {
                rows.mappings.extend(bytes(key, 0).map(|id| (u64::from_le_bytes(id), value.to_vec())));
            });
        }
        rows
    }

    /// Passes on the keys and values of every sound leaf that sound branches lead to.
    fn visit(&mut self, root: Link, keys: Keys, mut row: impl FnMut(&[u8], &[u8])) {
        let (mut links, mut seen) = (vec![root], BTreeSet::new());
        while let Some(link) = links.pop() {
            let read = seen.insert(link.number).then(|| self.read(link, keys)).flatten().and_then(|data| {
                let page = Page::of(&data, keys)?;
                if data[0] == BRANCH {
                    (0..=page.count).try_for_each(|nth| page.child(nth).map(|child| links.push(child)))
                } else {
                    (0..page.count).try_for_each(|nth| page.row(nth).map(|(key, value)| row(key, value)))
                }
            });
            self.is_whole &= read.is_some();
        }
    }

    fn read(&mut self, link: Link, keys: Keys) -> Option<Vec<u8>> {
        let (offset, len) = link.place()?;
        let mut data = vec![0; len];
        (self.source)(&mut data, offset)?;
        let is_sound = |data: &[u8]| {
            Page::of(data, keys).and_then(Page::used).map(checksum::long) == Some(link.checksum)
        };
        self.repairs.make_sound(&mut data, is_sound).then_some(data)
    }
}

/// Ids have eight bytes each. A page with keys of text lists where each ends.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Keys {
    Ids,
    Text,
}

#[derive(Clone, Copy)]
struct Page<'a> {
    data: &'a [u8],
    keys: Keys,
    /// The number of keys, which is never zero. A branch has one child more.
    count: usize,
}

impl<'a> Page<'a> {
    fn of(data: &'a [u8], keys: Keys) -> Option<Self> {
        let count = u16::from_le_bytes(bytes(data, 2)?).into();
        (count > 0).then_some(Self { data, keys, count })
    }

    /// The part that the checksum covers.
    fn used(self) -> Option<&'a [u8]> {
        let (last, after_children) = (self.count - 1, 8 + 24 * (self.count + 1));
        self.data.get(
            ..match (self.data[0], self.keys) {
                (LEAF, _) => self.value_end(last)?,
                (BRANCH, Keys::Ids) => after_children + 8 * self.count,
                (BRANCH, Keys::Text) => self.offset(after_children + 4 * last)?,
                _ => return None,
            },
        )
    }

    fn child(self, nth: usize) -> Option<Link> {
        Link::apart(self.used()?, 8 + 16 * (self.count + 1) + 8 * nth, 8 + 16 * nth)
    }

    fn row(self, nth: usize) -> Option<(&'a [u8], &'a [u8])> {
        let (key, value) = match nth.checked_sub(1) {
            Some(previous) => (self.key_end(previous)?, self.value_end(previous)?),
            None => (self.value_ends() + 4 * self.count, self.key_end(self.count - 1)?),
        };
        let used = self.used()?;
        Some((used.get(key..self.key_end(nth)?)?, used.get(value..self.value_end(nth)?)?))
    }

    fn key_end(self, nth: usize) -> Option<usize> {
        match self.keys {
            Keys::Ids => Some(self.value_ends() + 4 * self.count + 8 * (nth + 1)),
            Keys::Text => self.offset(4 + 4 * nth),
        }
    }

    fn value_end(self, nth: usize) -> Option<usize> {
        self.offset(self.value_ends() + 4 * nth)
    }

    /// Where a leaf lists the ends of its values.
    fn value_ends(self) -> usize {
        if self.keys == Keys::Text { 4 + 4 * self.count } else { 4 }
    }

    fn offset(self, at: usize) -> Option<usize> {
        u32::from_le_bytes(bytes(self.data, at)?).try_into().ok()
    }
}

fn bytes<const N: usize>(data: &[u8], at: usize) -> Option<[u8; N]> {
    data.get(at..)?.first_chunk().copied()
}
