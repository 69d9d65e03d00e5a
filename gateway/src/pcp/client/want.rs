//! What a client's user asks for, and how that becomes requests.

use std::net::{IpAddr, SocketAddr};

use super::Ignored;
use crate::net::{Port, Protocol};
use crate::wire::pcp::{Lifetime, Map, Operation, PcpOption, Request, Response, unspecified_like};

/// A mapping to hold on the server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Want {
    /// `external` is the suggestion. Renewals suggest what was assigned (RFC 6887 §11.2.1).
    pub map: Map,
    /// Makes the request a PEER rather than a MAP.
    pub remote: Option<SocketAddr>,
    pub options: Vec<PcpOption>,
    /// What every request asks for.
    pub lifetime: Lifetime,
    /// Renew with PREFER_FAILURE, for a user who cannot follow a change of port.
    pub pinned: bool,
    /// The address that asks, if that is not the client's usual one.
    pub sender: Option<IpAddr>,
}

/// What tells one of a client's mappings from another (RFC 6887 §11.4, §12.4).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    protocol: Protocol,
    internal_port: Port,
    pub third_party: Option<IpAddr>,
    remote: Option<SocketAddr>,
    sender: Option<IpAddr>,
}

impl Key {
    fn new(map: &Map, remote: Option<SocketAddr>, options: &[PcpOption], sender: Option<IpAddr>) -> Self {
        let third_party = options.iter().find_map(|option| match option {
            PcpOption::ThirdParty(address) => Some(*address),
            _ => None,
        });
        Self { protocol: map.protocol, internal_port: map.internal_port, third_party, remote, sender }
    }

    /// The mapping that a response is about; `None` for an ANNOUNCE.
    pub(super) fn of(response: &Response, sender: Option<IpAddr>) -> Option<(Self, Map)> {
        let (map, remote) = match response.operation {
            Operation::Announce => return None,
            Operation::Map(map) => (map, None),
            Operation::Peer { map, remote } => (map, Some(remote)),
        };
        Some((Self::new(&map, remote, &response.options, sender), map))
    }
}

impl Want {
    pub fn key(&self) -> Key {
        Key::new(&self.map, self.remote, &self.options, self.sender)
    }

    /// The request that deletes this mapping: no suggestion, and only the options that say which
    /// mapping it is (§15.1; RFC 7753 §4.4), as an unknown one may.
    pub fn deletion(mut self) -> Self {
        self.map.external = SocketAddr::new(unspecified_like(self.map.external.ip()), 0);
        self.options.retain(|option| {
            matches!(option, PcpOption::ThirdParty(_) | PcpOption::PortSet(_) | PcpOption::Unknown(_))
        });
        Self { lifetime: Lifetime::ZERO, pinned: false, ..self }
    }

    pub fn is_deletion(&self) -> bool {
        self.remote.is_none() && self.lifetime == Lifetime::ZERO
    }

    pub fn request(&self, client: IpAddr) -> Request {
        let operation = match self.remote {
            Some(remote) => Operation::Peer { map: self.map, remote },
            None => Operation::Map(self.map),
        };
        Request {
            lifetime: self.lifetime,
            client: self.sender.unwrap_or(client),
            operation,
            options: self.options.clone(),
        }
    }

    /// Checks that a success can be the answer to this request, rather than to an earlier one.
    pub(super) fn check_success(&self, external: SocketAddr, lifetime: Lifetime) -> Result<(), Ignored> {
        // The answer to a deletion assigns nothing, but its lifetime may tell how long flows linger (§15).
        let deleted = lifetime == Lifetime::ZERO || (external.port() == 0 && external.ip().is_unspecified());
        let suggested = self.map.external;
        let as_suggested = external.port() == suggested.port()
            && (suggested.ip().is_unspecified() || external.ip() == suggested.ip());
        if deleted != self.is_deletion() {
            Err(Ignored::Stale)
        } else if self.prefers_failure() && !as_suggested {
            Err(Ignored::NotAsSuggested(self.key(), external))
        } else {
            Ok(())
        }
    }

    /// Turns the request into its renewal.
    pub fn assigned(&mut self, external: SocketAddr) {
        self.map.external = external;
        if self.pinned && !self.prefers_failure() {
            self.options.push(PcpOption::PreferFailure);
        }
    }

    pub fn prefers_failure(&self) -> bool {
        self.options.contains(&PcpOption::PreferFailure)
    }
}
