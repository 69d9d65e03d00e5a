//! Reads explicit mappings back from the kernel, with all their terms.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Instant;

use gateway_common::mapping::{ENABLED, FILTERED};
use gateway_common::{NEVER, Tick, endpoint as raw};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use crate::datapath::Datapath;
use crate::datapath::sys::Scan;
use crate::net::{Filter, Port, Protocol};
use crate::table::{Standing, Target};

impl Datapath {
    pub(super) fn standing_ports(&self, now: Instant) -> io::Result<Vec<Standing>> {
        let (tick, mut found) = (self.now()?, Vec::new());
        self.maps.mappings.for_each(|external, mapping| {
            if external.is_range() || !mapping.is_explicit(tick) {
                return;
            }
            let filters = filters(mapping.flags.get(), || {
                let set = self.maps.filters.get(&external).ok()?;
                let entries = set.entries.iter().zip(0..set.len).map(|(it, _)| {
                    let prefix = Ipv4Net::new(Ipv4Addr::from(it.prefix), it.prefix_len.try_into().ok()?);
                    Some(filter(prefix.ok()?.into(), it.port))
                });
                entries.collect()
            });
            let (protocol, deadline) = (Protocol(external.protocol), mapping.deadline.get());
            found.extend(filters.map(|filters| Standing {
                held: (protocol, self.internal_at(mapping.internal), Target::nat(external.into())),
                public: self.maps.aliases.get(&external).ok().map(|public| SocketAddr::V4(public.into())),
                deadline: self.instant(deadline, tick, now),
                filters,
                enabled: mapping.has(ENABLED),
                hold_down: mapping.held_until.get() > deadline,
            }));
        })?;
        Ok(found)
    }

    pub(super) fn standing_pinholes(&self, now: Instant) -> io::Result<Vec<Standing>> {
        let (tick, mut found) = (self.now()?, Vec::new());
        self.maps.firewall6.pinholes.for_each(|key, pinhole| {
            let filters = filters(pinhole.flags.get(), || {
                let set = self.maps.firewall6.filters.get(&key).ok()?;
                let entries = set.entries.iter().zip(0..set.len).map(|(it, _)| {
                    Some(filter(
                        Ipv6Net::with_netmask(it.prefix.into(), it.mask.into()).ok()?.into(),
                        it.port,
                    ))
                });
                entries.collect()
            });
            let host = SocketAddr::from((Ipv6Addr::from(key.host), key.host_port.number()));
            found.extend(filters.filter(|_| pinhole.is_open(tick)).map(|filters| Standing {
                held: (Protocol(key.protocol), host.into(), Target::Pinhole),
                public: None,
                deadline: self.instant(pinhole.deadline.get(), tick, now),
                filters,
                enabled: pinhole.flags.get() & ENABLED != 0,
                hold_down: false,
            }));
        })?;
        Ok(found)
    }

    fn instant(&self, deadline: Tick, tick: Tick, now: Instant) -> Option<Instant> {
        (deadline != NEVER).then(|| now + self.clock.duration(deadline.saturating_sub(tick)))
    }
}

/// `None` for a mapping that is filtered and has no filter to show. An empty list would open it to everyone.
fn filters(flags: u32, read: impl FnOnce() -> Option<Vec<Filter>>) -> Option<Vec<Filter>> {
    if flags & FILTERED == 0 { Some(Vec::new()) } else { read().filter(|filters| !filters.is_empty()) }
}

fn filter(prefix: IpNet, port: raw::Port) -> Filter {
    Filter { prefix, port: (port != raw::Port::ANY).then(|| Port(port.number())) }
}
