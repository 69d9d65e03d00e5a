//! Decides whether the fast path may carry a packet.

use core::ops::Deref;

use gateway_common::checksum::Sum;
use gateway_common::endpoint::Endpoint;
use gateway_common::session::{Direction, Flow, State, TcpFlags};

use crate::base::context::Context;
use crate::base::kernel::{Bytes, Frame, add_traffic, lookup};
use crate::base::maps::FLOWS;
use crate::net::ipv4::{IPV4_LEN, Ipv4};
use crate::net::packet::{Packet, Parsed};
use crate::state::connection::Standing;
use crate::state::flow_cache::{self, CachedFlow};
use crate::state::review;

/// Reads the IPv4 packet at `start`, if it is an ordinary one: whole, without options, and of some flow.
#[inline(always)]
pub fn read(
    frame: &Frame,
    start: usize,
    direction: Direction,
    ip: &mut Ipv4,
    packet: &mut Packet,
) -> Option<()> {
    (frame.load_into(start, ip) && !ip.has_options() && !ip.is_fragment() && ip.ttl > 1).then_some(())?;
    let parsed = packet.parse(frame, ip, (start, start + IPV4_LEN), direction);
    (parsed == Ok(Parsed::Flow) && !is_checksum_unfinished(ip, packet)).then_some(())
}

/// A sender on this machine leaves only the pseudo-header's sum, for a device to finish. A redirect would
/// lose that request. A finished checksum that happens to look the same merely takes the TC path.
#[inline(always)]
fn is_checksum_unfinished(ip: &Ipv4, packet: &Packet) -> bool {
    let len = ip.total_len().wrapping_sub(IPV4_LEN as u16);
    packet.checksum == Sum::pseudo_header(ip.source, ip.destination, ip.protocol, len).fold()
}

/// A packet that the fast path may carry, if it finds a route.
pub struct Admitted {
    cx: Context,
    meter: Meter,
}

/// Where a packet is counted once it is sent.
enum Meter {
    Cached(&'static CachedFlow),
    Flow(&'static Flow),
    /// The packet has no session.
    None,
}

impl Admitted {
    #[inline(always)]
    pub fn untranslated(cx: Context) -> Self {
        Self { cx, meter: Meter::None }
    }

    /// Counts the packet for its session.
    #[inline(always)]
    pub fn meter(&self, packet: &Packet) {
        match self.meter {
            Meter::Cached(cached) => cached.count(packet.len.into()),
            Meter::Flow(flow) => add_traffic(&flow.traffic, 1, packet.len.into()),
            Meter::None => {}
        }
    }
}

impl Deref for Admitted {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.cx
    }
}

/// Sets `to` to the packet's translation, if the fast path may carry it.
#[inline(always)]
pub fn admit(packet: &Packet, to: &mut Endpoint) -> Option<Admitted> {
    if packet.segment.any(TcpFlags::SYN) {
        return None;
    }
    let cx = Context::get().filter(|cx| cx.is_connected())?;
    if !packet.segment.any(TcpFlags::FIN | TcpFlags::RST)
        && let Some(cached) = flow_cache::find(&cx, &packet.key, to)
    {
        return Some(Admitted { cx, meter: Meter::Cached(cached) });
    }
    let flow = lookup(&FLOWS, &packet.key).filter(|flow| flow.state().has(State::OFFLOADED))?;
    if review::judge(&cx, &packet.key, flow, packet.segment) != Standing::Live {
        return None;
    }
    flow_cache::remember(&cx, &packet.key, flow);
    *to = flow.translated(&packet.key);
    Some(Admitted { cx, meter: Meter::Flow(flow) })
}
