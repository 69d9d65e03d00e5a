//! The administrator's mappings, from the file or from `portgate mappings add`.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::num::NonZeroU16;
use std::ops::RangeInclusive;

use super::command::{Filters, Request, Shape};
use super::mapping::{Mapping, MappingId};
use super::outcome::Refusal;
use super::owner::Owner;
use super::suggestion::Suggestion;
use super::target::{Extent, Kind, Target};
use crate::config;
use crate::net::{Filter, Internal, Port, Protocol};

/// What makes a forward the one that it is. Its [`Terms`] can change while its flows go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Forward {
    pub protocol: Protocol,
    /// The first public one.
    pub port: Port,
    pub extent: Extent,
    /// `None` stands for that of every uplink.
    pub address: Option<Ipv4Addr>,
    pub internal: Internal,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Terms {
    pub filters: Vec<Filter>,
    pub description: String,
}

/// How the next NAT falls short of a forward, which stays whole here all the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortfall {
    /// The next NAT has granted only so many ports of a range.
    Granted(NonZeroU16),
    Refused(Refusal),
}

impl Forward {
    /// One for each of the table's protocols.
    pub fn all_of(table: &config::Forward) -> impl Iterator<Item = (Self, Terms)> {
        let (ports, internal) =
            (table.ports(), SocketAddr::new(table.internal.address, table.internal_port()).into());
        let extent = match NonZeroU16::new(ports.len() as u16) {
            _ if table.external_port.is_none() => Extent::AllPorts,
            Some(count) if count.get() > 1 => Extent::Range(count),
            _ => Extent::ONE_PORT,
        };
        table.protocol.each().iter().map(move |&protocol| {
            let filters = table.from.iter().map(|&net| Filter { prefix: net.into(), port: None }).collect();
            let terms = Terms {
                filters: Filters::Replace(filters).applied_to(&[]),
                description: table.description.clone(),
            };
            (
                Self {
                    protocol,
                    port: Port(*ports.start()),
                    extent,
                    address: table.external_address,
                    internal,
                },
                terms,
            )
        })
    }

    /// The forward that a static mapping is.
    pub fn of(mapping: &Mapping) -> Self {
        let Mapping { protocol, extent, internal, .. } = *mapping;
        // Without a NAT here, the port exists upstream alone.
        let upstream_only = mapping.upstream.filter(|_| mapping.target == Target::Untranslated);
        let port =
            upstream_only.and_then(|half| half.suggestion.port).unwrap_or(Port(mapping.external().port()));
        let address = mapping.target.on_nat().filter(|_| mapping.has_chosen_address).map(|it| *it.ip());
        Self { protocol, port, extent, address, internal }
    }

    /// The forward that the administrator's request is for.
    pub fn asked_by(request: &Request) -> Self {
        let Request { protocol, internal, suggestion, .. } = *request;
        let address =
            if let Some(std::net::IpAddr::V4(address)) = suggestion.address { Some(address) } else { None };
        Self {
            protocol,
            port: suggestion.port.unwrap_or(Port::ALL),
            extent: request.first_extent(),
            address,
            internal,
        }
    }

    pub fn ports(&self) -> RangeInclusive<u16> {
        self.port.0..=self.port.0.saturating_add(self.extent.width().get() - 1)
    }

    /// The administrator's request for it. Repeating that changes the filters, and the description if there is one.
    ///
    /// It is carried out as a client's is, so success means on disk and granted upstream. From then on the
    /// mapping is kept as a configured forward is.
    pub fn request(&self, filters: Vec<Filter>, description: Option<String>) -> Request {
        Request {
            protocol: self.protocol,
            internal: self.internal,
            kind: Kind::Nat,
            suggestion: Suggestion {
                address: self.address.map(Into::into),
                ..Suggestion::exactly(self.port)
            },
            shape: if let Extent::Range(count) = self.extent { Shape::Range(count) } else { Shape::Single },
            owner: Owner::Added,
            description,
            filters: Filters::Replace(filters),
            enabled: true,
            lease: None,
        }
    }

    /// Its mapping, as the file has it. That lies on no address yet, unless the forward has chosen one.
    pub fn mapping(&self, id: MappingId, Terms { filters, description }: Terms) -> Mapping {
        let target =
            Target::nat(SocketAddrV4::new(self.address.unwrap_or(Ipv4Addr::UNSPECIFIED), self.port.0));
        Mapping {
            extent: self.extent,
            has_chosen_address: self.address.is_some(),
            filters,
            description,
            ..Mapping::new(id, self.protocol, self.internal, target, Owner::Configured)
        }
    }
}
