//! A session as the kernel holds it: two [`Flow`] entries, one for each direction.

use zerocopy::{FromBytes, IntoBytes};

use crate::endpoint::{Address, Endpoint, Port, TCP};
use crate::{Shared, Tick};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes)]
#[repr(transparent)]
pub struct Direction(u16);

impl Direction {
    pub const OUTBOUND: Self = Self(0);
    pub const INBOUND: Self = Self(1);

    pub const fn reversed(self) -> Self {
        Self(self.0 ^ 1)
    }

    /// The bit which says that a SYN-ACK has passed the host's firewall in this direction. It lies in the word that has
    /// the session's [`Stamp`](crate::queue::Stamp).
    pub const fn answer_bit(self) -> u32 {
        4 << self.0
    }

    /// Zero outbound, and one inbound.
    pub const fn number(self) -> u64 {
        self.0 as u64
    }
}

/// A five-tuple, as a packet carries it before translation.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct FlowKey {
    /// The end that is rewritten: the internal endpoint outbound, the external one inbound.
    pub near: Endpoint,
    pub remote_address: Address,
    pub remote_port: Port,
    pub direction: Direction,
}

impl FlowKey {
    pub fn is_outbound(&self) -> bool {
        self.direction == Direction::OUTBOUND
    }

    /// The key of the replies, when this direction's near end is rewritten to `translated`.
    pub fn reversed(&self, translated: Endpoint) -> Self {
        Self { near: translated, direction: self.direction.reversed(), ..*self }
    }
}

/// What has passed. Bytes count from the IP header on.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Traffic {
    pub packets: Shared<u64>,
    pub bytes: Shared<u64>,
}

/// One direction of a session: all that the fast path reads.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Flow {
    /// What the near end becomes.
    pub address: Address,
    pub port: Port,
    /// The external port's revision at the last review.
    pub revision: Shared<u16>,
    /// Before this time, and at the same revision, ordinary packets pass without a review.
    pub reviewed_until: Shared<Tick>,
    /// How long this direction's packets keep the session.
    pub expires: Shared<Tick>,
    /// The [`Mapping::id`](crate::mapping::Mapping::id) that the session belongs to, or [`Flow::SHARER`].
    pub mapping: u32,
    /// A [`State`]. The outbound flow's speaks for the session. The inbound flow's holds only `OFFLOADED`, `GONE`,
    /// [`Flow::HAD_PASSED`], each [`Direction::answer_bit`] and the session's [`Stamp`](crate::queue::Stamp).
    pub state: Shared<u32>,
    pub traffic: Traffic,
}

impl Flow {
    /// Stands for the mapping of a session that shares the port of another endpoint's, whatever id that has.
    pub const SHARER: u32 = u32::MAX;
    /// The bit which says that a recheck has taken a flow of the session back from the fast path.
    pub const HAD_PASSED: u32 = 1 << 4;

    pub fn is_sharer(&self) -> bool {
        self.mapping == Self::SHARER
    }

    pub fn translated(&self, key: &FlowKey) -> Endpoint {
        Endpoint::new(key.near.protocol, self.address, self.port)
    }

    pub fn state(&self) -> State {
        State(self.state.get())
    }
}

/// The bits of a TCP header's flags.
pub struct TcpFlags;

impl TcpFlags {
    pub const FIN: u8 = 0x01;
    pub const SYN: u8 = 0x02;
    pub const RST: u8 = 0x04;
    pub const ACK: u8 = 0x10;
}

/// What a session takes from a TCP header; nothing for other protocols.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(transparent)]
pub struct Segment(pub u32);

impl Segment {
    const PLACED: u32 = 1 << 8;

    /// `place` is where the segment stands in the remote peer's stream, in units of 64 KiB: the upper half
    /// of the acknowledgment number outbound, and of the sequence number inbound.
    pub const fn new(flags: u8, place: u16) -> Self {
        Self(flags as u32 | Self::PLACED | (place as u32) << 16)
    }

    /// The same segment with its place unknown.
    pub const fn unplaced(self) -> Self {
        Self(self.flags() as u32)
    }

