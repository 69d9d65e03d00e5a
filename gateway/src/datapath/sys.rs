//! The `bpf` system calls that aya lacks, and typed access to maps.
#![allow(unsafe_code)]

use std::collections::HashMap;
use std::ffi::CString;
use std::hash::Hash;
use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use aya::maps::MapData;
use gateway_common::Plain;

pub const MAP_LOOKUP_ELEM: u32 = 1;
pub const MAP_UPDATE_ELEM: u32 = 2;
const MAP_DELETE_ELEM: u32 = 3;
const OBJ_GET: u32 = 7;
const OBJ_GET_INFO_BY_FD: u32 = 15;
const MAP_LOOKUP_BATCH: u32 = 24;
const LINK_UPDATE: u32 = 29;
const LINK_DETACH: u32 = 34;

/// How many entries one batch reads.
pub const BATCH: usize = 512;
/// `BPF_NOEXIST`.
pub const IF_ABSENT: u64 = 1;

/// # Safety
/// `attributes` is the start of `union bpf_attr` for `command`, and its pointers are valid for that use.
unsafe fn bpf<T>(command: u32, attributes: &mut T) -> io::Result<i32> {
    // SAFETY: the caller's promise. The kernel takes the attributes that are left out as zero.
    let result = unsafe { libc::syscall(libc::SYS_bpf, command, &raw mut *attributes, size_of::<T>()) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result as i32) }
}

fn number(descriptor: impl AsFd) -> u32 {
    descriptor.as_fd().as_raw_fd().cast_unsigned()
}

/// Opens a pinned object.
pub fn open_pin(path: &Path) -> io::Result<OwnedFd> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    // SAFETY: the path outlives the call, which returns a descriptor that nothing else owns.
    unsafe { Ok(OwnedFd::from_raw_fd(bpf(OBJ_GET, &mut [path.as_ptr() as u64, 0])?)) }
}

/// Swaps a link's program, with no moment in between.
pub fn update_link(link: &OwnedFd, program: BorrowedFd<'_>) -> io::Result<()> {
    // SAFETY: no pointers.
    unsafe { bpf(LINK_UPDATE, &mut [number(link), number(program)]) }.map(drop)
}

/// Detaches a link now. Removing its pin would do so only some time later.
pub fn detach_link(link: &OwnedFd) -> io::Result<()> {
    // SAFETY: no pointers.
    unsafe { bpf(LINK_DETACH, &mut [number(link)]) }.map(drop)
}

/// The index of the device that an XDP link is attached to; zero once that has gone.
pub fn xdp_device(link: &OwnedFd) -> io::Result<u32> {
    #[repr(C)]
    struct Attributes {
        link: u32,
        len: u32,
        info: u64,
    }

    // The start of `struct bpf_link_info`, up to the first field of its part for XDP.
    let mut info = [0_u32; 5];
    let mut attributes =
        Attributes { link: number(link), len: size_of_val(&info) as u32, info: &raw mut info as u64 };
    // SAFETY: the kernel writes no more than `len` bytes to `info`.
    unsafe { bpf(OBJ_GET_INFO_BY_FD, &mut attributes) }?;
    Ok(info[4])
}

/// A hash map or an array, not per CPU.
pub struct Table<K, V> {
    map: MapData,
    /// How many entries it has room for.
    pub capacity: u32,
    layout: PhantomData<fn() -> (K, V)>,
}

/// Where a scan of a table goes on. Unlike a key, it survives removals.
#[derive(Clone, Copy, Default)]
pub struct Cursor(pub(super) u32);

pub struct Batch<K, V> {
    pub entries: Vec<(K, V)>,
    /// `None` after the last batch.
    pub next: Option<Cursor>,
}

#[repr(C)]
struct ElementAttributes {
    map: [u32; 2],
    key: u64,
    value: u64,
    flags: u64,
}

#[repr(C)]
struct BatchAttributes {
    from: u64,
    next: u64,
    keys: u64,
    values: u64,
    count: u32,
    map: u32,
}

/// # Safety
/// `key` and `value` have the map's sizes. A removal needs no value.
pub unsafe fn element(
    command: u32,
    map: &MapData,
    key: *const u8,
    value: *mut u8,
    flags: u64,
) -> io::Result<()> {
    let mut attributes =
        ElementAttributes { map: [number(map.fd()), 0], key: key as u64, value: value as u64, flags };
    // SAFETY: the caller's promise.
    unsafe { bpf(command, &mut attributes) }.map(drop)
}

