//! Which mappings a control point may see and change: those to its own address (§5.6.14.3).
//!
//! Which ports it may *open* is the table's policy.

use std::net::Ipv4Addr;

use ipnet::IpNet;

use super::arguments::{Key, Range};
use super::control::Context;
use super::fault::{Attempt, Fault};
use crate::net::{Filter, Port, Protocol};
use crate::table::{Mapping, Owner};

const FIRST_UNPRIVILEGED: Port = Port(1024);

pub fn public_port(mapping: &Mapping) -> Port {
    Port(mapping.public().port())
}

/// The mapping's RemoteHost. PCP filters that are not one whole host read as the wildcard.
pub fn remote_host(mapping: &Mapping) -> Option<Ipv4Addr> {
    match mapping.filters[..] {
        [Filter { prefix: IpNet::V4(host), port: None }] if host.prefix_len() == 32 => Some(host.addr()),
        _ => None,
    }
}

pub fn may_change(mapping: &Mapping) -> bool {
    mapping.owner == Owner::Upnp
}

impl<'a> Context<'a> {
    /// Well-known ports are hidden, except where the policy let UPnP itself map them.
    pub(super) fn may_see(&self, mapping: &Mapping) -> bool {
        let unprivileged = mapping.internal.port.min(public_port(mapping)) >= FIRST_UNPRIVILEGED;
        mapping.internal.host == self.peer.into()
            && matches!(mapping.protocol, Protocol::TCP | Protocol::UDP)
            && (unprivileged || may_change(mapping))
    }

    pub(super) fn visible(&self) -> impl Iterator<Item = &'a Mapping> {
        self.table.of_host(self.peer.into()).filter(|mapping| self.may_see(mapping))
    }

    pub(super) fn find(&self, key: Key) -> Result<&'a Mapping, Fault> {
        let mapping = self.table.by_public_port(key.protocol, key.port);
        match mapping.filter(|mapping| remote_host(mapping) == key.remote_host) {
            Some(mapping) if self.may_see(mapping) => Ok(mapping),
            None if key.port >= FIRST_UNPRIVILEGED => Err(Fault::NoSuchEntry),
            _ => Err(Fault::NotAuthorized(Attempt::Reach)),
        }
    }

    /// The visible mappings in a range that are `wanted`, by port; at least one.
    ///
    /// A range may start among the well-known ports: clients ask for 0 to 65535 to get all of theirs.
    pub(super) fn find_range(
        &self,
        range: &Range,
        wanted: fn(&Mapping) -> bool,
    ) -> Result<Vec<&'a Mapping>, Fault> {
        let mut found: Vec<_> = self
            .visible()
            .filter(|it| {
                it.protocol == range.protocol && range.ports.contains(&public_port(it)) && wanted(it)
            })
            .collect();
        found.sort_by_key(|mapping| public_port(mapping));
        match found[..] {
            [] if *range.ports.end() < FIRST_UNPRIVILEGED => Err(Fault::NotAuthorized(Attempt::Reach)),
            [] => Err(Fault::EmptyRange),
            _ => Ok(found),
        }
    }
}
