//! What each subscriber, each external address and each session table holds. Quotas are judged by these counts.

use zerocopy::{FromBytes, IntoBytes};

use crate::Shared;
use crate::endpoint::{Address, Port, TCP, UDP};

/// A subscriber's visitors are counted in this many lanes, by their port, so that a flood of one port leaves room at others.
pub const VISITOR_LANES: usize = 8;
/// TCP, UDP and ICMP each have their own ports: see [`protocol_index`].
const PROTOCOLS: usize = 3;
pub const RECENT_PORTS: usize = 16;

/// The session tables. Each has room for `nat.max_sessions`, and its own accounts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SessionTable {
    Nat,
    Firewall6,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, FromBytes, IntoBytes)]
#[repr(C)]
pub struct AccountKey {
    pub name: u64,
    kind: u64,
}

impl AccountKey {
    /// A subscriber of the NAT, by its own address or its stand-in.
    pub const fn subscriber(address: Address) -> Self {
        Self { name: address.0 as u64, kind: 0 }
    }

    /// A subscriber of the IPv6 firewall, by its /64.
    pub const fn subscriber6(prefix: u64) -> Self {
        Self { name: prefix, kind: 1 }
    }

    /// An external address. Its account counts the ports of `wan.ports` that are taken, by anyone.
    pub const fn external(address: Address) -> Self {
        Self { name: address.0 as u64, kind: 2 }
    }
}

/// Which of an account's counts of sessions a session is in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes)]
#[repr(transparent)]
pub struct Lane(pub u32);

impl Lane {
    /// The sessions that the subscriber has opened itself.
    pub const OWN: Self = Self(VISITOR_LANES as u32);

    /// `port` is the host's.
    pub const fn of(is_visitor: bool, port: Port) -> Self {
        // A port's two bytes are added, so that neighbours differ, and so do 22, 25, 53, 80 and 443.
        let number = port.number() as u32;
        if is_visitor { Self((number + (number >> 8)) % VISITOR_LANES as u32) } else { Self::OWN }
    }

    pub const fn is_for_visitors(self) -> bool {
        self.0 != Self::OWN.0
    }
}

#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Account {
    /// How far the subscriber has come in its [queues](crate::queue): that of its own sessions, then its visitors'.
    pub cursors: [Shared<u64>; 2],
    /// The sum of `sessions` and `ports`, or about [`Account::CLOSED`].
    pub uses: Shared<i32>,
    /// By [`Lane`].
    pub sessions: [Shared<i32>; VISITOR_LANES + 1],
    /// The mappings, by [`protocol_index`].
    pub ports: [Shared<i32>; PROTOCOLS],
    /// The place in `recent_ports` that is written next.
    pub next_recent: Shared<u32>,
    /// How many visitors each lane has had in the last few seconds, and when those began.
    pub arrivals: [Shared<u32>; VISITOR_LANES],
    /// The ports that the subscriber took last. It finds them here to share them, since random draws seldom would.
    pub recent_ports: [[Shared<Port>; RECENT_PORTS]; PROTOCOLS],
}

impl Account {
    /// The uses of an account that is being removed. Other CPUs may still count up from it.
    pub const CLOSED: i32 = i32::MIN / 2;

    #[inline(always)]
    pub fn own_sessions(&self) -> u32 {
        count(&self.sessions[VISITOR_LANES])
    }

    #[inline(always)]
    pub fn visitors(&self) -> u32 {
        self.sessions[..VISITOR_LANES].iter().fold(0, |sum: u32, lane| sum.wrapping_add(lane.get() as u32))
    }
}

/// What one session table holds.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Totals {
    pub sessions: Shared<i32>,
    /// Those of the sessions that were opened from outside, and are not cut.
    pub visitors: Shared<i32>,
    pub mappings: Shared<i32>,
}

/// The value of a count, which is signed so that it can be added to in both directions.
#[inline(always)]
pub fn count(word: &Shared<i32>) -> u32 {
    word.get() as u32
}

/// The place of a protocol's ports in an [`Account`]. Protocols without ports count with ICMP.
pub const fn protocol_index(protocol: u8) -> usize {
    match protocol {
        TCP => 0,
        UDP => 1,
        _ => 2,
    }
}
