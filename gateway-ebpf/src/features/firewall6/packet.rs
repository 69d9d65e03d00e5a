//! What the firewall reads of a packet's transport header.

use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Port, TCP};
use gateway_common::firewall6::{Tuple, has_associations, has_ports};
use gateway_common::ipv6::ICMPV6;
use gateway_common::session::{Direction, Segment, TcpFlags};
use zerocopy::{FromBytes, IntoBytes};

use crate::base::kernel::{Bytes, Skb};
use crate::net::ipv4::TCP_LEN;
use crate::net::ipv6::{Headers6, Ipv6};
use crate::net::packet::read_tcp;

/// The one kind of Routing header that leads no further than the host itself (RFC 6275 §6.4).
const HOME_ADDRESS_ROUTING: u8 = 2;

#[derive(Clone, Copy, Default, PartialEq, Eq, FromBytes, IntoBytes)]
#[repr(transparent)]
pub struct Kind(u16);

impl Kind {
    pub const LATER_FRAGMENT: Self = Self(0);
    pub const ERROR: Self = Self(1);
    /// Mobile IPv6's discovery of home agents and prefixes.
    pub const DISCOVERY: Self = Self(2);
    /// ICMPv6 that is of use on one link or in one site alone.
    pub const LOCAL: Self = Self(3);
    pub const ECHO_REQUEST: Self = Self(4);
    pub const ECHO_REPLY: Self = Self(5);
    /// Anything but ICMPv6.
    pub const TRANSPORT: Self = Self(6);

    /// RFC 4890 §4.3.
    #[inline(always)]
    fn of_icmp(icmp_type: u8) -> Self {
        match icmp_type {
            1..=4 => Self::ERROR,
            128 => Self::ECHO_REQUEST,
            129 => Self::ECHO_REPLY,
            144..=147 => Self::DISCOVERY,
            _ => Self::LOCAL,
        }
    }
}

#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Packet6 {
    pub tuple: Tuple,
    pub segment: Segment,
    /// The checksum of TCP or UDP.
    pub checksum: u16,
    pub kind: Kind,
}

impl Packet6 {
    /// Whether `tuple` names a flow.
    pub fn is_of_flow(&self) -> bool {
        self.kind.0 >= Kind::ECHO_REQUEST.0
    }

    /// Reads the ports alone, which is all that a quoted packet must have.
    #[inline(always)]
    pub fn identify(
        &mut self,
        bytes: &impl Bytes,
        ip: &Ipv6,
        (protocol, transport): (u8, usize),
        direction: Direction,
    ) -> Option<[u16; 4]> {
        let outbound = direction == Direction::OUTBOUND;
        let words = if has_ports(protocol) || protocol == ICMPV6 { bytes.load(transport)? } else { [0; 4] };
        self.kind =
            if protocol == ICMPV6 { Kind::of_icmp(u16::to_ne_bytes(words[0])[0]) } else { Kind::TRANSPORT };
        let (from, to) = match self.kind {
            Kind::ECHO_REQUEST => (Port(words[2]), Port::ANY),
            Kind::ECHO_REPLY => (Port::ANY, Port(words[2])),
            _ => (Port(words[0]), Port(words[1])),
        };
        let tuple = &mut self.tuple;
        if outbound {
            (tuple.host, tuple.host_port, tuple.remote, tuple.remote_port) =
                (ip.source, from, ip.destination, to);
        } else {
            (tuple.host, tuple.host_port, tuple.remote, tuple.remote_port) =
                (ip.destination, to, ip.source, from);
        }
        tuple.protocol = protocol;
        Some(words)
    }

    /// `end` is where the packet ends.
    #[inline(always)]
    pub fn parse(
        &mut self,
        bytes: &impl Bytes,
        ip: &Ipv6,
        (protocol, transport, end): (u8, usize, usize),
        direction: Direction,
    ) -> Option<()> {
        let least = match protocol {
            TCP => TCP_LEN,
            _ if has_ports(protocol) || protocol == ICMPV6 => 8,
            _ => 0,
        };
        (end <= bytes.len() && transport + least <= end).then_some(())?;
        let words = self.identify(bytes, ip, (protocol, transport), direction)?;
        self.checksum = words[3];
        if protocol == TCP {
            (self.segment, self.checksum) = read_tcp(bytes, transport, &words, direction)?;
        } else if has_associations(protocol) {
            self.segment = Segment::new(TcpFlags::ACK, 0);
        }
        Some(())
    }
}

global_fn!(
    pub fn read(
        skb: &Skb,
        headers: &Headers6,
        direction: Direction,
        packet: &mut Packet6,
    ) -> Result<(), DropReason> {
        // The destination would pass such a packet on to another host, which no session or pinhole names (REC-4).
        if headers.routing != 0 && skb.load(headers.routing as usize + 2) != Some(HOME_ADDRESS_ROUTING) {
            return Err(DropReason::ExtensionHeaders);
        }
        let offset = usize::from(headers.fragment.offset());
        if offset != 0 {
            let overlaps = headers.protocol == TCP && offset < TCP_LEN;
            return if overlaps { Err(DropReason::Fragment) } else { Ok(()) };
        }
        // A GSO packet over 64 KiB has no room for its length, and says zero.
        let end = if headers.ip.payload_len() == 0 && skb.len() > 0xffff { skb.len() } else { headers.end() };
        // The first fragment must hold every header (RFC 8200 §4.5).
        let short = if headers.has_fragment_header() { DropReason::Fragment } else { DropReason::Malformed };
        packet
            .parse(skb, &headers.ip, (headers.protocol, headers.transport(), end), direction)
            .ok_or(short)?;
        if packet.kind == Kind::LOCAL { Err(DropReason::UnsupportedProtocol) } else { Ok(()) }
    }
);
