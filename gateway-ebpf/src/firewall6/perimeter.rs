//! Which addresses may cross the gateway, and from which side (RFC 6092 §3.1).
//!
//! The routes say what is interior, so a delegated prefix counts as soon as it is routed, daemon or not.

use gateway_common::counters::DropReason;
use gateway_common::firewall6::Policy;
use gateway_common::ipv6::Address6;
use gateway_common::session::Direction;

use super::policy;
use crate::alone::alone;
use crate::kernel::{Exit, Skb};
use crate::maps::Nat;
use crate::packet6::Ipv6;

const LOOPBACK_INDEX: u32 = 1;

/// Where the kernel would take a packet.
struct Side;

impl Side {
    const EXTERIOR: u32 = 0;
    const INTERIOR: u32 = 1;
    /// To the gateway itself, or nowhere.
    const NEITHER: u32 = 2;
}

alone!(fn side(nat, skb: &Skb, address: &Address6, from: &Address6) -> u32 = look_up_side);

#[inline(always)]
fn look_up_side(nat: &Nat, skb: &Skb, address: &Address6, from: &Address6) -> u32 {
    let wan = nat.settings.wan_index;
    // Linux forwards IPv6 even from an interface whose own `forwarding` is off, but will not say where to.
    for entry in [wan, LOOPBACK_INDEX] {
        match skb.exit6(entry, from, address) {
            Exit::Unknown => {}
            Exit::None => break,
            Exit::By(index) if index != wan && index != entry => return Side::INTERIOR,
            Exit::By(_) => return Side::EXTERIOR,
        }
    }
    Side::NEITHER
}

/// The side of `address`. Routes can depend on the source, but the kernel names none for one of limited scope.
#[inline(always)]
fn side_of(nat: &Nat, skb: &Skb, address: &Address6, from: &Address6) -> u32 {
    side(nat, skb, address, if Policy::UNIQUE_LOCAL.may_cross(from) { from } else { address })
}

/// Whether the kernel would pass an inbound packet on.
#[inline(always)]
pub fn is_forwarded(nat: &Nat, skb: &Skb, ip: &Ipv6) -> bool {
    side_of(nat, skb, &ip.destination, &ip.source) != Side::NEITHER
}

/// Whether an outbound packet is the gateway's own. The host may have encapsulated or masqueraded it.
#[inline(always)]
pub fn is_own(nat: &Nat, skb: &Skb, ip: &Ipv6) -> bool {
    match side_of(nat, skb, &ip.source, &ip.destination) {
        Side::INTERIOR => false,
        Side::EXTERIOR => !skb.is_forwarded(),
        _ => true,
    }
}

alone!(pub fn check(nat, skb: &Skb, ip: &Ipv6, direction: Direction) -> Result<(), DropReason> = check_addresses);

#[inline(always)]
fn check_addresses(nat: &Nat, skb: &Skb, ip: &Ipv6, direction: Direction) -> Result<(), DropReason> {
    let policy = policy();
    if !policy.may_cross(&ip.source) || !policy.may_cross(&ip.destination) {
        return Err(DropReason::ForbiddenAddress);
    }
    // REC-5 and REC-6.
    let outbound = direction == Direction::OUTBOUND;
    if side(nat, skb, &ip.source, &ip.destination) != if outbound { Side::INTERIOR } else { Side::EXTERIOR } {
        Err(DropReason::SpoofedSource)
    } else if !outbound && side(nat, skb, &ip.destination, &ip.source) != Side::INTERIOR {
        Err(DropReason::ForeignDestination)
    } else {
        Ok(())
    }
}

/// On its way out, a packet with one of the gateway's addresses as its source would pass for its own.
#[inline(always)]
pub fn check_lan_source(nat: &Nat, skb: &Skb, ip: &Ipv6) -> Result<(), DropReason> {
    let spoofed = skb.interface() != nat.settings.detour
        && side(nat, skb, &ip.destination, &ip.source) == Side::EXTERIOR
        && side(nat, skb, &ip.source, &ip.destination) != Side::INTERIOR;
    if spoofed { Err(DropReason::SpoofedSource) } else { Ok(()) }
}
