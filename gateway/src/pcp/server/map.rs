//! The MAP opcode (RFC 6887 §11.3). The table judges policy, nonces, lifetimes and ports.

use std::net::SocketAddr;

use super::{Failure, Reply, Verdict};
use crate::net::{Filter, Internal, Port, Protocol};
use crate::table::{Command, Done, Filters, Outcome, Owner, PcpOwner, Refusal, Request, Shape, Table, Wish};
use crate::wire::pcp::{Lifetime, Map, Operation, PcpOption, RequestView, Response, ResultCode, WireError};

/// What turns the table's outcome into the response to one request.
pub struct PendingReply {
    request: Vec<u8>,
    map: Map,
    /// A success response repeats the options that were processed, and no others (§7.3).
    processed: Vec<PcpOption>,
}

/// What a request's options add up to.
#[derive(Default)]
struct Options {
    prefer_failure: bool,
    clear_filters: bool,
    filters: Vec<Filter>,
    description: Option<String>,
}

pub(super) fn process(
    request: &RequestView,
    map: Map,
    datagram: &[u8],
    source: SocketAddr,
    table: &Table,
) -> Result<Verdict, Failure> {
    let deleting = request.lifetime == Lifetime::ZERO;
    let all_protocols = map.protocol == Protocol::ALL;
    if all_protocols && map.internal_port != Port::ALL && !deleting {
        return Err(Failure::new(ResultCode::MALFORMED_REQUEST, "port_without_protocol"));
    }
    let (mut options, mut processed) = (Options::default(), Vec::new());
    for option in request.options()? {
        let option = option?;
        options.add(&option, &map, deleting, table)?;
        processed.push(option);
    }
    let port = if all_protocols { Port::ALL } else { map.internal_port };
    let (protocol, internal) = (map.protocol, Internal { host: request.client.into(), port });
    let owner =
        Owner::Pcp(PcpOwner { nonce: map.nonce, client: source, prefer_failure: options.prefer_failure });
    let command = if deleting {
        Command::Close { protocol, internal, owner }
    } else {
        let change = if options.clear_filters { Filters::Replace } else { Filters::Add };
        Command::Open(Request {
            protocol,
            shape: Shape::Single,
            internal,
            wish: wish(map.external, options.prefer_failure),
            owner,
            description: options.description,
            filters: change(options.filters),
            enabled: true,
            lease: Some(request.lifetime.duration()),
        })
    };
    Ok(Verdict::Submit(command, Box::new(PendingReply { request: datagram.to_vec(), map, processed })))
}

fn wish(suggested: SocketAddr, exact: bool) -> Wish {
    Wish {
        address: Some(suggested.ip()).filter(|address| !address.is_unspecified()),
        port: Some(Port(suggested.port())).filter(|&port| port != Port::ALL),
        exact,
    }
}

impl Options {
    fn add(&mut self, option: &PcpOption, map: &Map, deleting: bool, table: &Table) -> Result<(), WireError> {
        let sound = match option {
            PcpOption::ThirdParty(_) | PcpOption::PortSet(_) => return Err(WireError::UnsupportedOption),
            // §13.2: once at most, and only with a port to insist on.
            PcpOption::PreferFailure => {
                !std::mem::replace(&mut self.prefer_failure, true) && map.external.port() != 0
            }
            PcpOption::ClearFilters => {
                self.clear_filters = true;
                self.filters.clear();
                true
            }
            PcpOption::Filter(filter) => {
                self.filters.push(Filter { prefix: filter.prefix.trunc(), ..*filter });
                // No remote peer of the other family can reach the mapping.
                table.external_address().is_none_or(|own| own.is_ipv4() == filter.prefix.addr().is_ipv4())
            }
            PcpOption::Description(text) => self.description.replace(text.clone()).is_none(),
        };
        // §11.3, §13.3: neither PREFER_FAILURE nor FILTER makes sense in a deletion.
        if sound && !(deleting && option.is_mandatory()) { Ok(()) } else { Err(WireError::MalformedOption) }
    }
}

impl PendingReply {
    /// `epoch` is the table's at the time of the outcome.
    pub fn finish(mut self, outcome: Outcome, epoch: u32) -> Reply {
        let (lifetime, stored_description) = match outcome {
            Ok(Done::Opened { mapping, lease }) => {
                self.map.external = mapping.public();
                (lease.map_or(Lifetime::FOREVER, Lifetime::covering), mapping.description)
            }
            Ok(Done::Closed { lingers }) => (Lifetime::covering(lingers), String::new()),
            Err(refusal) => return Failure::from(refusal).reply(&self.request, epoch),
        };
        // RFC 7220 §3: the client learns how much of its description was kept.
        if let Some(option) =
            self.processed.iter_mut().find(|option| matches!(option, PcpOption::Description(_)))
        {
            *option = PcpOption::Description(stored_description);
        }
        let (operation, options) = (Operation::Map(self.map), self.processed);
        let response = Response { result: ResultCode::SUCCESS, lifetime, epoch, operation, options };
        Reply { datagram: response.emit(), refusal: None }
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        let result = match refusal {
            Refusal::Policy | Refusal::NotOwner { .. } => ResultCode::NOT_AUTHORIZED,
            Refusal::PortTaken
            | Refusal::PortTakenByOther
            | Refusal::PortForbidden
            | Refusal::AddressUnavailable => ResultCode::CANNOT_PROVIDE_EXTERNAL,
            Refusal::NoFreePort | Refusal::Busy | Refusal::Kernel | Refusal::Store => {
                ResultCode::NO_RESOURCES
            }
            Refusal::Quota => ResultCode::USER_EX_QUOTA,
            Refusal::TooManyFilters => ResultCode::EXCESSIVE_REMOTE_PEERS,
            Refusal::UnsupportedProtocol => ResultCode::UNSUPP_PROTOCOL,
            Refusal::NoExternalAddress | Refusal::UpstreamSilent => ResultCode::NETWORK_FAILURE,
            Refusal::Upstream { result, .. } => ResultCode(result),
        };
        let lifetime = match refusal {
            // §11.3: the error lasts as long as the other nonce's mapping.
            Refusal::NotOwner { remaining: Some(lifetime) } | Refusal::Upstream { lifetime, .. } => {
                Lifetime::covering(lifetime)
            }
            _ => result.error_lifetime(),
        };
        Self { result, lifetime, reason: refusal.reason() }
    }
}
