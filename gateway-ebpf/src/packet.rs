//! Reads the headers that the NAT needs, the same way at every hook.
//!
//! The readers fill in a `&mut`. A returned `Result<Self, _>` would leave registers undefined on error,
//! which the compiler then copies and the verifier refuses.

use gateway_common::checksum::Sum;
use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Address, Endpoint, ICMP, Port, TCP, UDP};
use gateway_common::session::{Direction, FlowKey, Segment};

use crate::kernel::Bytes;

pub const ETHERNET_LEN: usize = 14;
pub const ETHER_TYPE_IPV4: u16 = 0x0800_u16.to_be();
pub const IPV4_LEN: usize = 20;
pub const IP_IDENTIFICATION: usize = 4;
pub const IP_TTL: usize = 8;
pub const IP_CHECKSUM: usize = 10;
pub const ICMP_LEN: usize = 8;
pub const TCP_LEN: usize = 20;
/// The first byte of an IPv4 header without options.
pub const PLAIN_IPV4: u8 = 0x45;

const DONT_FRAGMENT: u16 = 0x4000_u16.to_be();
const MORE_FRAGMENTS: u16 = 0x2000_u16.to_be();
const FRAGMENT_OFFSET: u16 = 0x1fff_u16.to_be();
const DCCP: u8 = 33;
const UDP_LITE: u8 = 136;

#[derive(Clone, Copy, Default)]
#[repr(C)]
pub struct Ipv4 {
    version_and_len: u8,
    pub type_of_service: u8,
    total_len: u16,
    pub identification: u16,
    fragment: u16,
    pub ttl: u8,
    pub protocol: u8,
    pub checksum: u16,
    pub source: Address,
    pub destination: Address,
}

impl Ipv4 {
    /// A header without options, whose other fields are zero.
    #[inline(always)]
    pub fn new(source: Address, destination: Address, protocol: u8, total_len: u16) -> Self {
        Self {
            version_and_len: PLAIN_IPV4,
            total_len: total_len.to_be(),
            protocol,
            source,
            destination,
            ..Self::default()
        }
    }

    /// Makes it the header of the same payload without options.
    #[inline(always)]
    pub fn forget_options(&mut self) {
        self.total_len = self.total_len().wrapping_sub((self.header_len() - IPV4_LEN) as u16).to_be();
        self.version_and_len = PLAIN_IPV4;
        self.seal();
    }

    pub fn forbid_fragments(&mut self) {
        self.fragment = DONT_FRAGMENT;
    }

    /// `offset` is in bytes.
    pub fn set_fragment(&mut self, identification: u16, offset: u16, more: bool) {
        self.identification = identification;
        self.fragment = (offset / 8).to_be() | if more { MORE_FRAGMENTS } else { 0 };
    }

    /// Sets the checksum of a header without options.
    #[inline(always)]
    pub fn seal(&mut self) {
        let sum = Sum::pseudo_header(self.source, self.destination, self.protocol, self.total_len())
            .plus(u16::from_ne_bytes([self.version_and_len, self.type_of_service]))
            .plus(u16::from_ne_bytes([self.ttl, 0]));
        self.checksum = !sum.plus(self.identification).plus(self.fragment).fold();
    }

    pub fn may_fragment(&self) -> bool {
        self.fragment & DONT_FRAGMENT == 0
    }

    pub fn is_valid(&self) -> bool {
        matches!(self.version_and_len, PLAIN_IPV4..=0x4f)
    }

    pub fn has_options(&self) -> bool {
        self.version_and_len != PLAIN_IPV4
    }

    pub fn header_len(&self) -> usize {
        usize::from(self.version_and_len & 0xf) * 4
    }

    pub fn total_len(&self) -> u16 {
        u16::from_be(self.total_len)
    }

    pub fn is_fragment(&self) -> bool {
        self.fragment & (MORE_FRAGMENTS | FRAGMENT_OFFSET) != 0
    }

    pub fn has_more_fragments(&self) -> bool {
        self.fragment & MORE_FRAGMENTS != 0
    }

    /// In bytes. Only at zero is there a transport header.
    pub fn fragment_offset(&self) -> u32 {
        u32::from(u16::from_be(self.fragment & FRAGMENT_OFFSET)) * 8
    }

    pub fn address(&self, end: End) -> Address {
        if end == End::Source { self.source } else { self.destination }
    }
}

/// An IP header as it came, and its place in the packet.
#[derive(Default)]
#[repr(C)]
pub struct Headers {
    pub ip: Ipv4,
    start: u32,
}

impl Headers {
    #[inline(always)]
    pub fn at(ip: Ipv4, start: usize) -> Self {
        Self { ip, start: start as u32 }
    }

