//! portgate's data path. `cargo xtask ebpf` builds it, and docs/internals/datapath.md describes it.
#![no_std]
#![no_main]
#![feature(core_intrinsics)]
#![expect(internal_features, reason = "the target has no stable compare-and-swap")]
#![expect(
    clippy::needless_borrows_for_generic_args,
    reason = "a copy would take stack, of which there is little"
)]

mod alone;
mod broadcast;
mod conntrack;
mod control;
mod detour;
mod dslite;
mod firewall6;
mod fragment;
mod hairpin;
mod icmp;
mod ipv6;
mod kernel;
mod lan;
mod mapping;
mod maps;
mod monitor;
mod mss;
mod nat64;
mod next_hop;
mod open;
mod packet;
mod packet6;
mod peer;
mod pool;
mod quota;
mod relief;
mod session;
mod shortcut;
mod stand_in;
mod sum;
mod translate;
mod waiting;
mod wan;
mod wildcard;
mod xdp;

use core::cell::Cell;

use aya_ebpf::bindings::{TC_ACT_SHOT, TC_ACT_UNSPEC, xdp_action};
use aya_ebpf::macros::{classifier, xdp};
use aya_ebpf::programs::{TcContext, XdpContext};
use gateway_common::counters::DropReason;
use gateway_common::session::Direction;
use gateway_common::settings::Features;

use crate::kernel::{Frame, Skb};
use crate::maps::Nat;

/// Some helpers serve only programs under a licence that is compatible with the GPL.
#[unsafe(no_mangle)]
#[unsafe(link_section = "license")]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[classifier]
pub fn portgate_egress(context: TcContext) -> i32 {
    let (skb, refused) = (Skb::of(&context), Cell::new(false));
    let action = run_tc(
        skb,
        #[inline(always)]
        |nat, skb| {
            let outcome = wan::egress(nat, skb);
            refused.set(matches!(outcome, Err(Stop::Dropped(why)) if pool::refusal::is_owed(why)));
            outcome
        },
    );
    let answered = kernel::is_on(Features::POOL)
        && refused.get()
        && Nat::get().is_some_and(|nat| pool::refusal::make(&nat, skb));
    if answered { skb.send_back() } else { action }
}

#[classifier]
pub fn portgate_ingress(context: TcContext) -> i32 {
    run_tc(Skb::of(&context), wan::ingress)
}

#[classifier]
pub fn portgate_deliver(context: TcContext) -> i32 {
    run_tc(Skb::of(&context), lan::egress)
}

#[classifier]
pub fn portgate_accept(context: TcContext) -> i32 {
    run_tc(Skb::of(&context), lan::ingress)
}

#[classifier]
pub fn portgate_detour(context: TcContext) -> i32 {
    match (run_tc(Skb::of(&context), detour::turn), Nat::get()) {
        (TC_ACT_UNSPEC, Some(nat)) => kernel::receive_on(nat.settings.detour),
        (action, _) => action,
    }
}

#[xdp]
pub fn portgate_lan(context: XdpContext) -> u32 {
    run_xdp(context, Direction::OUTBOUND)
}

#[xdp]
pub fn portgate_wan(context: XdpContext) -> u32 {
    run_xdp(context, Direction::INBOUND)
}

/// Attached nowhere: the daemon runs it.
#[classifier]
pub fn portgate_control(context: TcContext) -> i32 {
    control::run(&mut { context }).0.cast_signed()
}

/// The same for the IPv6 firewall.
#[classifier]
pub fn portgate_pinholes(context: TcContext) -> i32 {
    firewall6::control::run(&mut { context }).0.cast_signed()
}

/// Why a packet goes no further.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    Dropped(DropReason),
    /// A copy goes on in its place.
    Taken,
}

impl From<DropReason> for Stop {
    fn from(reason: DropReason) -> Self {
        Self::Dropped(reason)
    }
}

#[inline(always)]
fn run_xdp(context: XdpContext, direction: Direction) -> u32 {
    if kernel::is_on(Features::FIREWALL6)
        && let Some(action) = firewall6::fast::forward(context.ctx, direction)
    {
        return action;
    }
    xdp::forward(&mut Frame::new(context), direction).unwrap_or(xdp_action::XDP_PASS)
}

/// A packet that is not dropped goes on to the interface's other filters.
#[inline(always)]
fn run_tc(skb: &Skb, hook: impl Fn(&Nat, &Skb) -> Result<(), Stop>) -> i32 {
    let Some(nat) = Nat::get() else { return TC_ACT_SHOT };
    match hook(&nat, skb) {
        Ok(()) => TC_ACT_UNSPEC,
        // TCX does not know `TC_ACT_STOLEN`, and would let the packet go on beside its copy.
        Err(Stop::Taken) => TC_ACT_SHOT,
        Err(Stop::Dropped(reason)) => {
            monitor::report(&nat, skb, reason);
            nat.count_drop(reason);
            if reason.is_lack_of_room() {
                relief::make_room(&nat);
            }
            TC_ACT_SHOT
        }
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses an endless loop, so no program that can panic is ever loaded.
    loop {}
}
