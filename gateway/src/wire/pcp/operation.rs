//! Opcodes and their payloads, which requests and responses lay out alike.

use std::net::SocketAddr;

use super::{Reader, WireError, address_field};
use crate::net::{Nonce, Port, Protocol};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Opcode(pub u8);

impl Opcode {
    pub const ANNOUNCE: Self = Self(0);
    pub const MAP: Self = Self(1);
    pub const PEER: Self = Self(2);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// RFC 6887 §14.1.
    Announce,
    /// RFC 6887 §11.1.
    Map(Map),
    /// RFC 6887 §12.1.
    Peer { map: Map, remote: SocketAddr },
}

/// The payload of MAP, with which that of PEER begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Map {
    pub nonce: Nonce,
    pub protocol: Protocol,
    pub internal_port: Port,
    /// Suggested in a request, assigned in a success response.
    pub external: SocketAddr,
}

impl Operation {
    pub fn opcode(&self) -> Opcode {
        match self {
            Self::Announce => Opcode::ANNOUNCE,
            Self::Map(_) => Opcode::MAP,
            Self::Peer { .. } => Opcode::PEER,
        }
    }

    pub(super) fn parse(opcode: Opcode, reader: &mut Reader) -> Result<Self, WireError> {
        let operation = match opcode {
            Opcode::ANNOUNCE => Some(Self::Announce),
            Opcode::MAP => Map::parse(reader).map(Self::Map),
            Opcode::PEER => Self::parse_peer(reader),
            _ => return Err(WireError::UnsupportedOpcode),
        };
        operation.ok_or(WireError::BadLength)
    }

    fn parse_peer(reader: &mut Reader) -> Option<Self> {
        let map = Map::parse(reader)?;
        let (port, _reserved) = (reader.u16()?, reader.u16()?);
        Some(Self::Peer { map, remote: SocketAddr::new(reader.address()?, port) })
    }

    pub(super) fn emit(&self, out: &mut Vec<u8>) {
        match self {
            Self::Announce => {}
            Self::Map(map) => map.emit(out),
            Self::Peer { map, remote } => {
                map.emit(out);
                out.extend(remote.port().to_be_bytes());
                out.extend([0; 2]);
                out.extend(address_field(remote.ip()));
            }
        }
    }
}

impl Map {
    fn parse(reader: &mut Reader) -> Option<Self> {
        let nonce = Nonce(reader.bytes()?);
        let [protocol, _, _, _] = reader.bytes()?;
        let (internal_port, external_port) = (Port(reader.u16()?), reader.u16()?);
        let external = SocketAddr::new(reader.address()?, external_port);
        Some(Self { nonce, protocol: Protocol(protocol), internal_port, external })
    }

    fn emit(&self, out: &mut Vec<u8>) {
        out.extend(self.nonce.0);
        out.extend([self.protocol.0, 0, 0, 0]);
        out.extend(self.internal_port.0.to_be_bytes());
        out.extend(self.external.port().to_be_bytes());
        out.extend(address_field(self.external.ip()));
    }
}
