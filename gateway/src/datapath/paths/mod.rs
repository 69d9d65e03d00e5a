//! Gives each port the fastest path that loses nothing, and follows the links, bridges and shapers that decide it.
//!
//! [`branch`] finds the devices under each interface, [`choice`] says where XDP is safe, and [`plan`] makes rows for
//! the programs' maps of that. None of the three does I/O. This module attaches XDP, writes the rows, and learns from
//! the [`meters`] where XDP has turned out badly.

mod branch;
mod choice;
mod meters;
mod outline;
mod plan;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use aya::maps::{Map, MapData, ProgramArray};
use gateway_common::paths::{Entry, EntryKey, Exit, ExitKey, MAX_EXITS, Way};
use gateway_common::session::Direction;

pub use self::branch::branches;
use self::choice::{Choice, Setback};
use self::meters::{Meters, Name};
use self::outline::Outline;
use self::plan::Plan;
use super::links::{Attachment, TcApi};
use super::programs::{Hook, Programs};
use super::report::Interface;
use super::sys::{Scan, Table};
use crate::config::{Config, DatapathMode};
use crate::host::{Link, Network, bridge};

/// XDP leaves a virtual link on which it has passed up this many unfinished packets in a second, and carried fewer.
const MANY_UNFINISHED: u64 = 32;
/// For how many ticks the slow path's count is remembered.
const RECENT_TICKS: usize = 30;

pub struct Maps {
    entries: Table<EntryKey, Entry>,
    exits: Table<ExitKey, Exit>,
    meters: meters::Map,
    refusals: Table<u32, u64>,
    dispatch: ProgramArray<MapData>,
}

impl Maps {
    pub fn open(folder: &Path) -> Result<Self> {
        Ok(Self {
            entries: Table::open(&folder.join("entries"))?,
            exits: Table::open(&folder.join("exits"))?,
            meters: Map::PerCpuArray(MapData::from_pin(folder.join("meters"))?).try_into()?,
            refusals: Table::open(&folder.join("refusals"))?,
            dispatch: Map::ProgramArray(MapData::from_pin(folder.join("dispatch"))?).try_into()?,
        })
    }
}

pub struct Paths {
    mode: DatapathMode,
    /// The folder of the attachments' pins.
    pins: PathBuf,
    /// The host's links, as last read.
    links: Vec<Link>,
    /// The indexes of the interfaces that have their programs.
    interfaces: Vec<(u32, Direction)>,
    /// The devices on which this run has the XDP program.
    running: BTreeSet<u32>,
    setbacks: HashMap<u32, Vec<Setback>>,
    meters: Meters,
    /// The slow path's count of translated packets at each of the last ticks.
    translated: VecDeque<u64>,
    outlines: Vec<Outline>,
    is_shaped: bool,
    routes_by_mark: bool,
}

/// The mode in force. A fast path speeds up only the flows that have sessions.
pub fn mode(config: &Config) -> DatapathMode {
    if config.changes_packets() || config.firewall6.enabled { config.datapath.mode } else { DatapathMode::Tc }
}

impl Paths {
    pub fn new(mode: DatapathMode, pins: PathBuf) -> Self {
        let (links, interfaces, running, setbacks, meters, translated, outlines) = Default::default();
        Self {
            mode,
            pins,
            links,
            interfaces,
            running,
            setbacks,
            meters,
            translated,
            outlines,
            is_shaped: false,
            routes_by_mark: false,
        }
    }

    pub fn has_fast_path(&self) -> bool {
        self.mode != DatapathMode::Tc
    }

    /// Whether a flow that the firewall marks must stay on the slow path.
    pub fn heeds_marks(&self) -> bool {
        (self.is_shaped || self.routes_by_mark)
            && matches!(self.mode, DatapathMode::Auto | DatapathMode::TcFast)
    }

    fn may_use_xdp(&self) -> bool {
        matches!(self.mode, DatapathMode::Auto | DatapathMode::Xdp)
    }

    /// Takes note of the host's links. [`Self::renew`] then acts on them.
    pub fn follow(
        &mut self,
        Network { links, routes_by_mark, .. }: &Network,
        interfaces: Vec<(u32, Direction)>,
    ) {
        (self.links, self.routes_by_mark, self.interfaces) = (links.clone(), *routes_by_mark, interfaces);
        self.setbacks.retain(|&index, setbacks| {
            let device = links.iter().find(|link| link.index == index);
            setbacks.retain(|setback| device.is_some_and(|device| setback.holds_for(device)));
            !setbacks.is_empty()
        });
    }

