//! The table's mappings as WANIPConnection knows them: each entry is one port of TCP or UDP.

use std::net::{IpAddr, Ipv4Addr};
use std::time::Instant;

use ipnet::IpNet;

use super::names::HostArgument;
use super::services::ip_connection::MAX_LEASE;
use super::version::Version;
use crate::net::{Filter, Port, Protocol};
use crate::table::{Mapping, Mechanism, Table, UpnpData};

#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub mapping: &'a Mapping,
    pub protocol: Protocol,
    /// The public one, which control points call external.
    pub port: Port,
}

impl<'a> Entry<'a> {
    pub fn at(table: &'a Table, peer: IpAddr, protocol: Protocol, port: Port) -> Option<Self> {
        let of = |protocol| table.view().by_port_beside(peer.into(), protocol, port);
        let mapping = of(protocol).or_else(|| of(Protocol::ALL))?;
        is_listed(mapping).then_some(Self { mapping, protocol, port })
    }

    /// One for each port of a port set, and a wildcard of each protocol for a DMZ.
    pub fn all_of(table: &'a Table, mapping: &'a Mapping) -> impl Iterator<Item = Self> {
        let covers = move |&protocol: &Protocol| match mapping.protocol {
            Protocol::ALL => table.view().by_public_port(protocol, Port::ALL).is_none(),
            own => own == protocol,
        };
        let protocols = [Protocol::TCP, Protocol::UDP].into_iter().filter(|_| is_listed(mapping));
        protocols.filter(covers).flat_map(move |protocol| {
            mapping.public_ports().map(move |port| Self { mapping, protocol, port })
        })
    }

    /// The wildcard has none of its own, and InternalPort cannot be 0 (§5.4.18).
    pub fn internal_port(self) -> Port {
        let offset = self.port.0.saturating_sub(self.mapping.public().port());
        let port = Port(self.mapping.internal.port.0.saturating_add(offset).max(1));
        self.mapping.owner.upnp().and_then(|upnp| upnp.ignored_port).unwrap_or(port)
    }

    /// PCP filters that are not one whole host read as the wildcard.
    pub fn remote_address(self) -> Option<Ipv4Addr> {
        match self.mapping.filters[..] {
            [Filter { prefix: IpNet::V4(host), port: None }] if host.prefix_len() == 32 => Some(host.addr()),
            _ => None,
        }
    }

    /// A name is compared as a name, so that it finds its mapping whatever has become of it in the DNS.
    pub fn has_remote_host(self, host: HostArgument) -> bool {
        match host {
            HostArgument::Wildcard => self.remote_address().is_none(),
            HostArgument::Address(address) => self.remote_address() == Some(address),
            HostArgument::Name(name) => self.mapping.owner.names_remote_host(name),
        }
    }

    /// The outputs of GetGenericPortMappingEntry, in their order.
    pub fn fields(self, version: Version, now: Instant) -> [String; 8] {
        // Of a joint mapping, a control point reads its own lease.
        let part = self.mapping.part(Mechanism::Upnp);
        let mapping @ Mapping { owner, internal, enabled, description, .. } =
            part.as_ref().unwrap_or(self.mapping);
        let names = owner.upnp().cloned().unwrap_or(UpnpData::NONE);
        let longest = if version == Version::V1 { u32::MAX } else { MAX_LEASE };
        // Rounded up, since 0 would say that the mapping never ends.
        let lease = mapping.remaining(now).map(|left| left.as_millis().div_ceil(1000));
        let remote_address = || self.remote_address().map(|address| address.to_string());
        [
            names.remote_host_name.or_else(remote_address).unwrap_or_default(),
            self.port.to_string(),
            self.protocol.to_string().to_ascii_uppercase(),
            self.internal_port().to_string(),
            names.client_name.unwrap_or_else(|| internal.host.address.to_string()),
            u8::from(*enabled).to_string(),
            description.clone(),
            lease.map_or(0, |seconds| seconds.clamp(1, longest.into())).to_string(),
        ]
    }
}

/// §5.6.14 leaves out what outbound traffic made, which is all that a PEER mapping is.
fn is_listed(mapping: &Mapping) -> bool {
    let host = mapping.internal.host;
    mapping.remote().is_none() && host.address.is_ipv4() && host.tunnel.is_none()
}
