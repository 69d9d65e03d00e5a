//! Which addresses may cross the gateway, and from which side (RFC 6092 §3.1).
//!
//! The routes say what is interior, so a delegated prefix counts as soon as it is routed, daemon or not.

use gateway_common::counters::DropReason;
use gateway_common::firewall6::Policy;
use gateway_common::ipv6::Address6;
use gateway_common::session::Direction;

use super::policy::policy;
use crate::base::context::Context;
use crate::base::kernel::{Exit, Skb};
use crate::net::ipv6::Ipv6;
use crate::state::uplink::{self, Uplink};

const LOOPBACK_INDEX: u32 = 1;

/// Where the kernel would take a packet.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Exterior,
    Interior,
    /// To the gateway itself, or nowhere.
    Neither,
}

words! {
    Side: |side| side as u32, |word| match word { 0 => Self::Exterior, 1 => Self::Interior, _ => Self::Neither };
}

global_fn!(
    fn side(cx: &Context, skb: &Skb, address: &Address6, from: &Address6) -> Side {
        let wan = Uplink::on(cx, skb.interface()).unwrap_or(Uplink::first(cx)).index();
        // Linux forwards IPv6 even from an interface whose own `forwarding` is off, but will not say where to.
        for entry in [wan, LOOPBACK_INDEX] {
            match skb.exit6(entry, from, address) {
                Exit::Unknown => {}
                Exit::None => break,
                Exit::By(index) if !uplink::is_one(cx, index) && index != entry => return Side::Interior,
                Exit::By(_) => return Side::Exterior,
            }
        }
        Side::Neither
    }
);

/// The side of `address`. Routes can depend on the source, but the kernel names none for one of limited scope.
#[inline(always)]
fn side_of(cx: &Context, skb: &Skb, address: &Address6, from: &Address6) -> Side {
    side(cx, skb, address, if Policy::UNIQUE_LOCAL.may_cross(from) { from } else { address })
}

/// Whether the kernel would pass an inbound packet on.
#[inline(always)]
pub fn is_forwarded(cx: &Context, skb: &Skb, ip: &Ipv6) -> bool {
    side_of(cx, skb, &ip.destination, &ip.source) != Side::Neither
}

/// Whether an outbound packet is the gateway's own. The host may have encapsulated or masqueraded it.
#[inline(always)]
pub fn is_own(cx: &Context, skb: &Skb, ip: &Ipv6) -> bool {
    match side_of(cx, skb, &ip.source, &ip.destination) {
        Side::Interior => false,
        Side::Exterior => !skb.is_forwarded(),
        Side::Neither => true,
    }
}

global_fn!(
    pub fn check(cx: &Context, skb: &Skb, ip: &Ipv6, direction: Direction) -> Result<(), DropReason> {
        let policy = policy();
        if !policy.may_cross(&ip.source) || !policy.may_cross(&ip.destination) {
            return Err(DropReason::ForbiddenAddress);
        }
        // REC-5 and REC-6.
        let outbound = direction == Direction::OUTBOUND;
        if side(cx, skb, &ip.source, &ip.destination)
            != if outbound { Side::Interior } else { Side::Exterior }
        {
            Err(DropReason::SpoofedSource)
        } else if !outbound && side(cx, skb, &ip.destination, &ip.source) != Side::Interior {
            Err(DropReason::ForeignDestination)
        } else {
            Ok(())
        }
    }
);

/// On its way out, a packet with one of the gateway's addresses as its source would pass for its own.
#[inline(always)]
pub fn check_lan_source(cx: &Context, skb: &Skb, ip: &Ipv6) -> Result<(), DropReason> {
    let spoofed = skb.interface() != cx.settings.detour
        && side(cx, skb, &ip.destination, &ip.source) == Side::Exterior
        && side(cx, skb, &ip.source, &ip.destination) != Side::Interior;
    if spoofed { Err(DropReason::SpoofedSource) } else { Ok(()) }
}