    pub const fn flags(self) -> u8 {
        self.0 as u8
    }

    pub const fn any(self, flags: u8) -> bool {
        self.flags() & flags != 0
    }

    /// Whether this is the second segment of a connection, which the other side has begun.
    pub const fn answers(self) -> bool {
        self.flags() & (TcpFlags::SYN | TcpFlags::ACK | TcpFlags::RST) == TcpFlags::SYN | TcpFlags::ACK
    }

    /// Whether this is the first segment of a connection.
    pub const fn opens(self) -> bool {
        self.flags() & (TcpFlags::SYN | TcpFlags::ACK | TcpFlags::RST) == TcpFlags::SYN
    }
}

/// How a session began, and how far its TCP connection has come (RFC 7857 §2).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct State(pub u32);

impl State {
    const ACK_OUT: u32 = 1 << 0;
    const ACK_IN: u32 = 1 << 1;
    const FIN_OUT: u32 = 1 << 2;
    const FIN_IN: u32 = 1 << 3;
    const RESET: u32 = 1 << 4;
    /// The flow is not TCP, and has had no answer.
    const UNANSWERED: u32 = 1 << 5;
    /// The flow is not TCP, and its opener has not sent again after an answer.
    const UNCONFIRMED: u32 = 1 << 6;
    /// The daemon has cut the session. It is remembered only so that its connection cannot resume.
    pub const CUT: u32 = 1 << 7;
    /// The host began the session. Any other session is a *visitor*.
    pub const SOLICITED: u32 = 1 << 8;
    /// An explicit mapping let it in, so it answers to that mapping's filters and deadline.
    pub const ADMITTED: u32 = 1 << 9;
    /// The host's firewall has passed this direction, so the fast path may carry it.
    pub const OFFLOADED: u32 = 1 << 10;

    /// PEER has given it a lifetime, which only the connection's end shortens.
    pub const KEPT: u32 = 1 << 11;
    /// A packet has used it.
    pub const REVIEWED: u32 = 1 << 12;
    /// The session is in its table's [totals](crate::account::Totals). Those of layout 1 are not, until they are adopted.
    pub const COUNTED: u32 = 1 << 13;
    /// The session is in its subscriber's account.
    pub const CHARGED: u32 = 1 << 14;
    /// A CPU is removing the entry. Whoever sets this bit gives the session's counts back.
    pub const GONE: u32 = 1 << 15;

    /// The place of the last outbound acknowledgment that was reviewed: see [`Segment::new`].
    const ACKNOWLEDGED: u32 = 0xffff << 16;
    /// How far ahead of that a reset is believed: 64 MiB, since most segments pass without a review.
    const WINDOW: u16 = 1024;

    pub const fn has(self, bits: u32) -> bool {
        self.0 & bits == bits
    }

    /// The state of a session that begins now, with these bits.
    pub const fn new(protocol: u8, bits: u32) -> Self {
        Self(if protocol == TCP { bits } else { bits | Self::UNANSWERED | Self::UNCONFIRMED })
    }

    pub const fn is_visitor(self) -> bool {
        !self.has(Self::SOLICITED)
    }

    /// The direction of the session's first packet.
    pub const fn opener(self) -> Direction {
        if self.is_visitor() { Direction::INBOUND } else { Direction::OUTBOUND }
    }

    /// Always true of TCP.
    pub const fn is_answered(self) -> bool {
        !self.has(Self::UNANSWERED)
    }

    /// TCP is confirmed between its handshake and its close. Any other flow is, once its opener has sent again after an
    /// answer.
    pub const fn is_confirmed(self, protocol: u8) -> bool {
        if protocol == TCP { self.is_established() } else { !self.has(Self::UNCONFIRMED) }
    }

    /// Whether the session may lose its place to a new one. PEER's lifetime is a promise, which only a close ends.
    pub const fn may_give_way(self, protocol: u8) -> bool {
        self.has(Self::CUT) || self.is_closed() || !(self.is_confirmed(protocol) || self.has(Self::KEPT))
    }

