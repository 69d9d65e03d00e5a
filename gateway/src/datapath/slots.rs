//! Reads a [slot table](gateway_common::slots). Only the programs write to one.
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::num::NonZeroUsize;
use std::ops::{ControlFlow, Range};
use std::os::fd::AsFd;
use std::path::Path;
use std::{io, slice};

use anyhow::{Context, Result, ensure};
use aya::maps::{MapData, MapType};
use gateway_common::Plain;
use gateway_common::resize::Resizable;
use gateway_common::slots::{Header, Key, REACH, Seed, Slot, distance, homes_in, occupied_slots};
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};
use nix::unistd::{SysconfVar, sysconf};
use zerocopy::FromZeros;

use super::sys::{self, BATCH, Batch, Cursor, Scan, Table};

/// The most slots that one batch looks at. The array is mapped only this far at a time, since the kernel counts
/// every mapped page as the daemon's own memory.
const WINDOW: u32 = 8192;

pub struct SlotTable<K, V> {
    /// `None` in layout 1.
    array: Option<Array<K, V>>,
    overflow: Table<K, V>,
    seed: Seed,
}

impl<K: Key, V: Plain> SlotTable<K, V> {
    pub fn open(folder: &Path, table: Resizable, seed: Seed) -> Result<Self> {
        Self::open_named(folder, table.slots(), table.name(), seed)
    }

    pub fn open_named(folder: &Path, array: Option<&str>, overflow: &str, seed: Seed) -> Result<Self> {
        let path = array.map(|name| folder.join(name)).filter(|path| path.exists());
        let array = path.map(|path| Array::open(&path)).transpose()?;
        Ok(Self { array, overflow: Table::open(&folder.join(overflow))?, seed })
    }

    pub fn get(&self, key: &K) -> io::Result<V> {
        let Some(array) = self.array.as_ref().filter(|array| homes_in(array.len) != 0) else {
            return self.overflow.get(key);
        };
        let home = K::home(&key.words(), &self.seed, homes_in(array.len));
        let header = Header(array.get(home)?.header.get());
        for stop in (0..REACH).filter(|&stop| header.lists(stop)) {
            let slot = array.get(home + distance(stop))?;
            if slot.key.get().as_ref() == key.words().as_ref() {
                return Ok(slot.value);
            }
        }
        if header.has_overflowed() { self.overflow.get(key) } else { Err(io::ErrorKind::NotFound.into()) }
    }
}

/// A cursor counts the array's slots first, and then the overflow's buckets.
impl<K: Key, V: Plain> Scan for SlotTable<K, V> {
    type Key = K;
    type Value = V;

    fn batch(&self, Cursor(from): Cursor) -> io::Result<Batch<K, V>> {
        let len = self.array.as_ref().map_or(0, |array| array.len);
        let Some(array) = self.array.as_ref().filter(|_| from < len) else {
            let batch = self.overflow.batch(Cursor(from - len))?;
            return Ok(Batch { next: batch.next.map(|Cursor(bucket)| Cursor(len + bucket)), ..batch });
        };
        let (mut entries, mut next) = (Vec::new(), len.min(from + WINDOW));
        array.visit(from..next, |index, slot| {
            entries.push((K::from_words(slot.key.get()), slot.value));
            if entries.len() < BATCH {
                return ControlFlow::Continue(());
            }
            next = index + 1;
            ControlFlow::Break(())
        })?;
        Ok(Batch { entries, next: Some(Cursor(next)) })
    }
}

struct Array<K, V> {
    map: MapData,
    len: u32,
    page_len: usize,
    layout: PhantomData<fn() -> (K, V)>,
}

impl<K: Key, V: Plain> Array<K, V> {
    const SLOT_LEN: usize = size_of::<Slot<K, V>>();

    fn open(path: &Path) -> Result<Self> {
        // The kernel pads each element of an array to eight bytes.
        const { assert!(Self::SLOT_LEN.is_multiple_of(8)) };
        let map = MapData::from_pin(path)?;
        let info = map.info()?;
        let is_known = info.map_type()? == MapType::Array && info.value_size() as usize == Self::SLOT_LEN;
        ensure!(is_known, "{} has an unknown layout", path.display());
        let page_len =
            sysconf(SysconfVar::PAGE_SIZE)?.context("cannot tell the size of a page")?.try_into()?;
        Ok(Self { map, len: info.max_entries(), page_len, layout: PhantomData })
    }

    fn get(&self, index: u32) -> io::Result<Slot<K, V>> {
        let mut slot = Slot::new_zeroed();
        let (key, value) = ((&raw const index).cast(), (&raw mut slot).cast());
        // SAFETY: an array's key is a `u32`, `open` checked the value's size, and any bytes are a slot.
        unsafe { sys::element(sys::MAP_LOOKUP_ELEM, &self.map, key, value, 0) }.map(|()| slot)
    }

    /// Offers the index and a copy of each of these slots that is occupied. They must all be in the array.
    fn visit(
        &self,
        slots: Range<u32>,
        mut visit: impl FnMut(u32, Slot<K, V>) -> ControlFlow<()>,
    ) -> io::Result<()> {
        let (first, end) = (slots.start as usize * Self::SLOT_LEN, slots.end as usize * Self::SLOT_LEN);
        let start = first - first % self.page_len;
        let Some(len) = NonZeroUsize::new(end.saturating_sub(start)) else { return Ok(()) };
        let offset = start.try_into().map_err(io::Error::other)?;
        // SAFETY: the kernel chooses the address, so no other mapping is replaced.
        let window = unsafe {
            mmap(None, len, ProtFlags::PROT_READ, MapFlags::MAP_SHARED, self.map.fd().as_fd(), offset)
        }?;
        // SAFETY: these words lie in the window and are aligned. The programs write to them meanwhile, as `Shared` allows.
        let words = unsafe {
            slice::from_raw_parts(window.byte_add(first - start).cast().as_ptr(), (end - first) / 4)
        };
        let _ = occupied_slots(words, Self::SLOT_LEN / 4).try_for_each(|offset| {
            // SAFETY: the slot lies in the window and is aligned. Any bytes are a slot, and a torn one names no live session.
            let slot = unsafe { words.as_ptr().cast::<Slot<K, V>>().add(offset).read_volatile() };
            visit(slots.start + offset as u32, slot)
        });
        // SAFETY: nothing points into the window any more.
        Ok(unsafe { munmap(window, len.get()) }?)
    }
}
