//! Which rows or events are wanted. The daemon applies it, so that the rest is never sent.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::{DropEvent, EventKind, RequestEvent, SessionRow, Source};
use crate::datapath::DroppedPacket;
use crate::net::{Port, Protocol};
use crate::table::Mapping;

/// Each list that is not empty must have an item that matches. Any end of a chain can.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Selection {
    pub hosts: Vec<IpNet>,
    pub ports: Vec<RangeInclusive<u16>>,
    /// As [`Protocol::name`] gives them.
    pub protocols: Vec<String>,
    pub sources: Vec<Source>,
}

impl Selection {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn has_mapping(&self, mapping: &Mapping) -> bool {
        let ends = [mapping.internal.endpoint(), mapping.external(), mapping.public()];
        let span = |end: &SocketAddr| match mapping.internal.port {
            Port::ALL => 0..=u16::MAX,
            _ => end.port()..=end.port().saturating_add(mapping.extent.width().get() - 1),
        };
        let remote_port = mapping.remote().map(|remote| remote.port()..=remote.port());
        self.has_host(ends.iter().chain(&mapping.remote()).map(SocketAddr::ip), mapping.internal.host.tunnel)
            && self.has_ports(ends.iter().map(span).chain(remote_port))
            && (mapping.protocol == Protocol::ALL || self.has_protocol(&mapping.protocol.name()))
            && mapping.owners().any(|owner| self.has_source(owner.into()))
    }

    pub fn has_session(&self, row: &SessionRow) -> bool {
        self.has_session_or(row, std::iter::empty())
    }

    /// The same for a session that also goes by these addresses.
    pub fn has_session_or(&self, row: &SessionRow, addresses: impl Iterator<Item = IpAddr>) -> bool {
        let ends = [row.internal, row.external, row.remote].into_iter().chain(row.public);
        self.has_host(ends.clone().map(|end| end.ip()).chain(addresses), row.tunnel)
            && self.has_ports(ends.map(|end| end.port()..=end.port()))
            && self.has_protocol(&row.protocol)
            && self.has_source(row.source)
    }

    /// Events that were lost might have matched, so every reader is told of them.
    pub fn has_event(&self, event: &EventKind) -> bool {
        match event {
            EventKind::Request(request) => self.has_request(request),
            EventKind::Drop(DropEvent { packet: Some(packet), .. }) => self.has_packet(packet),
            EventKind::Drop(_) | EventKind::Missed { .. } => true,
        }
    }

    fn has_request(&self, RequestEvent { client, subject, .. }: &RequestEvent) -> bool {
        let ends = [subject.internal, subject.external, subject.public].into_iter().flatten();
        self.has_host(ends.clone().map(|end| end.ip()).chain([*client]), subject.tunnel)
            && self.has_ports(ends.map(|end| end.port()).chain(subject.asked_port).map(|port| port..=port))
            && self.has_protocol(subject.protocol.as_deref().unwrap_or_default())
    }

    fn has_packet(&self, packet: &DroppedPacket) -> bool {
        let addresses = [packet.source, packet.destination, packet.internal.map(|end| end.ip())];
        let ports = [packet.source_port, packet.destination_port, packet.internal.map(|end| end.port())];
        self.has_host(addresses.into_iter().flatten(), packet.tunnel)
            && self.has_ports(ports.into_iter().flatten().map(|port| port..=port))
            && self.has_protocol(packet.protocol.as_deref().unwrap_or_default())
    }

    pub fn has_host(&self, addresses: impl Iterator<Item = IpAddr>, tunnel: Option<Ipv6Addr>) -> bool {
        let mut addresses = addresses.chain(tunnel.map(IpAddr::V6));
        self.hosts.is_empty() || addresses.any(|address| self.hosts.iter().any(|net| net.contains(&address)))
    }

    fn has_ports(&self, mut spans: impl Iterator<Item = RangeInclusive<u16>>) -> bool {
        self.ports.is_empty()
            || spans
                .any(|span| self.ports.iter().any(|it| it.start() <= span.end() && span.start() <= it.end()))
    }

    pub fn has_protocol(&self, name: &str) -> bool {
        self.protocols.is_empty() || self.protocols.iter().any(|wanted| wanted == name)
    }

    fn has_source(&self, source: Source) -> bool {
        self.sources.is_empty() || self.sources.contains(&source)
    }
}
