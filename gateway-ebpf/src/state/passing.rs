//! When a TCP connection's directions are offloaded.
//!
//! conntrack calls a segment invalid that acknowledges data which it has not seen. So the two directions leave the slow
//! path together where they can: the handshake's last segment has passed one way, and its SYN-ACK the other.

use gateway_common::Shared;
use gateway_common::session::{Direction, Segment, State};

use crate::base::context::Context;
use crate::base::kernel::atomic_or;

/// A segment that has passed the host's firewall unchanged.
pub struct Passing {
    pub direction: Direction,
    pub segment: Segment,
    /// That of its connection.
    pub state: State,
    /// Whether the other direction is offloaded already.
    pub is_twin_offloaded: bool,
}

impl Passing {
    /// Whether its own direction is to be offloaded, and whether the other is. `answers` is the session's word that
    /// holds each [`Direction::answer_bit`].
    #[inline(always)]
    pub fn offloads(&self, cx: &Context, answers: &Shared<u32>) -> (bool, bool) {
        if !self.state.is_established() {
            if self.segment.answers() {
                atomic_or(answers, self.direction.answer_bit());
            }
            return (false, false);
        }
        let has_twin_passed =
            self.is_twin_offloaded || answers.get() & self.direction.reversed().answer_bit() != 0;
        // A firewall may mark the outbound half by its connection, which conntrack must then see whole.
        let must_wait = cx.heeds_marks() && self.direction == Direction::INBOUND && !has_twin_passed;
        (!must_wait, has_twin_passed)
    }
}
