//! Reads what the kernel has of a data path. That needs no daemon, and changes nothing.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use gateway_common::endpoint::{Address, Endpoint, Port as RawPort};
use gateway_common::firewall6::{Pinhole, Tuple};
use gateway_common::mapping::{ENABLED, FILTERED, Mapping};
use gateway_common::prefixes::Span;
use gateway_common::resize::Resizable;
use gateway_common::settings::{Layout, Settings};
use gateway_common::{LAYOUT_VERSION, Tick};
use nix::time::{ClockId, clock_getres};
use nix::unistd::{SysconfVar, sysconf};

use super::pins::Pins;
use super::prefixes::Prefixes;
use super::slots::SlotTable;
use super::stand_ins::host_at;
use super::sys::{Scan, Table};
use crate::net::{Internal, Port, Protocol};

pub struct Pinned {
    pins: Pins,
    settings: Settings,
}

/// An explicit mapping or a pinhole that the kernel has, and whose deadline has not passed.
#[derive(Clone, Copy, Debug)]
pub struct KernelMapping {
    pub protocol: Protocol,
    /// The first endpoint, where port 0 stands for every port. A pinhole's is its internal one.
    pub external: SocketAddr,
    pub internal: Internal,
    /// How many consecutive ports it has.
    pub ports: u16,
    pub enabled: bool,
    pub is_filtered: bool,
}

impl Pinned {
    pub fn open(pin_dir: &Path) -> Result<Self> {
        let pins = Pins::at(pin_dir);
        let version = Table::<u32, Layout>::open(&pins.maps().join("layout"))?.get(&0)?.version;
        ensure!(version == LAYOUT_VERSION, "the pinned tables are those of another version of portgate");
        let settings = Table::<u32, Settings>::open(&pins.maps().join("settings"))?.get(&0)?;
        Ok(Self { pins, settings })
    }

    /// Whether packets pass between the LANs and the WAN.
    pub fn is_connected(&self) -> bool {
        self.settings.disconnected == 0
    }

    /// The address that the programs translate to on this link.
    pub fn address_on(&self, link: u32) -> Option<Ipv4Addr> {
        let uplink = self.settings.uplinks.iter().find(|it| it.index == link)?;
        (uplink.address != Address::UNSPECIFIED).then(|| uplink.address.into())
    }

    pub fn mappings(&self) -> Result<Vec<KernelMapping>> {
        let (maps, now, mut found) = (self.pins.maps(), self.now()?, Vec::new());
        let (stand_ins, prefixes) = (Table::open(&maps.join("stand_ins"))?, Prefixes::open(&maps)?);
        let table = SlotTable::<Endpoint, Mapping>::open(&maps, Resizable::Mappings, self.settings.seed)?;
        table.for_each(|external, mapping| {
            let port = external.port.number();
            let span = if external.is_range() { mapping.span() } else { Span { first: port, last: port } };
            // A packet finds a range only by way of the prefixes.
            let leads_here = |port| {
                prefixes.range_over(Endpoint { port: RawPort::new(port), ..external }) == Some(external)
            };
            let is_found = || !external.is_range() || (leads_here(span.first) && leads_here(span.last));
            if mapping.is_explicit(now) && is_found() {
                let inside = mapping.internal;
                found.push(KernelMapping {
                    protocol: Protocol(external.protocol),
                    external: SocketAddrV4::from(external).into(),
                    internal: Internal {
                        host: host_at(&stand_ins, inside.address),
                        port: Port(inside.port.number()),
                    },
                    ports: span.last.saturating_sub(span.first).saturating_add(1),
                    enabled: mapping.has(ENABLED),
                    is_filtered: mapping.has(FILTERED),
                });
            }
        })?;
        Table::<Tuple, Pinhole>::open(&maps.join("pinholes6"))?.for_each(|key, pinhole| {
            let host = SocketAddr::from((Ipv6Addr::from(key.host), key.host_port.number()));
            found.extend(pinhole.is_open(now).then(|| KernelMapping {
                protocol: Protocol(key.protocol),
                external: host,
                internal: host.into(),
                ports: 1,
                enabled: pinhole.flags.get() & ENABLED != 0,
                is_filtered: pinhole.flags.get() & FILTERED != 0,
            }));
        })?;
        Ok(found)
    }

    /// The time on the programs' clock. Only a daemon has the program that tells it, so this counts as that one does.
    fn now(&self) -> Result<Tick> {
        Ok(((jiffies()? >> (self.settings.clock_shift & 63)) as Tick)
            .wrapping_sub(self.settings.clock_origin))
    }
}

/// times(2) returns the kernel's jiffies, converted to clock ticks.
#[allow(unsafe_code)]
fn jiffies() -> Result<u64> {
    // SAFETY: Linux takes a null pointer to mean that only the return value is wanted.
    let ticks = u128::try_from(unsafe { libc::times(std::ptr::null_mut()) })
        .map_err(|_| io::Error::last_os_error())?;
    let per_second = sysconf(SysconfVar::CLK_TCK)?.context("cannot tell the length of a clock tick")?;
    let jiffy = Duration::from(clock_getres(ClockId::CLOCK_MONOTONIC_COARSE)?);
    let nanoseconds = ticks * Duration::from_secs(1).as_nanos() / u128::try_from(per_second)?.max(1);
    Ok((nanoseconds / jiffy.as_nanos().max(1)).try_into()?)
}
