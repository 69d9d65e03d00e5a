//! The MAP opcode (RFC 6887 §11.3 and §15.1). The table judges policy, nonces, lifetimes and ports.

use std::net::SocketAddr;

use super::options::Options;
use super::response::Pending;
use super::{Failure, Job, Sender, Server};
use crate::net::{Port, Protocol};
use crate::table::{Command, Kind, Mapping, Shape};
use crate::wire::pcp::{Lifetime, Map, Operation, PcpOption, Request, RequestView, ResultCode, WireError};

impl Server<'_> {
    pub(super) fn map(
        &self,
        request: &RequestView,
        map: Map,
        datagram: &[u8],
        sender: Sender,
    ) -> Result<Vec<Job>, Failure> {
        let (source, deleting) = (sender.endpoint, request.lifetime == Lifetime::ZERO);
        if map.protocol == Protocol::ALL && map.internal_port != Port::ALL {
            return Err(Failure::new(ResultCode::MALFORMED_REQUEST, "port_without_protocol"));
        }
        let mut options = self.options(request, sender, |option| judge(option, map, deleting))?;
        let kind = self.kind_of_map(options.host(source), map.external.ip());
        options.set_kind(kind)?;
        // No remote peer of the other family can reach the mapping.
        if options.filters.iter().any(|filter| filter.prefix.addr().is_ipv6() != (kind == Kind::Pinhole)) {
            return Err(WireError::MalformedOption.into());
        }
        // RFC 7753 §4.2: a set of one is a plain request. So is a set of all ports.
        if options.port_set.take_if(|set| set.size.get() == 1 || map.internal_port == Port::ALL).is_some() {
            options.processed.retain(|option| !matches!(option, PcpOption::PortSet(_)));
        }
        let first = options.internal(source, map.internal_port);
        self.check_unknown_arrive(&options, map.protocol, first, deleting)?;
        let overlapped =
            options.port_set.map(|set| self.table.view().overlapping(map.protocol, first, set.size, kind));
        let job = |existing| job(request, map, datagram, source, &options, existing);
        Ok(match overlapped {
            Some(mappings) if !mappings.is_empty() => mappings.into_iter().map(Some).map(job).collect(),
            _ => vec![job(None)],
        })
    }
}

fn judge(option: &PcpOption, map: Map, deleting: bool) -> Result<bool, Failure> {
    // §11.3, §13.3: neither PREFER_FAILURE nor FILTER makes sense in a deletion.
    let sound = match option {
        PcpOption::ThirdParty(_)
        | PcpOption::Description(_)
        | PcpOption::Prefix64(_)
        | PcpOption::Unknown(_) => true,
        // §13.2: only with a port to insist on.
        PcpOption::PreferFailure => !deleting && map.external.port() != 0,
        PcpOption::Filter(_) | PcpOption::ClearFilters => !deleting,
        PcpOption::PortSet(set) => set.first_internal_port == map.internal_port,
    };
    if sound { Ok(true) } else { Err(WireError::MalformedOption.into()) }
}

/// RFC 7753 §4.4.1: each `overlapped` mapping is treated as if it had a request of its own.
fn job(
    request: &RequestView,
    asked: Map,
    datagram: &[u8],
    source: SocketAddr,
    options: &Options,
    overlapped: Option<&Mapping>,
) -> Job {
    let RequestView { lifetime, client, .. } = *request;
    let port = overlapped.map_or(asked.internal_port, |it| it.internal.port.max(asked.internal_port));
    let map = Map { internal_port: port, ..asked };
    let command = if lifetime == Lifetime::ZERO {
        let internal = options.internal(source, map.internal_port);
        Command::Close {
            protocol: map.protocol,
            internal,
            owner: options.owner(map, source),
            kind: options.kind,
        }
    } else {
        let shape = match (overlapped, options.port_set) {
            (None, Some(set)) => Shape::Set { size: set.size, parity: set.parity },
            _ => Shape::Single,
        };
        Command::Open(options.request(map, shape, lifetime, source))
    };
    let unknown = options.unknown.iter().cloned().map(PcpOption::Unknown);
    let (operation, options) = (Operation::Map(map), options.processed.clone());
    // An error names the mapping that it is about.
    let request = if map == asked {
        datagram.to_vec()
    } else {
        let options = options.iter().cloned().chain(unknown).collect();
        Request { lifetime, client, operation, options }.emit()
    };
    let mut pending = Pending { request, operation, options };
    if let Some(mapping) = overlapped.filter(|_| lifetime == Lifetime::ZERO) {
        pending.describe_ports(mapping);
    }
    pending.after(command)
}
