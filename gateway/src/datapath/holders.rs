//! Who holds ports according to the kernel: its blocks, its reports of them, and its mappings.

use std::collections::HashSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV4};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use aya::maps::{Map, MapData, RingBuf};
use gateway_common::control::{Ending, Release};
use gateway_common::counters::Counter;
use gateway_common::endpoint::{Address, Endpoint, Port, has_ports};
use gateway_common::pool::{Block, BlockEvent, BlockKey};
use gateway_common::session::State;
use gateway_common::stand_in::Identity;
use nix::time::{ClockId, clock_gettime};
use zerocopy::FromBytes;

use super::Datapath;
use super::pins::Pins;
use super::sys::{Cursor, Scan, Table};
use crate::portlog::{Event, Kind, Tenure};

/// More than the ring buffer holds, so that one call empties it and still ends.
const EVENTS_PER_CALL: usize = 1 << 15;

pub struct BlockFeed {
    ring: RingBuf<MapData>,
    /// Differs once the data path has been made anew.
    pub id: u32,
    blocks: PathBuf,
}

impl BlockFeed {
    pub fn open(pin_dir: &Path) -> Result<Self> {
        let maps = Pins::at(pin_dir).maps();
        let map =
            MapData::from_pin(maps.join("block_events")).context("cannot open the reports of blocks")?;
        Ok(Self { id: map.info()?.id(), ring: Map::RingBuf(map).try_into()?, blocks: maps.join("blocks") })
    }

    /// The blocks handed out and taken back since the last call, by this daemon or an earlier one.
    pub fn drain(&mut self) -> Vec<Event> {
        let (now, mut events) = (SystemTime::now(), Vec::new());
        let uptime = clock_gettime(ClockId::CLOCK_BOOTTIME).map_or(Duration::ZERO, Duration::from);
        while events.len() < EVENTS_PER_CALL
            && let Some(item) = self.ring.next()
            && let Ok((event, _)) = BlockEvent::read_from_prefix(&item)
        {
            let time = (now - uptime + Duration::from_nanos(event.time)).into();
            events.push(Event::new(
                event.begins != 0,
                time,
                tenure(event.key, event.subscriber, event.identity),
            ));
        }
        events
    }

    pub fn held(&self) -> Result<Vec<Tenure>> {
        let mut held = Vec::new();
        // A reload may have replaced the map.
        Table::<BlockKey, Block>::open(&self.blocks)?
            .for_each(|key, block| held.push(tenure(key, block.subscriber, block.identity)))?;
        Ok(held)
    }
}

fn tenure(key: BlockKey, subscriber: Address, identity: Identity) -> Tenure {
    let subscriber: IpAddr =
        if subscriber.is_stand_in() { identity.ipv6().into() } else { Ipv4Addr::from(subscriber).into() };
    let ports = (key.first_port, key.first_port.saturating_add(key.len.saturating_sub(1)));
    Tenure { address: key.address.into(), ports, subscriber, kind: Kind::Block }
}

/// How far [`Datapath::cut_flows`] has come.
#[derive(Default)]
pub struct Progress(Cursor);

impl Datapath {
    /// Since the maps were made.
    pub fn block_events_lost(&self) -> Result<u64> {
        Ok(self.maps.counters.get(&0, 0)?.iter().map(|cpu| cpu[Counter::BlockEventsLost as usize]).sum())
    }

    /// The live mappings of a port, implicit or not, and one flow of each further subscriber that shares it.
    pub fn mappings_at(&self, external: SocketAddrV4) -> io::Result<Vec<Tenure>> {
        let (now, address, port) = (self.now()?, *external.ip(), external.port());
        let mut tenures = Vec::new();
        for protocol in (0..=u8::MAX).filter(|&it| has_ports(it)) {
            let key = Endpoint::new(protocol, address.into(), Port::new(port));
            let Ok(mapping) = self.maps.mappings.get(&key) else { continue };
            let mut users = Vec::from_iter(mapping.is_live(now).then(|| mapping.target(&key)));
            if mapping.sharers() != 0 {
                self.maps.flows.for_each(|outbound, flow| {
                    let is_here =
                        outbound.is_outbound() && flow.is_sharer() && flow.translated(&outbound) == key;
                    let is_live = now < flow.expires.get() && !flow.state().has(State::CUT);
                    users.extend((is_here && is_live).then_some(outbound.near));
                })?;
            }
            let mut subscribers = HashSet::new();
            for inside in users {
                let host = self.host_at(inside.address);
                let kind =
                    Kind::Mapping { protocol, internal: SocketAddr::new(host.address, inside.port.number()) };
                let tenure = Tenure { address, ports: (port, port), subscriber: host.subscriber().0, kind };
                tenures.extend(subscribers.insert(tenure.subscriber).then_some(tenure));
            }
        }
        Ok(tenures)
    }

    /// Ends some of the implicit mappings and hold-downs, but none of the gateway's own. `None` after the last.
    pub fn cut_flows(&mut self, from: Progress) -> io::Result<Option<Progress>> {
        let (now, batch) = (self.now()?, self.maps.mappings.batch(from.0)?);
        for (external, mapping) in batch.entries {
            if !mapping.is_explicit(now) && !mapping.is_local(&external) {
                let internal = mapping.internal;
                self.release_mapping(Release { external, internal, hold_down: 0, ending: Ending::CUT })?;
            }
        }
        if batch.next.is_none() {
            self.cut_sessions(|key, flow| flow.is_sharer() && key.near.address != flow.address)?;
            self.finish_cuts();
        }
        Ok(batch.next.map(Progress))
    }
}
