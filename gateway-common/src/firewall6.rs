//! The IPv6 firewall's state (RFC 6092): sessions, and the pinholes that admit unsolicited ones.

use zerocopy::{FromBytes, IntoBytes};

use crate::account::AccountKey;
use crate::endpoint::{ANY_PROTOCOL, Address, Endpoint, Port, TCP, UDP};
use crate::ipv6::{Address6, ICMPV6};
use crate::mapping::MAX_FILTERS;
use crate::session::{Direction, State};
use crate::settings::Settings;
use crate::usage::Exchange;
use crate::{Shared, Tick};

const DCCP: u8 = 33;
const SCTP: u8 = 132;
const UDP_LITE: u8 = 136;

/// Whether the protocol's header begins with two ports.
pub const fn has_ports(protocol: u8) -> bool {
    matches!(protocol, TCP | UDP | UDP_LITE | SCTP | DCCP)
}

/// Whether it has connections that are not TCP's. One counts as established once both sides have sent.
pub const fn has_associations(protocol: u8) -> bool {
    matches!(protocol, SCTP | DCCP)
}

/// How long a session in this state may be idle.
#[inline(always)]
pub fn timeout(settings: &Settings, tuple: &Tuple, state: State) -> Tick {
    match tuple.protocol {
        ICMPV6 => settings.icmp_timeout,
        // DCCP's is twice as long as TCP's (REC-44).
        SCTP | DCCP if !state.is_established() => settings.tcp_opening_timeout.saturating_mul(2),
        SCTP | DCCP => settings.tcp_timeout,
        protocol => settings.idle_timeout(protocol, state, (tuple.host_port, tuple.remote_port)),
    }
}

/// What the configuration lets through. The bits are those of the constants.
#[derive(Clone, Copy, Default)]
pub struct Policy(pub u32);

impl Policy {
    pub const PING: Self = Self(1);
    pub const IPSEC: Self = Self(2);
    pub const UNIQUE_LOCAL: Self = Self(4);

    pub const fn with(self, rule: Self, on: bool) -> Self {
        if on { Self(self.0 | rule.0) } else { self }
    }

    pub const fn allows(self, rule: Self) -> bool {
        self.0 & rule.0 != 0
    }

    /// Whether a packet that crosses the gateway may have this address (REC-1, REC-3, REC-7).
    ///
    /// The documentation prefix may, so that labs work. So may those of a provider's NAT64 (RFC 8215).
    pub const fn may_cross(self, address: &Address6) -> bool {
        let first = (address.high() >> 32) as u32;
        let (global, orchid, nat64) = (first >> 29 == 1, first >> 4 == 0x0200_1001, first == 0x0064_ff9b);
        (global && !orchid) || nat64 || (first >> 25 == 0xfc >> 1 && self.allows(Self::UNIQUE_LOCAL))
    }
}

/// A flow, the same in both directions. With parts left zero it names a pinhole or a contact.
///
/// An echo's identifier serves as the port of the side that asks.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Tuple {
    pub host: Address6,
    pub remote: Address6,
    pub host_port: Port,
    pub remote_port: Port,
    pub protocol: u8,
    pub padding: [u8; 3],
}

impl Tuple {
    /// The key of the pinhole of this scope that would cover the flow.
    #[inline(always)]
    pub fn pinhole(&self, scope: u32) -> Self {
        Self {
            host: self.host,
            host_port: if scope & ANY_PORT == 0 { self.host_port } else { Port::ANY },
            protocol: if scope & EVERY_PROTOCOL == 0 { self.protocol } else { ANY_PROTOCOL },
            ..Self::default()
        }
    }

    pub const fn is_pcp(&self) -> bool {
        Endpoint::new(self.protocol, Address::UNSPECIFIED, self.host_port).is_pcp()
    }

    /// A host picks addresses at will inside its /64.
    pub fn subscriber(&self) -> AccountKey {
        AccountKey::subscriber6(self.host.0[0])
    }

    /// The tuple as a [ticket](crate::queue) holds it, with the top 24 bits of the last word zero.
    #[inline(always)]
    pub fn words(&self) -> [u64; 5] {
        let last = u64::from(self.host_port.0)
            | u64::from(self.remote_port.0) << 16
            | u64::from(self.protocol) << 32;
        [self.host.0[0], self.host.0[1], self.remote.0[0], self.remote.0[1], last]
    }

    #[inline(always)]
    pub fn from_words([host_high, host_low, remote_high, remote_low, last]: [u64; 5]) -> Self {
        Self {
            host: Address6([host_high, host_low]),
            remote: Address6([remote_high, remote_low]),
            host_port: Port(last as u16),
            remote_port: Port((last >> 16) as u16),
            protocol: (last >> 32) as u8,
            padding: [0; 3],
        }
    }
}

/// The bits of a pinhole's scope. Scopes are tried in the order of their numbers, up to [`SCOPES`].
const EVERY_PROTOCOL: u32 = 1;
const ANY_PORT: u32 = 2;
pub const SCOPES: u32 = 4;

