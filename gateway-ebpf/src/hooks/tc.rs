//! What all TC hooks share: their context, and the turning of a verdict into an action.

use aya_ebpf::bindings::{TC_ACT_SHOT, TC_ACT_UNSPEC};
use aya_ebpf::programs::TcContext;
use gateway_common::capture::Tap;
use gateway_common::resize::Successor;
use gateway_common::session::Direction;
use gateway_common::settings::Features;

use super::{capture, emergency_sweep, gate};
use crate::base::context::Context;
use crate::base::kernel::{Skb, is_on};
use crate::base::verdict::Stop;
use crate::net::monitor;

/// A pointer and not a closure, whose call the compiler would give a frame of its own if the hook is long.
type Hook = fn(&Context, &Skb) -> i32;

#[inline(always)]
pub fn run(context: &TcContext, successor: Successor, hook: Hook) -> i32 {
    let Some(cx) = Context::get() else { return TC_ACT_SHOT };
    if !gate::enter() {
        gate::pass_on(Skb::of(context), successor);
        return TC_ACT_SHOT;
    }
    let action = hook(&cx, Skb::of(context));
    gate::leave();
    action
}

/// As [`run`], for the hook by which packets come in that travel in `direction`.
#[inline(always)]
pub fn run_on_ingress(
    context: &TcContext,
    (successor, direction): (Successor, Direction),
    hook: Hook,
) -> i32 {
    // Behind a closed gate, the hook's successor gets the packet and captures it.
    if !gate::is_closed() {
        capture::on_tc(Skb::of(context), Tap::arriving(direction));
    }
    run(context, successor, hook)
}

/// The same for the hook by which they leave. The packets of the fast path pass it too, and need nothing more.
#[inline(always)]
pub fn run_on_egress(context: &TcContext, (successor, direction): (Successor, Direction), hook: Hook) -> i32 {
    let action = if Skb::of(context).break_seal() { TC_ACT_UNSPEC } else { run(context, successor, hook) };
    if action == TC_ACT_UNSPEC {
        capture::on_tc(Skb::of(context), Tap::leaving(direction));
    }
    action
}

/// Counts a drop. A packet that is not dropped goes on to the interface's other filters.
#[inline(always)]
pub fn action(cx: &Context, skb: &Skb, verdict: Result<(), Stop>) -> i32 {
    match verdict {
        Ok(()) => TC_ACT_UNSPEC,
        // TCX does not know `TC_ACT_STOLEN`, and would let the packet go on beside its copy.
        Err(Stop::Taken) => TC_ACT_SHOT,
        Err(Stop::Dropped(reason)) => {
            monitor::record_drop(cx, skb, reason);
            TC_ACT_SHOT
        }
    }
}

/// As [`action`], with an emergency sweep after a drop for lack of room. Only the hooks that make most of some table's
/// entries use this, since the sweep's code is long.
#[inline(always)]
pub fn action_with_sweep(cx: &Context, skb: &Skb, verdict: Result<(), Stop>) -> i32 {
    let action = action(cx, skb, verdict);
    // During a resize the daemon is there, and the tables are not whole.
    if !is_on(Features::FORMER) && matches!(verdict, Err(Stop::Dropped(reason)) if reason.is_lack_of_room()) {
        emergency_sweep::make_room(cx);
    }
    action
}
