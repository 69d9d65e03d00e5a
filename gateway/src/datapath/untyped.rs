//! Pinned maps as plain bytes, for copying between layouts.
#![allow(unsafe_code)]

use std::io;
use std::path::Path;

use anyhow::{Context, Result};
use aya::maps::{MapData, MapType};

use super::sys::{self, Cursor};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    /// A [`MapType`].
    pub kind: u32,
    pub key_len: usize,
    pub value_len: usize,
    pub entries: u32,
}

impl Shape {
    pub fn is_array(&self) -> bool {
        self.kind == MapType::Array as u32 || self.is_per_cpu()
    }

    fn is_per_cpu(&self) -> bool {
        self.kind == MapType::PerCpuArray as u32
    }

    /// A later layout adds fields at a value's end, and gives zero a meaning there.
    pub fn grows_into(&self, later: &Self) -> bool {
        (self.kind, self.key_len) == (later.kind, later.key_len) && self.value_len <= later.value_len
    }

    /// The bytes that a value takes in a system call, for each CPU that has its own.
    fn stride(&self) -> usize {
        if self.is_per_cpu() { self.value_len.next_multiple_of(8) } else { self.value_len }
    }
}

pub struct Untyped {
    map: MapData,
    pub shape: Shape,
    /// How many values a key has.
    copies: usize,
}

impl Untyped {
    pub fn open(path: &Path) -> Result<Self> {
        let map = MapData::from_pin(path).with_context(|| format!("cannot open {}", path.display()))?;
        let info = map.info()?;
        let (key_len, value_len) = (info.key_size() as usize, info.value_size() as usize);
        let shape = Shape { kind: info.map_type()? as u32, key_len, value_len, entries: info.max_entries() };
        let copies = if shape.is_per_cpu() { aya::util::nr_cpus().map_err(|(_, error)| error)? } else { 1 };
        Ok(Self { map, shape, copies })
    }

    pub fn open_if_pinned(path: &Path) -> Result<Option<Self>> {
        path.exists().then(|| Self::open(path)).transpose()
    }

    /// Copies an array's values, as far as both reach.
    pub fn copy_slots(&self, to: &Self) -> io::Result<()> {
        self.require(self.shape.is_array(), to)?;
        let mut value = vec![0; self.shape.stride() * self.copies];
        for key in (0..self.shape.entries.min(to.shape.entries)).map(u32::to_ne_bytes) {
            // SAFETY: an array's key has four bytes, and the value has room for every CPU's.
            unsafe { sys::element(sys::MAP_LOOKUP_ELEM, &self.map, key.as_ptr(), value.as_mut_ptr(), 0) }?;
            to.put(&key, &value, &self.shape, 0)?;
        }
        Ok(())
    }

    /// Copies those of a hash map's entries whose keys `to` lacks.
    pub fn copy_missing(&self, to: &Self) -> io::Result<()> {
        if self.shape.is_array() {
            return Ok(());
        }
        self.require(true, to)?;
        self.try_for_each(|key, value| match to.put(key, value, &self.shape, sys::IF_ABSENT) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => Ok(()),
        })
    }

    /// Visits the key and the value of each of a hash map's entries.
    pub fn try_for_each(&self, mut visit: impl FnMut(&[u8], &[u8]) -> io::Result<()>) -> io::Result<()> {
        self.require(self.shape.kind == MapType::Hash as u32, self)?;
        let Shape { key_len, value_len, .. } = self.shape;
        let (mut keys, mut values) = (vec![0; key_len * sys::BATCH], vec![0; value_len * sys::BATCH]);
        let mut cursor = Some(Cursor::default());
        while let Some(from) = cursor {
            // SAFETY: both buffers hold a batch of this hash map.
            let (count, next) =
                unsafe { sys::batch(&self.map, from, keys.as_mut_ptr(), values.as_mut_ptr()) }?;
            let mut entries = keys.chunks(key_len).zip(values.chunks(value_len)).take(count);
            entries.try_for_each(|(key, value)| visit(key, value))?;
            cursor = next;
        }
        Ok(())
    }

    fn require(&self, known_kind: bool, to: &Self) -> io::Result<()> {
        if known_kind && self.shape.grows_into(&to.shape) {
            Ok(())
        } else {
            Err(io::ErrorKind::Unsupported.into())
        }
    }

    /// Pads a value of the shape `from`, which grows into this one, with zeros.
    fn put(&self, key: &[u8], value: &[u8], from: &Shape, flags: u64) -> io::Result<()> {
        let mut padded = vec![0; self.shape.stride() * self.copies];
        for (new, old) in padded.chunks_mut(self.shape.stride()).zip(value.chunks(from.stride())) {
            new[..old.len()].copy_from_slice(old);
        }
        // SAFETY: the two shapes have keys of one length, and the value has this map's.
        unsafe { sys::element(sys::MAP_UPDATE_ELEM, &self.map, key.as_ptr(), padded.as_mut_ptr(), flags) }
    }
}
