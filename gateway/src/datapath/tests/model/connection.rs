//! TCP as the model follows it: RFC 7857 §2, with a handshake that is over once each side has
//! acknowledged the other.

use gateway_common::session::TcpFlags;

use crate::datapath::tests::packets::Kind;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Side {
    Inside,
    Outside,
}

/// What the model reads in a packet, apart from its endpoints.
#[derive(Clone, Copy, Debug)]
pub struct Segment {
    pub kind: Kind,
    /// Its sequence number is far from the connection's.
    pub stray: bool,
}

impl Segment {
    fn has(self, flag: u8) -> bool {
        matches!(self.kind, Kind::Tcp(flags) if flags & flag != 0)
    }

    pub fn opens(self) -> bool {
        self.has(TcpFlags::SYN) && !self.has(TcpFlags::ACK) && !self.resets()
    }

    pub fn resets(self) -> bool {
        self.has(TcpFlags::RST)
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Half {
    acknowledged: bool,
    finished: bool,
}

/// A flow that is not TCP is never established and never closed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Connection {
    inside: Half,
    outside: Half,
    reset: bool,
}

impl Connection {
    pub fn is_closed(self) -> bool {
        self.reset || (self.inside.finished && self.outside.finished)
    }

    pub fn is_established(self) -> bool {
        self.inside.acknowledged && self.outside.acknowledged && !self.is_closed()
    }

    pub fn follow(&mut self, from: Side, segment: Segment) {
        if segment.resets() {
            // Only the host's acknowledgments tell the NAT where the window is.
            let off_path = from == Side::Outside && segment.stray && self.inside.acknowledged;
            self.reset |= !off_path;
            return;
        }
        if from == Side::Inside && segment.opens() {
            (self.inside.finished, self.outside.finished) = (false, false);
        }
        let half = if from == Side::Inside { &mut self.inside } else { &mut self.outside };
        half.acknowledged |= segment.has(TcpFlags::ACK);
        half.finished |= segment.has(TcpFlags::FIN);
        // The way back from TRANS in Figure 1. Anyone can send from outside, so only the host takes it.
        self.reset &= from == Side::Outside;
    }
}