    /// The state after a packet in `direction`, as far as answers and confirmation go.
    fn after_exchange(self, direction: Direction) -> Self {
        match (direction == self.opener(), self.is_answered()) {
            (false, _) => Self(self.0 & !Self::UNANSWERED),
            (true, true) => Self(self.0 & !Self::UNCONFIRMED),
            (true, false) => self,
        }
    }

    pub const fn is_closed(self) -> bool {
        self.has(Self::RESET) || self.has(Self::FIN_OUT | Self::FIN_IN)
    }

    /// Each side has acknowledged the other. That covers a simultaneous open, and a connection that
    /// is older than its session.
    pub const fn is_established(self) -> bool {
        self.has(Self::ACK_OUT | Self::ACK_IN) && !self.is_closed()
    }

    /// Whether an inbound segment can belong to the connection, as far as the NAT can tell (RFC 7857 §2.2).
    fn expects(self, segment: Segment) -> bool {
        let ahead = ((segment.0 >> 16) as u16).wrapping_sub((self.0 >> 16) as u16);
        !self.has(Self::ACK_OUT) || segment.0 & Segment::PLACED == 0 || ahead.wrapping_add(1) <= Self::WINDOW
    }

    /// The state after one packet. `segment` is empty for a protocol without connections.
    #[inline(always)]
    pub fn after(self, direction: Direction, segment: Segment) -> Self {
        let state = self.after_exchange(direction);
        if segment.0 == 0 { state } else { state.after_segment(direction, segment) }
    }

    #[inline(always)]
    fn after_segment(self, direction: Direction, segment: Segment) -> Self {
        if segment.any(TcpFlags::RST) {
            let believed = direction == Direction::OUTBOUND || self.expects(segment);
            return if believed { Self(self.0 | Self::RESET) } else { self };
        }
        let ack = if segment.any(TcpFlags::ACK) { Self::ACK_OUT } else { 0 };
        let fin = if segment.any(TcpFlags::FIN) { Self::FIN_OUT } else { 0 };
        if direction == Direction::OUTBOUND {
            let acknowledged = if ack == 0 { self.0 } else { segment.0 } & Self::ACKNOWLEDGED;
            // Half a close belongs to the connection that had these ports before.
            let earlier = if segment.opens() { Self::FIN_OUT | Self::FIN_IN } else { 0 };
            // A host that goes on sending did not believe the reset (RFC 7857 §2.2).
            Self((self.0 | ack | fin) & !(Self::RESET | Self::ACKNOWLEDGED | earlier) | acknowledged)
        } else {
            Self(self.0 | (ack | fin) << 1)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tcp_state_follows_the_segments() {
        // Upper case goes out, lower case comes in: SYN, SYN-ACK (y), ACK, FIN-ACK, RST, stray RST (x).
        for (case, segments, established, closed) in [
            ("half open", "Sy", false, false),
            ("handshake", "SyA", true, false),
            ("inbound handshake", "sYa", true, false),
            ("simultaneous open", "SsYy", true, false),
            ("half closed", "SyAFa", true, false),
            ("closed", "SyAFfA", false, true),
            ("reset, with data in flight", "SyARa", false, true),
            ("reset from outside", "SyAr", false, true),
            ("reset that the host does not believe", "SyArA", true, false),
            ("reset far from the window", "SyAx", true, false),
        ] {
            let state = segments.chars().fold(State::default(), |state, segment| {
                let flags = match segment.to_ascii_lowercase() {
                    's' => TcpFlags::SYN,
                    'y' => TcpFlags::SYN | TcpFlags::ACK,
                    'f' => TcpFlags::FIN | TcpFlags::ACK,
                    'r' | 'x' => TcpFlags::RST,
                    _ => TcpFlags::ACK,
                };
                let direction = if segment.is_uppercase() { Direction::OUTBOUND } else { Direction::INBOUND };
                state.after(direction, Segment::new(flags, if segment == 'x' { 9000 } else { 7 }))
            });
            assert_eq!((state.is_established(), state.is_closed()), (established, closed), "{case}");
        }
    }
}
