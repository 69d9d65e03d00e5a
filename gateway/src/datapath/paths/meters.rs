//! Counts the packets that each entry of the fast path has seen, in all and lately.

use std::collections::HashMap;
use std::ops::{Add, Sub};

use anyhow::Result;
use aya::maps::{MapData, PerCpuArray};
use gateway_common::paths::MAX_ENTRIES;

/// A recent count covers from one to two times this many ticks, which are a second apart.
const WINDOW: u32 = 30;

/// The kernel's [`Meter`](gateway_common::paths::Meter)s.
pub type Map = PerCpuArray<MapData, [u64; 2]>;

/// Which entry a meter is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Name {
    pub interface: u32,
    /// `None` on TC.
    pub xdp_device: Option<u32>,
}

/// As in a [`Meter`](gateway_common::paths::Meter).
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub carried: u64,
    pub left: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Reading {
    /// Since the meter was given its name.
    pub total: Counts,
    pub recent: Counts,
    pub since_tick: Counts,
}

/// What the kernel's counts were at some moments.
struct Meter {
    index: u16,
    at_start: Counts,
    /// At the start of the last window, and of this one.
    at_windows: [Counts; 2],
    at_tick: Counts,
}

#[derive(Default)]
pub struct Meters {
    named: HashMap<Name, Meter>,
    ticks: u32,
}

impl Meters {
    /// The index of the meter of this name; `None` if it has none and none is free.
    pub fn index(&mut self, map: &Map, name: Name) -> Result<Option<u16>> {
        if let Some(meter) = self.named.get(&name) {
            return Ok(Some(meter.index));
        }
        let taken = std::collections::HashSet::<u16>::from_iter(self.named.values().map(|meter| meter.index));
        let Some(index) = (0..MAX_ENTRIES as u16).find(|index| !taken.contains(index)) else {
            return Ok(None);
        };
        let now = read(map, index)?;
        self.named.insert(name, Meter { index, at_start: now, at_windows: [now; 2], at_tick: now });
        Ok(Some(index))
    }

    pub fn retain(&mut self, is_kept: impl Fn(Name) -> bool) {
        self.named.retain(|&name, _| is_kept(name));
    }

    /// All zeros for a name that has no meter.
    pub fn read(&self, map: &Map, name: Name) -> Result<Reading> {
        self.named
            .get(&name)
            .map_or(Ok(Reading::default()), |meter| Ok(meter.reading(read(map, meter.index)?)))
    }

    /// Returns each meter's reading up to now.
    pub fn tick(&mut self, map: &Map) -> Result<Vec<(Name, Reading)>> {
        self.ticks = self.ticks.wrapping_add(1);
        let tick = |(&name, meter): (&Name, &mut Meter)| {
            let now = read(map, meter.index)?;
            let reading = meter.reading(now);
            meter.at_tick = now;
            if self.ticks.is_multiple_of(WINDOW) {
                meter.at_windows = [meter.at_windows[1], now];
            }
            Ok((name, reading))
        };
        self.named.iter_mut().map(tick).collect()
    }
}

impl Meter {
    fn reading(&self, now: Counts) -> Reading {
        Reading {
            total: now - self.at_start,
            recent: now - self.at_windows[0],
            since_tick: now - self.at_tick,
        }
    }
}

fn read(map: &Map, index: u16) -> Result<Counts> {
    let per_cpu = map.get(&index.into(), 0)?;
    Ok(per_cpu.iter().fold(Counts::default(), |sum, &[carried, left]| sum + Counts { carried, left }))
}

impl Add for Counts {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { carried: self.carried.wrapping_add(other.carried), left: self.left.wrapping_add(other.left) }
    }
}

impl Sub for Counts {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self { carried: self.carried.wrapping_sub(other.carried), left: self.left.wrapping_sub(other.left) }
    }
}
