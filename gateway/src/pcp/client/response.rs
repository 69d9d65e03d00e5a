//! The checks that every response passes, whatever it answers (RFC 6887 §8.3).

use std::net::SocketAddr;
use std::time::Duration;

use super::Key;
use crate::wire::pcp::{Response, ResultCode, WireError};

/// §15: longer lifetimes are taken as these.
const MAX_LIFETIME: Duration = Duration::from_secs(24 * 3600);
pub const MAX_ERROR_LIFETIME: Duration = Duration::from_secs(30 * 60);

/// Why a datagram was not taken as an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ignored {
    WrongSource,
    Malformed(WireError),
    /// UNSUPP_VERSION from a server that speaks this version instead (§9). Version 0 is NAT-PMP.
    OtherVersion(u8),
    /// About nothing that this client asked for.
    Unexpected,
    WrongNonce,
    /// A success under PREFER_FAILURE with this other endpoint: an update that crossed the request (§13.2),
    /// or the work of a server that overlooks the option.
    NotAsSuggested(Key, SocketAddr),
    /// A duplicate, or the answer to an earlier request.
    Stale,
    /// An SSDP response whose description is not on the router that sent it.
    Elsewhere,
}

impl Ignored {
    /// The name under which the datagram is counted and logged.
    pub fn reason(self) -> &'static str {
        match self {
            Self::WrongSource => "wrong_source",
            Self::Malformed(error) => error.reason(),
            Self::OtherVersion(_) => "other_version",
            Self::Unexpected => "unexpected_response",
            Self::WrongNonce => "wrong_nonce",
            Self::NotAsSuggested(..) => "not_as_suggested",
            Self::Stale => "stale_response",
            Self::Elsewhere => "location_elsewhere",
        }
    }
}

pub fn check(server: SocketAddr, source: SocketAddr, datagram: &[u8]) -> Result<Response, Ignored> {
    if (source.ip().to_canonical(), source.port()) != (server.ip(), server.port()) {
        return Err(Ignored::WrongSource);
    }
    // Only the first four octets mean the same in every version.
    Response::parse(datagram).map_err(|error| match (error, datagram) {
        (WireError::UnsupportedVersion, &[version, _, _, result, ..])
            if ResultCode(result) == ResultCode::UNSUPP_VERSION =>
        {
            Ignored::OtherVersion(version)
        }
        _ => Ignored::Malformed(error),
    })
}

/// The response's lifetime, unless that is absurd.
pub fn sane_lifetime(response: &Response) -> Duration {
    let limit = if response.result == ResultCode::SUCCESS { MAX_LIFETIME } else { MAX_ERROR_LIFETIME };
    response.lifetime.duration().min(limit)
}