    #[inline(always)]
    pub fn read(&mut self, bytes: &impl Bytes, start: usize) -> Result<(), DropReason> {
        self.start = start as u32;
        if bytes.load_into(start, &mut self.ip) && self.ip.is_valid() {
            Ok(())
        } else {
            Err(DropReason::Malformed)
        }
    }

    pub fn start(&self) -> usize {
        self.start as usize
    }

    pub fn transport(&self) -> usize {
        self.start() + self.ip.header_len()
    }

    pub fn end(&self) -> usize {
        self.start() + usize::from(self.ip.total_len())
    }

    pub fn payload_len(&self) -> u16 {
        self.ip.total_len().wrapping_sub(self.ip.header_len() as u16)
    }
}

/// The end of a packet that a translation changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Source,
    Destination,
}

impl End {
    /// The end on this side of the NAT.
    pub fn near(direction: Direction) -> Self {
        if direction == Direction::OUTBOUND { Self::Source } else { Self::Destination }
    }

    /// The address's offset in the IP header.
    pub fn address(self) -> usize {
        if self == Self::Source { 12 } else { 16 }
    }

    /// The offset of the port, or of an ICMP query's identifier, in the transport header.
    pub fn port(self, protocol: u8) -> usize {
        match (protocol, self) {
            (ICMP, _) => 4,
            (_, Self::Source) => 0,
            (_, Self::Destination) => 2,
        }
    }

    /// The checksum's offset in the transport header.
    pub fn checksum(protocol: u8) -> usize {
        match protocol {
            TCP => 16,
            UDP => 6,
            _ => 2,
        }
    }
}

/// What the NAT knows of a packet that has its transport header.
#[derive(Default)]
pub struct Packet {
    pub key: FlowKey,
    pub segment: Segment,
    pub checksum: u16,
    /// From the IP header on.
    pub len: u16,
}

impl Packet {
    /// `start` and `transport` are the offsets of the IP header and of the one after it.
    #[inline(always)]
    pub fn parse(
        &mut self,
        bytes: &impl Bytes,
        ip: &Ipv4,
        (start, transport): (usize, usize),
        direction: Direction,
    ) -> Result<(), DropReason> {
        let least = match ip.protocol {
            TCP => TCP_LEN,
            UDP | ICMP => 8,
            _ => 0,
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
        let words = if least == 0 {
            [0; 4]
        } else {
            bytes.load::<[u16; 4]>(transport).ok_or(DropReason::Malformed)?
        };
        self.len = (end - start).min(u16::MAX.into()) as u16;
        read_key(&mut self.key, ip, &words, direction)?;
        self.checksum = if ip.protocol == ICMP { words[1] } else { words[3] };
        if ip.protocol == TCP {
            let rest = bytes.load::<[u16; 6]>(transport + 8).ok_or(DropReason::Malformed)?;
            let number = if direction == Direction::OUTBOUND { rest[0] } else { words[2] };
            self.segment = Segment::new(u16::from_be(rest[2]) as u8, u16::from_be(number));
            self.checksum = rest[4];
        }
        Ok(())
    }

    #[inline(always)]
    pub fn read(
        &mut self,
        bytes: &impl Bytes,
        headers: &Headers,
        direction: Direction,
    ) -> Result<(), DropReason> {
        self.parse(bytes, &headers.ip, (headers.start(), headers.transport()), direction)
    }
}

/// The five-tuple of a packet that travels in `direction`. `words` begin its transport header.
#[inline(always)]
pub fn read_key(
    key: &mut FlowKey,
    ip: &Ipv4,
    words: &[u16; 4],
    direction: Direction,
) -> Result<(), DropReason> {
    let outbound = direction == Direction::OUTBOUND;
    let (near, remote) = match ip.protocol {
        TCP | UDP if outbound => (words[0], words[1]),
        TCP | UDP => (words[1], words[0]),
        ICMP => check_query((u16::from_be(words[0]) >> 8) as u8, outbound).map(|()| (words[2], 0))?,
        // Their checksums cover the addresses, so changing those alone would corrupt them.
        DCCP | UDP_LITE | 0 => return Err(DropReason::UnsupportedProtocol),
        _ => (0, 0),
    };
    let (near_address, remote_address) =
        if outbound { (ip.source, ip.destination) } else { (ip.destination, ip.source) };
    let near = Endpoint::new(ip.protocol, near_address, Port(near));
    *key = FlowKey { near, remote_address, remote_port: Port(remote), direction };
    Ok(())
}

/// Queries go out and replies come in (RFC 5508 §3.1).
#[inline(always)]
fn check_query(icmp_type: u8, outbound: bool) -> Result<(), DropReason> {
    match icmp_type {
        // Echo and timestamp.
        8 | 13 if outbound => Ok(()),
        0 | 14 if !outbound => Ok(()),
        // Unreachable, time exceeded, parameter problem.
        3 | 11 | 12 => Err(DropReason::IcmpError),
        _ => Err(DropReason::UnsupportedProtocol),
    }
}
