//! The NAT-PMP server (RFC 6886 §3), on PCP's port and table.

use std::net::{IpAddr, Ipv4Addr};

use super::response::public_of;
use super::{Failure, Job, Reply, Server, Verdict};
use crate::net::{Internal, Port};
use crate::table::{
    self, Command, Done, Filters, Kind, Mechanism, Outcome, Owner, Refusal, Shape, Suggestion,
};
use crate::wire::natpmp::{self, Map, Request, ResultCode};
use crate::wire::pcp::{self, Lifetime, WireError};

impl Server<'_> {
    pub(super) fn natpmp(&self, datagram: &[u8], client: IpAddr, destination: IpAddr) -> Verdict {
        // §3.3: only the gateway's internal addresses are served.
        if !self.lans().flat_map(|lan| &lan.addresses).any(|own| own.addr() == destination) {
            return Verdict::Ignore("not_to_lan");
        }
        let epoch = self.epoch();
        let (datagram, refusal) = match Request::parse(datagram) {
            Ok(Request::ExternalAddress) => {
                let address = self.public_ipv4();
                let refusal = address.is_none().then(|| Refusal::NoExternalAddress.reason());
                (natpmp::address_response(address, epoch), refusal)
            }
            Ok(Request::Map(map)) => return self.natpmp_map(map, client),
            Err(error @ WireError::UnsupportedVersion) => {
                (natpmp::unsupported_version(datagram, epoch), Some(error.reason()))
            }
            Err(error @ WireError::UnsupportedOpcode) => {
                (natpmp::unsupported_opcode(datagram, epoch), Some(error.reason()))
            }
            Err(error) => return Verdict::Ignore(error.reason()),
        };
        Verdict::Reply(Reply { datagram, refusal })
    }

    pub(super) fn public_ipv4(&self) -> Option<Ipv4Addr> {
        match self.table.view().public_address_for(self.pool_address)? {
            IpAddr::V4(address) => Some(address),
            IpAddr::V6(_) => None,
        }
    }

    fn natpmp_map(&self, map: Map, client: IpAddr) -> Verdict {
        let (protocol, owner) = (map.protocol, Owner::NatPmp);
        let internal = Internal { host: client.into(), port: map.internal_port };
        let mut incomplete = None;
        let command = match (map.lifetime, map.internal_port) {
            // §3.4: all that can go, goes; the result tells if a static mapping stays. Other mechanisms' leases are not
            // this client's to delete.
            (Lifetime::ZERO, Port::ALL) => {
                let of_host = self.table.view().of_host(internal.host);
                let mappings = Vec::from_iter(of_host.filter(|mapping| mapping.protocol == protocol));
                let any_stays = mappings.iter().any(|mapping| mapping.owner.is_static());
                incomplete = any_stays.then_some(Refusal::NotOwner { remaining: None });
                Command::EndLeases(Mechanism::NatPmp, mappings.iter().map(|mapping| mapping.id).collect())
            }
            (Lifetime::ZERO, _) => Command::Close { protocol, internal, owner, kind: Kind::Nat },
            // To the table port 0 means every port, which NAT-PMP cannot ask for.
            (_, Port::ALL) => return Verdict::Reply(finish(map, Err(Refusal::Policy), self.epoch())),
            _ => Command::Open(table::Request {
                kind: Kind::Nat,
                protocol,
                internal,
                suggestion: Suggestion {
                    port: Some(map.external_port).filter(|&port| port != Port::ALL),
                    ..Suggestion::default()
                },
                shape: Shape::Single,
                owner,
                description: None,
                // A mapping taken over from PCP would otherwise keep filters that NAT-PMP cannot see.
                filters: Filters::Replace(Vec::new()),
                enabled: true,
                lease: Some(map.lifetime.duration()),
            }),
        };
        let finish = move |outcome: Outcome, epoch| {
            finish(map, outcome.and_then(|done| incomplete.map_or(Ok(done), Err)), epoch)
        };
        Verdict::Submit(vec![Job { command, finish: Box::new(finish) }])
    }
}

/// Errors and deletions carry a zero port and lifetime (§3.4, §3.5).
fn finish(asked: Map, outcome: Outcome, epoch: u32) -> Reply {
    let (external_port, lifetime) = match &outcome {
        Ok(Done::Opened { mapping, lease }) => {
            let port = Port(public_of(mapping, asked.internal_port).port());
            (port, lease.map_or(asked.lifetime, Lifetime::covering))
        }
        Ok(Done::Closed { .. }) | Err(_) => (Port(0), Lifetime::ZERO),
    };
    let refusal = outcome.err();
    let result = refusal.map_or(ResultCode::Success, result_of);
    let datagram = natpmp::map_response(Map { external_port, lifetime, ..asked }, result, epoch);
    Reply { datagram, refusal: refusal.map(Refusal::reason) }
}

/// By way of PCP's codes, since an upstream server's refusal is one of those.
fn result_of(refusal: Refusal) -> ResultCode {
    match Failure::from(refusal).result {
        pcp::ResultCode::NOT_AUTHORIZED | pcp::ResultCode::UNSUPP_PROTOCOL => ResultCode::NotAuthorized,
        pcp::ResultCode::NO_RESOURCES
        | pcp::ResultCode::USER_EX_QUOTA
        | pcp::ResultCode::CANNOT_PROVIDE_EXTERNAL => ResultCode::OutOfResources,
        _ => ResultCode::NetworkFailure,
    }
}
