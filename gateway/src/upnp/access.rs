//! Which mappings a control point may see and change: those to its own address (§5.6.14.3).
//!
//! A broadcast mapping is to every host's address. Which ports may be *opened* is the table's policy.

use std::net::{IpAddr, Ipv4Addr};

use super::arguments::{Key, Range};
use super::control::Context;
use super::entry::Entry;
use super::fault::{Attempt, Fault};
use crate::net::{Host, Port};
use crate::table::Table;

const FIRST_UNPRIVILEGED: Port = Port(1024);

/// The internal clients whose mappings are a control point's own.
pub fn own_hosts(peer: IpAddr) -> [Host; 2] {
    [peer.into(), Ipv4Addr::BROADCAST.into()]
}

/// What a control point sees of one of its [`own_hosts`].
pub fn entries_of(table: &Table, host: Host) -> impl Iterator<Item = Entry<'_>> {
    table
        .view()
        .of_host(host)
        .flat_map(|mapping| Entry::all_of(table, mapping))
        .filter(|&entry| !is_hidden(entry))
}

/// Well-known ports are hidden, except where the policy let a client map them.
fn is_hidden(entry: Entry) -> bool {
    entry.mapping.owner.is_static() && entry.port.min(entry.internal_port()) < FIRST_UNPRIVILEGED
}

pub fn may_change(entry: Entry) -> bool {
    entry.mapping.owner.is_upnp()
}

impl<'a> Context<'a> {
    /// Whether the control point may ask about this external port at all.
    pub(super) fn may_name(&self, port: Port) -> bool {
        port >= FIRST_UNPRIVILEGED || self.table.view().offers_port(self.peer.into(), port)
    }

    pub(super) fn visible(&self) -> impl Iterator<Item = Entry<'a>> {
        own_hosts(self.peer).into_iter().flat_map(|host| entries_of(self.table, host))
    }

    pub(super) fn find(&self, key: Key) -> Result<Entry<'a>, Fault> {
        let is_own = |entry: Entry| own_hosts(self.peer).contains(&entry.mapping.internal.host);
        let entry = Entry::at(self.table, self.peer, key.protocol, key.port);
        match entry.filter(|entry| entry.has_remote_host(key.remote_host)) {
            Some(entry) if is_own(entry) && !is_hidden(entry) => Ok(entry),
            None if self.may_name(key.port) => Err(Fault::NoSuchEntry),
            _ => Err(Fault::NotAuthorized(Attempt::Reach)),
        }
    }

    /// The visible entries in a range that are `wanted`, by port; at least one.
    ///
    /// A range may start among the well-known ports: clients ask for 0 to 65535 to get all of theirs.
    pub(super) fn find_range(
        &self,
        range: &Range,
        wanted: fn(Entry) -> bool,
    ) -> Result<Vec<Entry<'a>>, Fault> {
        let mut found: Vec<_> = self
            .visible()
            .filter(|&it| it.protocol == range.protocol && range.ports.contains(&it.port) && wanted(it))
            .collect();
        found.sort_by_key(|entry| entry.port);
        match found[..] {
            [] if self.may_name(*range.ports.end()) => Err(Fault::EmptyRange),
            [] => Err(Fault::NotAuthorized(Attempt::Reach)),
            _ => Ok(found),
        }
    }
}
