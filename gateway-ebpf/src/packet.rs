//! Reads the headers that the NAT needs, the same way at both hooks.

use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Address, Endpoint, ICMP, Port, TCP, UDP};
use gateway_common::session::{Direction, FlowKey, TcpFlags};

use crate::kernel::Bytes;

pub const ETHERNET_LEN: usize = 14;
pub const ETHER_TYPE_IPV4: u16 = 0x0800_u16.to_be();
pub const IPV4_LEN: usize = 20;
pub const IP_TTL: usize = 8;
pub const IP_CHECKSUM: usize = 10;
pub const IP_SOURCE: usize = 12;
pub const IP_DESTINATION: usize = 16;
pub const ICMP_LEN: usize = 8;

const MORE_FRAGMENTS: u16 = 0x2000_u16.to_be();
const FRAGMENT_OFFSET: u16 = 0x1fff_u16.to_be();
const ECHO_REPLY: u8 = 0;
const ECHO_REQUEST: u8 = 8;

#[derive(Clone, Copy)]
#[repr(C)]
pub struct Ipv4 {
    version_and_len: u8,
    _type_of_service: u8,
    total_len: u16,
    _identification: u16,
    fragment: u16,
    pub ttl: u8,
    pub protocol: u8,
    pub checksum: u16,
    pub source: Address,
    pub destination: Address,
}

impl Ipv4 {
    #[inline(always)]
    pub fn parse(bytes: &impl Bytes, offset: usize) -> Result<Self, DropReason> {
        let header = bytes.load::<Self>(offset).ok_or(DropReason::Malformed)?;
        if matches!(header.version_and_len, 0x45..=0x4f) { Ok(header) } else { Err(DropReason::Malformed) }
    }

    pub fn header_len(&self) -> usize {
        usize::from(self.version_and_len & 0xf) * 4
    }

    pub fn total_len(&self) -> u16 {
        u16::from_be(self.total_len)
    }

    /// What keeps the packet from being translated, whatever it carries.
    #[inline(always)]
    pub fn obstacle(&self) -> Option<DropReason> {
        if self.fragment & (MORE_FRAGMENTS | FRAGMENT_OFFSET) != 0 {
            Some(DropReason::Fragment)
        } else {
            (self.version_and_len != 0x45).then_some(DropReason::IpOptions)
        }
    }
}

/// What the NAT knows of a TCP, UDP or ICMP echo packet.
#[derive(Default)]
pub struct Packet {
    pub key: FlowKey,
    pub flags: TcpFlags,
    pub checksum: u16,
}

impl Packet {
    /// `start` and `transport` are the offsets of the IP header and of the one after it.
    ///
    /// It fills `self` in. A returned `Result<Self, _>` would leave registers undefined on error, which
    /// the compiler then copies and the verifier refuses.
    #[inline(always)]
    pub fn parse(
        &mut self,
        bytes: &impl Bytes,
        ip: &Ipv4,
        (start, transport): (usize, usize),
        direction: Direction,
    ) -> Result<(), DropReason> {
        if ip.fragment & FRAGMENT_OFFSET != 0 {
            return Err(DropReason::Fragment);
        }
        let least = match ip.protocol {
            TCP => 20,
            UDP | ICMP => 8,
            _ => return Err(DropReason::UnsupportedProtocol),
        };
        // A GSO packet over 64 KiB has no room for its length, and says zero.
        let end = if ip.total_len == 0 && bytes.len() > 0xffff {
            bytes.len()
        } else {
            start + usize::from(ip.total_len())
        };
        if end > bytes.len() || transport + least > end {
            return Err(DropReason::Malformed);
        }
        let outbound = direction == Direction::OUTBOUND;
        let words = bytes.load::<[u16; 4]>(transport).ok_or(DropReason::Malformed)?;
        let (mut near, mut remote) = if outbound { (words[0], words[1]) } else { (words[1], words[0]) };
        let (mut flags, mut checksum) = (TcpFlags::default(), words[3]);
        if ip.protocol == TCP {
            let rest = bytes.load::<[u16; 4]>(transport + 12).ok_or(DropReason::Malformed)?;
            (flags, checksum) = (TcpFlags(u16::from_be(rest[0]) as u8), rest[2]);
        } else if ip.protocol == ICMP {
            check_echo((u16::from_be(words[0]) >> 8) as u8, outbound)?;
            (near, remote, checksum) = (words[2], 0, words[1]);
        }
        let (near_address, remote_address) =
            if outbound { (ip.source, ip.destination) } else { (ip.destination, ip.source) };
        let near = Endpoint::new(ip.protocol, near_address, Port(near));
        *self = Self {
            key: FlowKey { near, remote_address, remote_port: Port(remote), direction },
            flags,
            checksum,
        };
        Ok(())
    }
}

/// Queries go out and replies come in (RFC 5508 §3.1).
#[inline(always)]
fn check_echo(icmp_type: u8, outbound: bool) -> Result<(), DropReason> {
    match icmp_type {
        ECHO_REQUEST if outbound => Ok(()),
        ECHO_REPLY if !outbound => Ok(()),
        // Unreachable, source quench, redirect, time exceeded, parameter problem.
        3..=5 | 11 | 12 => Err(DropReason::IcmpError),
        _ => Err(DropReason::UnsupportedProtocol),
    }
}

/// Where the fields that a translation changes lie, each from the start of its header.
pub struct Fields {
    pub address: usize,
    pub port: usize,
    pub checksum: usize,
}

impl Fields {
    #[inline(always)]
    pub fn of(protocol: u8, direction: Direction) -> Self {
        let (address, port) =
            if direction == Direction::OUTBOUND { (IP_SOURCE, 0) } else { (IP_DESTINATION, 2) };
        match protocol {
            TCP => Self { address, port, checksum: 16 },
            UDP => Self { address, port, checksum: 6 },
            _ => Self { address, port: 4, checksum: 2 },
        }
    }
}