    fn link(&self, index: u32) -> Option<&Link> {
        self.links.iter().find(|link| link.index == index)
    }

    fn plan(&self) -> Plan<'_> {
        let interfaces =
            self.interfaces.iter().filter_map(|&(index, direction)| Some((self.link(index)?, direction)));
        Plan::new(
            Choice { mode: self.mode, links: &self.links, setbacks: &self.setbacks },
            &Vec::from_iter(interfaces),
        )
    }

    /// Attaches XDP and writes the maps. Returns whether an exit has changed, which outdates the cached next hops.
    pub fn renew(&mut self, programs: &mut Programs, maps: &mut Maps) -> Result<bool> {
        self.attach(programs)?;
        let plan = self.plan();
        let bridges_xdp = plan.branches().any(|it| it.bridging.is_some()) && !self.running.is_empty();
        let hosts = if bridges_xdp { bridge::forwarding_database()? } else { Vec::new() };
        let (entries, mut exits) = (plan.entries(), plan.exits(&self.running, &hosts));
        let (outlines, is_shaped) = (plan.sides.iter().map(Outline::of).collect(), plan.is_shaped());
        self.outlines = outlines;
        self.is_shaped = is_shaped;
        exits.truncate(MAX_EXITS as usize);
        self.watch(programs, maps, &mut exits)?;
        if self.may_use_xdp() {
            maps.dispatch.set(0, programs.xdp_routine()?, 0)?;
        } else {
            // An earlier run's program would keep its tables in memory. The array may well be empty.
            let _ = maps.dispatch.clear_index(&0);
        }
        let entries = self.with_meters(entries, maps)?;
        maps.entries.replace(&entries).context("cannot write the fast path's entries")?;
        maps.exits.replace(&exits).context("cannot write the fast path's exits")
    }

    /// A refusal by one device can make XDP useless on another, so the plan is made anew after each.
    fn attach(&mut self, programs: &mut Programs) -> Result<()> {
        loop {
            let mut pinned = Attachment::all(&self.pins)?;
            pinned.retain(|it| it.hook == Hook::Xdp);
            let wanted = self.wanted(&pinned);
            pinned
                .iter()
                .filter(|it| !wanted.contains(&it.index))
                .try_for_each(|it| it.remove(&self.pins))?;
            self.running.retain(|index| wanted.contains(index));
            let attach = |index| {
                Attachment::new(Hook::Xdp, index, TcApi::Tcx)
                    .ensure(programs, &self.pins)
                    .map_err(|it| (index, it))
            };
            let Err((index, error)) = wanted.iter().copied().try_for_each(attach) else {
                self.running = wanted;
                return Ok(());
            };
            let device = self.link(index).context("a device has gone")?;
            let (mtu, has_lro, cause) = (device.mtu, device.offloads.has_lro, error.root_cause().to_string());
            self.running.remove(&index);
            self.setbacks.entry(index).or_default().push(Setback::Refused { mtu, has_lro, cause });
        }
    }

    /// The devices that are to run the XDP program, given the XDP attachments that are `pinned` now.
    ///
    /// Most NICs reset themselves when XDP comes or goes, which can make a shaper come or go in turn. So hardware keeps
    /// the program, and only its entries go.
    fn wanted(&self, pinned: &[Attachment]) -> BTreeSet<u32> {
        if !self.may_use_xdp() {
            return BTreeSet::new();
        }
        let plan = self.plan();
        let is_pinned = |index: &u32| pinned.iter().any(|it| it.index == *index);
        let adopted = plan.branches().map(|branch| branch.device.index).filter(is_pinned);
        let is_refused = |index: &u32| {
            self.setbacks.get(index).into_iter().flatten().any(|it| matches!(it, Setback::Refused { .. }))
        };
        let is_hardware = |index: &u32| self.link(*index).is_some_and(Link::is_hardware);
        let kept = adopted.chain(self.running.iter().copied()).filter(is_hardware);
        kept.chain(plan.xdp_devices()).filter(|index| !is_refused(index)).collect()
    }

    /// Has the kernel count the redirects that are refused, where it can.
    fn watch(&self, programs: &mut Programs, maps: &Maps, exits: &mut [(ExitKey, Exit)]) -> Result<()> {
        let watched = exits.iter().map(|(_, exit)| exit.way).filter(|way| way.has(Way::WATCHED));
        let targets = BTreeSet::from_iter(watched.map(|way| way.target));
        if !targets.is_empty() && !programs.watch_redirects() {
            exits.iter_mut().for_each(|(_, exit)| exit.way.flags &= !Way::WATCHED);
        }
        // Refusals up to a change of the links may be due to that change, so the counts begin again.
        maps.refusals.replace_keys(&Vec::from_iter(targets))?;
        Ok(())
    }

    /// An entry for which no meter is left is left out, and its packets take the next slower path.
    fn with_meters(
        &mut self,
        entries: Vec<(EntryKey, Entry)>,
        maps: &Maps,
    ) -> Result<Vec<(EntryKey, Entry)>> {
        let exists = |index| self.links.iter().any(|link| link.index == index);
        self.meters.retain(|name| exists(name.interface) && name.xdp_device.is_none_or(exists));
        let mut metered = Vec::new();
        for (key, entry) in entries {
            let name =
                Name { interface: entry.interface, xdp_device: (key.is_xdp != 0).then_some(key.device) };
            metered
                .extend(self.meters.index(&maps.meters, name)?.map(|meter| (key, Entry { meter, ..entry })));
        }
        Ok(metered)
    }

    /// Looks at what the last second has brought, and says whether that calls for [`Self::renew`].
    pub fn tick(&mut self, maps: &Maps, translated: u64) -> Result<bool> {
        self.translated.push_front(translated);
        self.translated.truncate(RECENT_TICKS);
        let mut found = Vec::new();
        for (name, reading) in self.meters.tick(&maps.meters)? {
            let is_slowed = reading.since_tick.left >= MANY_UNFINISHED.max(reading.since_tick.carried);
            let device = name.xdp_device.and_then(|index| self.link(index)).filter(|it| !it.is_hardware());
            found.extend(
                device
                    .filter(|_| is_slowed && self.mode == DatapathMode::Auto)
                    .map(|it| (it.index, Setback::Unfinished)),
            );
        }
        maps.refusals.for_each(|target, count| {
            let is_or_has = |link: &&Link| {
                link.index == target || link.membership.is_some_and(|it| it.controller == target)
            };
            let devices = self.links.iter().filter(is_or_has).filter(|link| count > 0 && link.up);
            found.extend(devices.map(|device| (device.index, Setback::Refusing)));
        })?;
        for (index, setback) in &found {
            let name = self.link(*index).map_or("", |link| &link.name);
            match setback {
                Setback::Refusing => {
                    tracing::warn!("{name} has refused XDP redirects; TC sends on it from now on")
                }
                _ => tracing::info!(
                    "the senders on {name} leave their checksums unfinished; TC takes over from XDP"
                ),
            }
            self.setbacks.entry(*index).or_default().push(setback.clone());
        }
        Ok(!found.is_empty())
    }

    /// Withdraws what holds only while the daemon follows the bridges and bonds.
    pub fn withdraw_followed(&self, maps: &Maps) -> Result<()> {
        let (mut entries, mut exits) = (Vec::new(), Vec::new());
        maps.entries
            .for_each(|key, entry| entries.extend((!entry.has(Entry::FOLLOWED)).then_some((key, entry))))?;
        maps.exits.for_each(|key, exit| {
            let target = if exit.way.has(Way::FOLLOWED) { 0 } else { exit.way.target };
            exits.push((key, Exit { way: Way { target, ..exit.way }, ..exit }));
        })?;
        maps.entries.replace(&entries)?;
        maps.exits.replace(&exits)?;
        Ok(())
    }

    /// `None` for an interface that has no programs. `translated` is the slow path's count of packets.
    pub fn report(&self, maps: &Maps, name: &str, translated: u64) -> Result<Option<Interface>> {
        let lately = translated.wrapping_sub(self.translated.back().copied().unwrap_or(translated));
        let outline = self.outlines.iter().find(|outline| outline.name() == name);
        outline.map(|outline| outline.report(&self.meters, &maps.meters, lately)).transpose()
    }
}
