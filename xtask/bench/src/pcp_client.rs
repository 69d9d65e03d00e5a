//! Just enough of a PCP client to keep a server busy.

use std::net::{Ipv4Addr, UdpSocket};
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use gateway::lab::{CLIENT, HOME_LAN, Lab};

use crate::frames::FIRST_PORT;
use crate::pcp_message::{ANNOUNCE, MAP, Map, RESPONSE, SERVER_PORT, VERSION, header};

pub const IN_FLIGHT: usize = 32;
const LIFETIME: u32 = 3600;
const NONCE: [u8; 12] = *b"portgate rig";
/// Where a MAP message has its internal port, and then its external one.
const PORTS: usize = 40;

#[derive(Clone, Copy)]
pub enum Request {
    /// Makes or renews the mapping of a protocol's port, and suggests the same port outside.
    Map(u8, u16),
    /// The same, with no suggestion.
    MapAnywhere(u8, u16),
    Delete(u8, u16),
    Announce,
    /// NAT-PMP's request for the external address (RFC 6886 §3.2).
    Address,
}

/// The gateway's own, for SSDP, HTTP and PCP.
const RESERVED: [u16; 4] = [1900, 5000, 5350, SERVER_PORT];

/// The ports with these numbers, counted among those that a client may map.
pub fn ports(numbers: Range<usize>) -> impl Iterator<Item = u16> + Clone {
    (FIRST_PORT..=u16::MAX).filter(|port| !RESERVED.contains(port)).skip(numbers.start).take(numbers.len())
}

pub struct PcpClient {
    socket: UdpSocket,
    address: Ipv4Addr,
}

impl PcpClient {
    /// From the lab's `client` to its `home`.
    pub fn new(lab: &Lab) -> Result<Self> {
        Self::at(lab, CLIENT)
    }

    /// From another address that `client` has.
    pub fn at(lab: &Lab, address: Ipv4Addr) -> Result<Self> {
        let socket = lab.host("client").udp((address, 0))?;
        socket.connect((HOME_LAN, SERVER_PORT))?;
        Ok(Self { socket, address })
    }

    pub fn map(&self, protocol: u8, ports: impl Iterator<Item = u16>) -> Result<()> {
        self.ask(ports.map(|port| Request::Map(protocol, port)))
    }

    /// Sends the requests, [`IN_FLIGHT`] at a time. Each must succeed at its first attempt.
    pub fn ask(&self, requests: impl Iterator<Item = Request>) -> Result<()> {
        let (mut waiting, mut suggests) = (0, true);
        for request in requests {
            suggests &= !matches!(request, Request::MapAnywhere(..));
            if waiting == IN_FLIGHT {
                self.receive(suggests)?;
                waiting -= 1;
            }
            self.socket.send(&request.encode(self.address))?;
            waiting += 1;
        }
        (0..waiting).try_for_each(|_| self.receive(suggests))
    }

    fn receive(&self, suggests: bool) -> Result<()> {
        let mut response = [0; 1100];
        self.socket.recv(&mut response).context("a request got no answer")?;
        let [version, opcode, _, result, a, b, c, d, ..] = response;
        ensure!(result == 0, "a request was refused with result {result}");
        if suggests && (version, opcode & !RESPONSE) == (VERSION, MAP) && [a, b, c, d] != [0; 4] {
            let (internal, external) = response[PORTS..][..4].split_at(2);
            ensure!(internal == external, "a mapping was given another port than it suggested");
        }
        Ok(())
    }
}

impl Request {
    fn encode(self, client: Ipv4Addr) -> Vec<u8> {
        let client = client.into();
        let map = |protocol, internal_port, suggested_port, lifetime| {
            Map { client, nonce: NONCE, protocol, internal_port, suggested_port, lifetime }.encode()
        };
        match self {
            Self::Map(protocol, port) => map(protocol, port, port, LIFETIME),
            Self::MapAnywhere(protocol, port) => map(protocol, port, 0, LIFETIME),
            Self::Delete(protocol, port) => map(protocol, port, 0, 0),
            Self::Announce => header(VERSION, ANNOUNCE, 0, client),
            Self::Address => vec![0, 0],
        }
    }
}
