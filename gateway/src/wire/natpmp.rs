//! NAT-PMP messages (RFC 6886 §3).

use std::net::Ipv4Addr;

use super::pcp::{Lifetime, MAX_MESSAGE_LEN, WireError};
use crate::net::{Port, Protocol};

/// The first byte, which tells NAT-PMP from PCP on their shared port.
pub const VERSION: u8 = 0;

const RESPONSE_BIT: u8 = 0x80;
const EXTERNAL_ADDRESS: u8 = 0;
const MAP_UDP: u8 = 1;
const MAP_TCP: u8 = 2;

/// §3.5.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResultCode {
    Success = 0,
    UnsupportedVersion = 1,
    NotAuthorized = 2,
    NetworkFailure = 3,
    OutOfResources = 4,
    UnsupportedOpcode = 5,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Request {
    /// §3.2.
    ExternalAddress,
    /// §3.3 and §3.4.
    Map(Map),
}

/// The fields that a mapping request and its response share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Map {
    pub protocol: Protocol,
    pub internal_port: Port,
    /// Suggested in a request, mapped in a response.
    pub external_port: Port,
    pub lifetime: Lifetime,
}

impl Request {
    /// Ignores bytes after the last field.
    pub fn parse(bytes: &[u8]) -> Result<Self, WireError> {
        let &[version, opcode, ..] = bytes else { return Err(WireError::Truncated) };
        let protocol = match (version, opcode) {
            (_, RESPONSE_BIT..) => return Err(WireError::WrongDirection),
            (VERSION, EXTERNAL_ADDRESS) => return Ok(Self::ExternalAddress),
            (VERSION, MAP_UDP) => Protocol::UDP,
            (VERSION, MAP_TCP) => Protocol::TCP,
            (VERSION, _) => return Err(WireError::UnsupportedOpcode),
            _ => return Err(WireError::UnsupportedVersion),
        };
        bytes
            .get(4..)
            .and_then(|fields| Map::parse(protocol, fields))
            .map(Self::Map)
            .ok_or(WireError::Truncated)
    }

    pub fn emit(self) -> Vec<u8> {
        match self {
            Self::ExternalAddress => vec![VERSION, EXTERNAL_ADDRESS],
            Self::Map(map) => [&[VERSION, map.opcode(), 0, 0][..], &map.fields()].concat(),
        }
    }
}

impl Map {
    fn parse(protocol: Protocol, fields: &[u8]) -> Option<Self> {
        let &[i0, i1, e0, e1, l0, l1, l2, l3, ..] = fields else { return None };
        Some(Self {
            protocol,
            internal_port: Port(u16::from_be_bytes([i0, i1])),
            external_port: Port(u16::from_be_bytes([e0, e1])),
            lifetime: Lifetime(u32::from_be_bytes([l0, l1, l2, l3])),
        })
    }

    fn opcode(self) -> u8 {
        if self.protocol == Protocol::UDP { MAP_UDP } else { MAP_TCP }
    }

    fn fields(self) -> Vec<u8> {
        let ports = [self.internal_port.0.to_be_bytes(), self.external_port.0.to_be_bytes()];
        [ports.as_flattened(), &self.lifetime.0.to_be_bytes()].concat()
    }
}

/// A response, as a client reads it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Response {
    pub epoch: u32,
    pub body: Body,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body {
    ExternalAddress(Result<Ipv4Addr, ResultCode>),
    Map(Map),
    /// The mapping is `None` if the server has sent the header alone, as some do.
    MapRefused(ResultCode, Option<Map>),
}

impl Response {
    /// §3.5: a result code that is unknown here is a fatal error, as a refusal is.
    pub fn parse(bytes: &[u8]) -> Result<Self, WireError> {
        let &[version, opcode, r0, r1, e0, e1, e2, e3, ref rest @ ..] = bytes else {
            return Err(WireError::Truncated);
        };
        let error = match u16::from_be_bytes([r0, r1]) {
            _ if version != VERSION => return Err(WireError::UnsupportedVersion),
            0 => None,
            1 => Some(ResultCode::UnsupportedVersion),
            3 => Some(ResultCode::NetworkFailure),
            4 => Some(ResultCode::OutOfResources),
            5 => Some(ResultCode::UnsupportedOpcode),
            _ => Some(ResultCode::NotAuthorized),
        };
        let map = |protocol| match (error, Map::parse(protocol, rest)) {
            (Some(error), map) => Ok(Body::MapRefused(error, map)),
            (None, map) => map.map(Body::Map).ok_or(WireError::Truncated),
        };
        let body = match (opcode.checked_sub(RESPONSE_BIT).ok_or(WireError::WrongDirection)?, error) {
            (EXTERNAL_ADDRESS, Some(error)) => Body::ExternalAddress(Err(error)),
            (EXTERNAL_ADDRESS, None) => {
                Body::ExternalAddress(Ok((*rest.first_chunk::<4>().ok_or(WireError::Truncated)?).into()))
            }
            (MAP_UDP, _) => map(Protocol::UDP)?,
            (MAP_TCP, _) => map(Protocol::TCP)?,
            _ => return Err(WireError::UnsupportedOpcode),
        };
        Ok(Self { epoch: u32::from_be_bytes([e0, e1, e2, e3]), body })
    }
}

/// The answer to an address request, and the announcement of §3.2.1. It keeps its length as an error.
pub fn address_response(address: Option<Ipv4Addr>, epoch: u32) -> Vec<u8> {
    let result = if address.is_some() { ResultCode::Success } else { ResultCode::NetworkFailure };
    let mut out = header(EXTERNAL_ADDRESS, result, epoch);
    out.extend(address.unwrap_or(Ipv4Addr::UNSPECIFIED).octets());
    out
}

pub fn is_announcement(datagram: &[u8]) -> bool {
    datagram.len() == 12 && datagram.starts_with(&[VERSION, EXTERNAL_ADDRESS | RESPONSE_BIT])
}

pub fn map_response(map: Map, result: ResultCode, epoch: u32) -> Vec<u8> {
    [header(map.opcode(), result, epoch), map.fields()].concat()
}

/// The figure in §3.5 shows opcode 0, which would be a request: the response bit is set here too.
pub fn unsupported_version(request: &[u8], epoch: u32) -> Vec<u8> {
    header(request.get(1).copied().unwrap_or_default(), ResultCode::UnsupportedVersion, epoch)
}

/// §3.5: the whole request comes back. One that is shorter than a response's header gets that header.
pub fn unsupported_opcode(request: &[u8], epoch: u32) -> Vec<u8> {
    let mut out = header(request.get(1).copied().unwrap_or_default(), ResultCode::UnsupportedOpcode, epoch);
    if request.len() >= out.len() {
        out.splice(4.., request.iter().take(MAX_MESSAGE_LEN).skip(4).copied());
    }
    out
}

fn header(opcode: u8, result: ResultCode, epoch: u32) -> Vec<u8> {
    [[VERSION, opcode | RESPONSE_BIT, 0, result as u8], epoch.to_be_bytes()].concat()
}
