//! The options of MAP and PEER, processed in their order (RFC 6887 §7.3 and §13, RFC 7220, RFC 7225, RFC 7753).

use std::net::{IpAddr, SocketAddr};

use super::{Failure, Sender, Server};
use crate::net::{Filter, Host, Internal, Port};
use crate::table::{Filters, Kind, Owner, PcpData, Request, Shape, Suggestion};
use crate::wire::pcp::{
    Lifetime, Map, PcpOption, PortSet, RequestView, ResultCode, UnknownOption, WireError,
};

/// What a request's options add up to.
#[derive(Default)]
pub(super) struct Options {
    third_party: Option<Host>,
    names_sibling: bool,
    prefer_failure: bool,
    clear_filters: bool,
    pub filters: Vec<Filter>,
    prefix64: bool,
    /// Not an option, but it follows from THIRD_PARTY and the opcode's addresses.
    pub kind: Kind,
    description: Option<String>,
    pub port_set: Option<PortSet>,
    /// Those that the next NAT's server is to process.
    pub unknown: Vec<UnknownOption>,
    /// A success response repeats the options that were processed, and no others (§7.3).
    pub processed: Vec<PcpOption>,
}

impl Server<'_> {
    /// `judge` is the opcode's: it says whether an option is processed or ignored, or refuses it.
    pub(super) fn options(
        &self,
        request: &RequestView,
        sender: Sender,
        judge: impl Fn(&PcpOption) -> Result<bool, Failure>,
    ) -> Result<Options, Failure> {
        let mut options = Options::default();
        for option in request.all_options()? {
            let mut option = option?;
            if !judge(&option)? {
                continue;
            }
            match &mut option {
                PcpOption::ThirdParty(host) => {
                    options.third_party = Some(self.third_party(sender, *host)?);
                    options.names_sibling = self.is_sibling(*host);
                }
                PcpOption::Filter(filter) => options.filters.push(self.outer_filter(*filter)),
                PcpOption::Prefix64(_) => match self.prefix64() {
                    Some(answer) => option = answer,
                    None => continue,
                },
                PcpOption::Description(text) => {
                    text.truncate(text.floor_char_boundary(self.config.pcp.max_description.into()));
                }
                PcpOption::Unknown(unknown) if !self.judge_unknown(unknown, &options.unknown)? => continue,
                _ => {}
            }
            options.add(option)?;
        }
        Ok(options)
    }

    pub(super) fn trusts(&self, client: IpAddr) -> bool {
        self.config.pcp.third_party.iter().any(|trusted| trusted.contains(&client))
    }

    /// §13.1. A mapping to the WAN side would make the gateway a relay between outsiders.
    fn third_party(&self, sender: Sender, host: IpAddr) -> Result<Host, Failure> {
        let client = sender.endpoint.ip().to_canonical();
        if sender.tunnel.is_some() && host.is_ipv4() {
            // A B4 needs no trust: whatever it names is reached through its own tunnel.
            Ok(Host { tunnel: sender.tunnel, address: host })
        } else if !self.trusts(client) && !self.is_sibling(host) {
            Err(untrusted())
        } else if host == client {
            Err(Failure::new(ResultCode::MALFORMED_REQUEST, "third_party_is_client"))
        } else if !self.is_inside(host) {
            Err(Failure::new(ResultCode::NOT_AUTHORIZED, "third_party_outside"))
        } else {
            Ok(host.into())
        }
    }
}

fn untrusted() -> Failure {
    Failure::new(ResultCode::UNSUPP_OPTION, "third_party_untrusted")
}

impl Options {
    fn add(&mut self, option: PcpOption) -> Result<(), WireError> {
        let repeated = match &option {
            PcpOption::ThirdParty(_) => {
                self.processed.iter().any(|it| matches!(it, PcpOption::ThirdParty(_)))
            }
            PcpOption::Filter(_) => false,
            PcpOption::Prefix64(_) => std::mem::replace(&mut self.prefix64, true),
            PcpOption::PreferFailure => std::mem::replace(&mut self.prefer_failure, true),
            PcpOption::Description(text) => self.description.replace(text.clone()).is_some(),
            PcpOption::PortSet(set) => self.port_set.replace(*set).is_some(),
            PcpOption::Unknown(unknown) => {
                // The response repeats what upstream made of it.
                self.unknown.push(unknown.clone());
                return Ok(());
            }
            PcpOption::ClearFilters => {
                self.clear_filters = true;
                self.filters.clear();
                false
            }
        };
        self.processed.push(option);
        // RFC 7753 §4.2: a set cannot insist on its ports.
        let clash = self.prefer_failure && self.port_set.is_some();
        if repeated || clash { Err(WireError::MalformedOption) } else { Ok(()) }
    }

    /// A NAT64's port for a sibling needs trust, as that for any third party does.
    pub fn set_kind(&mut self, kind: Kind) -> Result<(), Failure> {
        self.kind = kind;
        if self.names_sibling && kind != Kind::Pinhole { Err(untrusted()) } else { Ok(()) }
    }

    /// The internal host: the sender, unless it speaks for another.
    pub fn host(&self, source: SocketAddr) -> Host {
        self.third_party.unwrap_or(source.ip().into())
    }

    pub fn internal(&self, source: SocketAddr, port: Port) -> Internal {
        Internal { host: self.host(source), port }
    }

    pub fn owner(&self, map: Map, source: SocketAddr) -> Owner {
        Owner::Pcp(PcpData {
            names_sibling: self.names_sibling,
            prefer_failure: self.prefer_failure,
            parity: self.port_set.is_some_and(|set| set.parity),
            unknown_options: self.unknown.clone(),
            ..PcpData::new(map.nonce, source)
        })
    }

    /// What the table is asked for.
    pub fn request(&self, map: Map, shape: Shape, lifetime: Lifetime, source: SocketAddr) -> Request {
        let change = if self.clear_filters { Filters::Replace } else { Filters::Add };
        Request {
            protocol: map.protocol,
            internal: self.internal(source, map.internal_port),
            kind: self.kind,
            suggestion: Suggestion {
                address: Some(map.external.ip()).filter(|address| !address.is_unspecified()),
                port: Some(Port(map.external.port())).filter(|&port| port != Port::ALL),
                exact: self.prefer_failure,
            },
            shape,
            owner: self.owner(map, source),
            description: self.description.clone(),
            filters: change(self.filters.clone()),
            enabled: true,
            lease: Some(lifetime.duration()),
        }
    }
}