/// Reads a batch, and returns its length and where the next begins.
///
/// # Safety
/// `keys` and `values` have room for [`BATCH`] entries of the map, which is a hash map.
pub unsafe fn batch(
    map: &MapData,
    from: Cursor,
    keys: *mut u8,
    values: *mut u8,
) -> io::Result<(usize, Option<Cursor>)> {
    let mut next = Cursor::default();
    let mut attributes = BatchAttributes {
        from: &raw const from.0 as u64,
        next: &raw mut next.0 as u64,
        keys: keys as u64,
        values: values as u64,
        count: BATCH as u32,
        map: number(map.fd()),
    };
    // SAFETY: the caller's promise, and a hash map's cursor is four bytes.
    match unsafe { bpf(MAP_LOOKUP_BATCH, &mut attributes) } {
        Ok(_) => Ok((attributes.count as usize, Some(next))),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok((attributes.count as usize, None)),
        Err(error) => Err(error),
    }
}

impl<K: Plain, V: Plain> Table<K, V> {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        use aya::maps::MapType;
        let map = MapData::from_pin(path)?;
        let info = map.info()?;
        let sizes = (info.key_size() as usize, info.value_size() as usize);
        anyhow::ensure!(
            matches!(info.map_type()?, MapType::Array | MapType::Hash)
                && sizes == (size_of::<K>(), size_of::<V>()),
            "{} has an unknown layout",
            path.display()
        );
        Ok(Self { map, capacity: info.max_entries(), layout: PhantomData })
    }

    fn element(&self, command: u32, key: &K, value: Option<&mut V>) -> io::Result<()> {
        let value = value.map_or(std::ptr::null_mut(), |value| (&raw mut *value).cast());
        // SAFETY: `open` checked that the map's key and value have these sizes, and any bytes are a `V`.
        unsafe { element(command, &self.map, (&raw const *key).cast(), value, 0) }
    }

    pub fn get(&self, key: &K) -> io::Result<V> {
        let mut value = V::new_zeroed();
        self.element(MAP_LOOKUP_ELEM, key, Some(&mut value))?;
        Ok(value)
    }

    pub fn set(&self, key: &K, mut value: V) -> io::Result<()> {
        self.element(MAP_UPDATE_ELEM, key, Some(&mut value))
    }

    pub fn remove(&self, key: &K) -> io::Result<()> {
        self.element(MAP_DELETE_ELEM, key, None)
    }
}

/// A table that is read a batch at a time.
pub trait Scan {
    type Key;
    type Value;

    /// The next few hundred entries, at most.
    fn batch(&self, from: Cursor) -> io::Result<Batch<Self::Key, Self::Value>>;

    fn for_each(&self, mut visit: impl FnMut(Self::Key, Self::Value)) -> io::Result<()> {
        self.try_for_each(|key, value| {
            visit(key, value);
            Ok(())
        })
    }

    fn try_for_each(
        &self,
        mut visit: impl FnMut(Self::Key, Self::Value) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut cursor = Some(Cursor::default());
        while let Some(from) = cursor {
            let batch = self.batch(from)?;
            batch.entries.into_iter().try_for_each(|(key, value)| visit(key, value))?;
            cursor = batch.next;
        }
        Ok(())
    }

    fn count(&self, is_counted: impl Fn(&Self::Key, &Self::Value) -> bool) -> io::Result<u32> {
        let mut count = 0;
        self.for_each(|key, value| count += u32::from(is_counted(&key, &value)))?;
        Ok(count)
    }
}

/// Only a hash map can be scanned.
impl<K: Plain, V: Plain> Scan for Table<K, V> {
    type Key = K;
    type Value = V;

    fn batch(&self, from: Cursor) -> io::Result<Batch<K, V>> {
        let mut keys: Vec<K> = std::iter::repeat_with(K::new_zeroed).take(BATCH).collect();
        let mut values: Vec<V> = std::iter::repeat_with(V::new_zeroed).take(BATCH).collect();
        // SAFETY: both vectors hold a batch of elements of the checked sizes.
        let (count, next) =
            unsafe { batch(&self.map, from, keys.as_mut_ptr().cast(), values.as_mut_ptr().cast()) }?;
        Ok(Batch { entries: keys.into_iter().zip(values).take(count).collect(), next })
    }
}

impl<K: Plain + Copy + Eq + Hash, V: Plain + Copy> Table<K, V> {
    /// Makes these the map's entries, and says whether that changed any. Keys that stay are never absent.
    pub fn replace(&self, entries: &[(K, V)]) -> io::Result<bool> {
        let (mut missing, mut stale) = (HashMap::<K, V>::from_iter(entries.iter().copied()), Vec::new());
        self.for_each(|key, mut old| {
            match missing.get_mut(&key).map(|new| new.as_mut_bytes() == old.as_mut_bytes()) {
                Some(true) => drop(missing.remove(&key)),
                Some(false) => {}
                None => stale.push(key),
            }
        })?;
        stale.iter().try_for_each(|key| self.remove(key))?;
        missing.iter().try_for_each(|(key, value)| self.set(key, *value))?;
        Ok(!stale.is_empty() || !missing.is_empty())
    }

    /// The same for a map that serves as a set.
    pub fn replace_keys(&self, keys: &[K]) -> io::Result<()> {
        self.replace(&keys.iter().map(|&key| (key, V::new_zeroed())).collect::<Vec<_>>()).map(drop)
    }
}
