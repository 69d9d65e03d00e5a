//! What the daemon asks the programs to capture, and what they say of each packet, while `portgate capture` runs.

use zerocopy::{FromBytes, IntoBytes};

use crate::ipv6::Address6;
use crate::session::Direction;
use crate::{Shared, Tick};

/// A power of two, and a multiple of every page size.
pub const RING_BYTES: u32 = 8 << 20;
/// The longest IP packet that states its length, with an IPv6 header and a tagged Ethernet header.
pub const LONGEST_PACKET: usize = 65_600;
pub const MAX_PREFIXES: usize = 32;

/// Where a packet is seen: in which direction, on which side of the gateway, and behind how long a link header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes)]
#[repr(transparent)]
pub struct Tap(pub u32);

impl Tap {
    const INBOUND: u32 = 1;
    const LEAVING: u32 = 2;
    const LINK_SHIFT: u32 = 2;
    const LONGEST_LINK_HEADER: u32 = 31;

    pub const fn arriving(direction: Direction) -> Self {
        Self(direction.number() as u32)
    }

    pub const fn leaving(direction: Direction) -> Self {
        Self(direction.number() as u32 | Self::LEAVING)
    }

    pub const fn behind(self, link_len: usize) -> Self {
        Self(self.0 | (link_len as u32) << Self::LINK_SHIFT)
    }

    pub const fn direction(self) -> Direction {
        if self.0 & Self::INBOUND == 0 { Direction::OUTBOUND } else { Direction::INBOUND }
    }

    pub const fn is_leaving(self) -> bool {
        self.0 & Self::LEAVING != 0
    }

    pub const fn is_on_wan(self) -> bool {
        (self.0 & Self::INBOUND != 0) != self.is_leaving()
    }

    /// The direction of the flow whose key has the near end that a packet shows here.
    pub const fn key_direction(self) -> Direction {
        if self.is_on_wan() { Direction::INBOUND } else { Direction::OUTBOUND }
    }

    pub const fn link_len(self) -> usize {
        (self.0 >> Self::LINK_SHIFT & Self::LONGEST_LINK_HEADER) as usize
    }
}

/// Precedes each packet in the ring.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Header {
    /// Nanoseconds of `CLOCK_BOOTTIME`.
    pub time: Shared<u64>,
    pub interface: Shared<u32>,
    pub tap: Shared<Tap>,
    /// The packet's length from its link header on, and how much of that follows.
    pub len: Shared<u32>,
    pub kept: Shared<u32>,
}

/// Where one CPU puts a packet together for the ring.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct Snapshot {
    /// How many packets have found the ring full on this CPU.
    pub lost: Shared<u64>,
    pub header: Header,
    pub bytes: Shared<[u8; LONGEST_PACKET]>,
}

/// An IPv4 prefix is written as an IPv4-mapped one.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Prefix {
    pub address: Address6,
    pub mask: Address6,
}

impl Prefix {
    #[inline(always)]
    pub fn contains(&self, address: &Address6) -> bool {
        let difference = |half: usize| (address.0[half] ^ self.address.0[half]) & self.mask.0[half];
        difference(0) | difference(1) == 0
    }
}

/// Spares the ring the packets that no capture can want. The daemon applies each capture's own filters to the rest.
#[derive(Clone, Copy, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Prefilter {
    /// Nothing is captured from then on, so that a daemon which dies leaves no copying behind.
    pub until: Tick,
    /// The most bytes of a packet that are wanted.
    pub snap_len: u32,
    /// Not zero if every packet is wanted.
    pub wants_all: u32,
    /// Not zero if an IPv4 packet without a session may be about to get one.
    pub translates: u32,
    /// Zero stands for every address.
    pub prefix_count: u64,
    pub prefixes: [Prefix; MAX_PREFIXES],
    /// One bit for each number.
    pub protocols: [u8; 1 << 5],
    pub ports: [u8; 1 << 13],
}

impl Prefilter {
    #[inline(always)]
    pub fn has_protocol(&self, protocol: u8) -> bool {
        self.protocols[usize::from(protocol >> 3)] >> (protocol & 7) & 1 != 0
    }

    #[inline(always)]
    pub fn has_port(&self, port: u16) -> bool {
        self.ports[usize::from(port >> 3)] >> (port & 7) & 1 != 0
    }

    pub fn add_protocol(&mut self, protocol: u8) {
        self.protocols[usize::from(protocol >> 3)] |= 1 << (protocol & 7);
    }

    pub fn add_port(&mut self, port: u16) {
        self.ports[usize::from(port >> 3)] |= 1 << (port & 7);
    }
}
