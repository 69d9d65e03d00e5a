//! PCP's requests (RFC 6887 §7.1, §11.1). They share no code with portgate's own, so that each checks the other.

use std::net::{IpAddr, Ipv4Addr};

pub const SERVER_PORT: u16 = 5351;
pub const VERSION: u8 = 2;
pub const ANNOUNCE: u8 = 0;
pub const MAP: u8 = 1;
/// The bit of the opcode's byte that a response has set.
pub const RESPONSE: u8 = 0x80;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;

/// A MAP request that suggests no external address.
pub struct Map {
    /// The address that the request claims to come from.
    pub client: IpAddr,
    pub nonce: [u8; 12],
    pub protocol: u8,
    pub internal_port: u16,
    pub suggested_port: u16,
    pub lifetime: u32,
}

impl Map {
    pub fn encode(&self) -> Vec<u8> {
        let head = header(VERSION, MAP, self.lifetime, self.client);
        let ports = [self.internal_port, self.suggested_port].map(u16::to_be_bytes);
        let any = octets(Ipv4Addr::UNSPECIFIED.into());
        [&head[..], &self.nonce, &[self.protocol, 0, 0, 0], ports.as_flattened(), &any].concat()
    }
}

pub fn header(version: u8, opcode: u8, lifetime: u32, client: IpAddr) -> Vec<u8> {
    [&[version, opcode, 0, 0][..], &lifetime.to_be_bytes(), &octets(client)].concat()
}

/// An address as PCP carries it (§5).
pub fn octets(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    }
}
