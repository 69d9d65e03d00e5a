//! portgate's data path. `cargo xtask ebpf` builds it, and docs/internals/datapath.md describes it.
//!
//! This file has the programs' entry points. The layers under it follow, and imports point only down.
//!
//! 1. [`hooks`] has one module for each place where a program runs. Only these choose between features.
//! 2. [`features`] has NAT64, DS-Lite, the stateless methods and the IPv6 firewall. Each offers the hooks a slow and a fast entry.
//! 3. [`fast`] is the fast path's one routine, for flows that the slow path has offloaded.
//! 4. [`nat44`] is the slow path: it begins sessions, and translates every kind of IPv4 packet.
//! 5. [`state`] is what the programs remember: sessions, mappings, accounts, the pool and the uplink.
//! 6. [`net`] reads, rewrites and builds packets, and has the one builder of ICMP errors.
//! 7. [`base`] has the kernel boundary with all of the `unsafe` code, the context of a run, verdicts and tables.
//!
//! The verifier shapes the code in three ways. Loops go through `repeat`. Large steps are wrapped in
//! `global_fn!`, so that they are verified once. And all frames of a chain of calls share 512 bytes of stack,
//! so each function says whether it is inlined.
#![no_std]
#![no_main]
#![feature(asm_experimental_arch, core_intrinsics)]
#![expect(internal_features, reason = "the target has no stable compare-and-swap")]
#![expect(
    clippy::needless_borrows_for_generic_args,
    reason = "a copy would take stack, of which there is little"
)]

#[macro_use]
mod base;

mod fast;
mod features;
mod hooks;
mod nat44;
mod net;
mod state;

use aya_ebpf::macros::{classifier, raw_tracepoint, xdp};
use aya_ebpf::programs::{RawTracePointContext, TcContext, XdpContext};
use gateway_common::resize::Successor;
use gateway_common::session::Direction;

use crate::base::kernel::{Skb, XdpBuffer};
use crate::hooks::{control, detour, dispatch, lan, redirects, tc, wan};

/// Some helpers serve only programs under a licence that is compatible with the GPL.
#[unsafe(no_mangle)]
#[unsafe(link_section = "license")]
static LICENSE: [u8; 13] = *b"Dual MIT/GPL\0";

#[classifier]
pub fn portgate_egress(context: TcContext) -> i32 {
    tc::run_on_egress(&context, (Successor::WanEgress, Direction::OUTBOUND), wan::egress)
}

#[classifier]
pub fn portgate_ingress(context: TcContext) -> i32 {
    tc::run_on_ingress(&context, (Successor::WanIngress, Direction::INBOUND), wan::ingress)
}

#[classifier]
pub fn portgate_deliver(context: TcContext) -> i32 {
    tc::run_on_egress(&context, (Successor::LanEgress, Direction::INBOUND), lan::egress)
}

// The macro wraps this function in another. It is so long that the compiler would otherwise give each a frame.
#[classifier]
#[inline(always)]
pub fn portgate_accept(context: TcContext) -> i32 {
    tc::run_on_ingress(&context, (Successor::LanIngress, Direction::OUTBOUND), lan::ingress)
}

#[classifier]
pub fn portgate_detour(context: TcContext) -> i32 {
    tc::run(&context, Successor::Detour, detour::turn)
}

#[classifier]
pub fn portgate_fast(context: TcContext) -> i32 {
    hooks::fast::tc(Skb::of(&context))
}

/// This is a filter of a cake qdisc, so its result is a class and not an action.
#[classifier]
pub fn portgate_cake(context: TcContext) -> i32 {
    net::shaping::host_class(Skb::of(&context))
}

#[xdp(frags)]
pub fn portgate_dispatch(context: XdpContext) -> u32 {
    dispatch::run(XdpBuffer::of(&context))
}

#[xdp(frags)]
pub fn portgate_xdp(context: XdpContext) -> u32 {
    hooks::fast::xdp(XdpBuffer::of(&context))
}

#[raw_tracepoint]
pub fn portgate_sent(context: RawTracePointContext) {
    redirects::sent(&context);
}

#[raw_tracepoint]
pub fn portgate_failed(_context: RawTracePointContext) {
    redirects::failed();
}

/// This program is attached nowhere. The daemon runs it, with a command as the packet.
#[classifier]
pub fn portgate_control(context: TcContext) -> i32 {
    control::serve(&context, control::nat44)
}

/// The daemon runs this program in the same way, for PCP's PEER.
#[classifier]
pub fn portgate_peer(context: TcContext) -> i32 {
    control::serve(&context, control::peer)
}

/// The daemon runs this program in the same way, for the IPv6 firewall.
#[classifier]
pub fn portgate_pinholes(context: TcContext) -> i32 {
    control::serve(&context, control::firewall6)
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // The verifier refuses an endless loop, so no program that can panic is ever loaded.
    loop {}
}