/// The value under a whole [`Tuple`].
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Session {
    /// A [`State`], without the bits about mappings, offloading and PEER.
    pub state: Shared<u32>,
    /// The directions that the host's firewall has passed, so that the fast path may carry them: see [`Self::bit`].
    /// The word also holds each [`Direction::answer_bit`] and the session's [`Stamp`](crate::queue::Stamp).
    pub offloaded: Shared<u32>,
    /// How long outbound packets keep it, how long inbound ones do, and how long PEER does.
    pub sent_until: Shared<Tick>,
    pub received_until: Shared<Tick>,
    pub kept_until: Shared<Tick>,
    /// The [`Pinhole::id`] that admitted it, or zero.
    pub pinhole: u32,
    pub scope: u32,
    /// The [`Pinhole::revision`] whose filters it last passed.
    pub revision: Shared<u32>,
    /// The names of its next hops: outbound, then inbound.
    pub next_hops: [Shared<u32>; 2],
}

impl Session {
    pub fn state(&self) -> State {
        State(self.state.get())
    }

    pub fn bit(direction: Direction) -> u32 {
        if direction == Direction::OUTBOUND { 1 } else { 2 }
    }

    pub fn is_offloaded(&self, direction: Direction) -> bool {
        self.offloaded.get() & Self::bit(direction) != 0
    }

    /// Whether the host's firewall has passed what the host sends. A handshake has passed both ways.
    pub fn has_passed(&self, protocol: u8) -> bool {
        self.is_offloaded(Direction::OUTBOUND) || (protocol == TCP && self.is_offloaded(Direction::INBOUND))
    }

    /// As [`State::may_give_way`], with PEER's lifetime.
    pub fn may_give_way(&self, protocol: u8, now: Tick) -> bool {
        let kept = if now < self.kept_until.get() { State::KEPT } else { 0 };
        State(self.state.get() | kept).may_give_way(protocol)
    }

    /// `deadline` is that of its pinhole, past which inbound packets keep nothing.
    pub fn live_until(&self, deadline: Tick) -> Tick {
        let received = self.received_until.get();
        let received = if self.pinhole == 0 { received } else { received.min(deadline) };
        self.sent_until.get().max(self.kept_until.get()).max(received)
    }
}

/// What layout 1 left no room for in a [`Session`], under the same key. A session gets one with its first packet.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Annex {
    pub traffic: Exchange,
    /// [`Settings::rechecked_at`] when the host's firewall last passed each direction: outbound, then inbound.
    pub rechecks: [Shared<Tick>; 2],
}

impl Annex {
    #[inline(always)]
    pub fn recheck(&self, direction: Direction) -> &Shared<Tick> {
        if direction == Direction::OUTBOUND { &self.rechecks[0] } else { &self.rechecks[1] }
    }
}

/// An explicit mapping that translates nothing. The entry outlasts its deadline while it has sessions.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Pinhole {
    /// How many it has let in since it was opened.
    pub packets: Shared<u64>,
    /// Tells this entry from earlier ones, whose sessions are cut.
    pub id: u32,
    /// As for a [mapping](crate::mapping::Mapping::flags).
    pub flags: Shared<u32>,
    pub deadline: Shared<Tick>,
    /// Counts changes to its flags and filters.
    pub revision: Shared<u32>,
    pub sessions: Shared<i32>,
    /// How long outbound packets keep its sessions.
    pub used_until: Shared<Tick>,
}

impl Pinhole {
    pub fn is_open(&self, now: Tick) -> bool {
        now < self.deadline.get()
    }

    pub fn is_spent(&self, now: Tick) -> bool {
        !self.is_open(now) && self.sessions.get() <= 0
    }
}

/// Remote peers that a pinhole admits (RFC 6887 §13.3).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Filter6 {
    pub prefix: Address6,
    pub mask: Address6,
    /// [`Port::ANY`] admits every port.
    pub port: Port,
    pub padding: [u16; 3],
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Filters6 {
    pub len: u64,
    pub entries: [Filter6; MAX_FILTERS],
}

impl Filters6 {
    #[inline(always)]
    pub fn admit(&self, tuple: &Tuple) -> bool {
        self.entries.iter().zip(0..self.len).any(|(filter, _)| {
            let difference =
                |half: usize| (tuple.remote.0[half] ^ filter.prefix.0[half]) & filter.mask.0[half];
            difference(0) | difference(1) == 0
                && (filter.port == Port::ANY || filter.port == tuple.remote_port)
        })
    }
}

#[cfg(test)]
mod tests {
    use core::net::Ipv6Addr;

    use super::*;

    #[test]
    fn only_global_unicast_addresses_may_cross() {
        let crosses =
            |policy: Policy, text: &str| policy.may_cross(&text.parse::<Ipv6Addr>().unwrap().into());
        for address in ["2001:db8::1", "2a00::1", "3fff::1", "2001:20::1", "64:ff9b::808:808"] {
            assert!(crosses(Policy::default(), address), "{address}");
        }
        for address in
            ["::", "::1", "::ffff:1.2.3.4", "::1.2.3.4", "fe80::1", "fec0::1", "ff0e::1", "2001:1f::1"]
        {
            assert!(!crosses(Policy::UNIQUE_LOCAL, address), "{address}");
        }
        assert!(crosses(Policy::UNIQUE_LOCAL, "fd00::1") && !crosses(Policy::default(), "fd00::1"));
    }
}
