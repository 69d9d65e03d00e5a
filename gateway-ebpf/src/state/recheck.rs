//! Takes the NAT's flows back from the fast path when the host's firewall must see them again.
//!
//! The daemon begins a recheck by noting the time and changing the revision, so each flow's next packet is reviewed.

use gateway_common::session::{Direction, Flow, State};

use super::connection::LONGEST_SLACK;
use crate::base::context::Context;
use crate::base::kernel::{atomic_and, atomic_or};

global_fn!(
    /// For a flow whose revision has changed. If a recheck has begun since its last review, this leaves it to the slow
    /// path until the firewall has passed one of its packets. `inbound` is its session's.
    pub fn withdraw_if_due(cx: &Context, flow: &Flow, inbound: &Flow) {
        // A flow has no room for the time of that review, but `reviewed_until` is later by the slack at most. A needless
        // recheck costs one packet the slow path.
        let began = cx.settings.rechecked_at;
        if began == 0 || flow.reviewed_until.get() > began.saturating_add(LONGEST_SLACK) {
            return;
        }
        // With these bits, a packet that passes one way would offload the other way too.
        atomic_and(&inbound.state, !(Direction::OUTBOUND.answer_bit() | Direction::INBOUND.answer_bit()));
        if flow.state().has(State::OFFLOADED) {
            atomic_or(&inbound.state, Flow::HAD_PASSED);
            atomic_and(&flow.state, !State::OFFLOADED);
        }
    }
);
