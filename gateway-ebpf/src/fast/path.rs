//! What differs between the two places where the fast path runs.

use gateway_common::capture::Tap;
use gateway_common::checksum::Sum;
use gateway_common::counters::Counter;
use gateway_common::endpoint::{Address, Port};
use gateway_common::paths::Entry;
use zerocopy::IntoBytes;

use crate::base::context::Context;
use crate::base::kernel::{Buffer, Frame, Route};
use crate::net::packet::Packet;

/// What a hook finds out about a packet before the routine begins.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub entry: &'static Entry,
    pub link_len: usize,
    pub ether_type: u16,
}

impl Arrival {
    #[inline(always)]
    pub fn tap(&self) -> Tap {
        Tap::arriving(self.entry.direction).behind(self.link_len)
    }
}

/// A change of the header in front of a packet's payload.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reframing {
    /// IPv6 takes the place of IPv4.
    ToIpv6,
    ToIpv4,
    /// IPv6 goes in front of IPv4.
    Encapsulate,
    /// So many bytes of IPv6 come off.
    Decapsulate(usize),
}

/// A kind of packet handle, and so a kind of hook.
pub trait Path: Buffer {
    const IS_XDP: bool;
    /// The counter of the packets that it carries.
    const CARRIED: Counter;

    /// Whether the links on both sides are still as the entry has them. Nothing here depends on the packet's flow, so
    /// it is asked while the CPU waits for that to come from memory.
    fn may_carry(frame: &Frame<Self>, cx: &Context) -> bool;

    /// How many packets this one is on the wire.
    fn segments(self) -> u64;

    /// The length, from the transport header on, of the packet's longest segment. `len` is that of the whole.
    fn longest_segment(frame: &Frame<Self>, transport: usize, protocol: u8, len: u16) -> u16;

    /// Whether a packet with this checksum may be carried. `unfinished` gives the value that a sender on this machine
    /// leaves in that field, for a device to finish.
    fn takes_checksum(frame: &Frame<Self>, checksum: u16, unfinished: impl FnOnce() -> Sum) -> bool;

    /// Whether the kernel can still segment the packet after this change.
    fn may_reframe(self, cx: &Context, protocol: u8, reframing: Reframing) -> bool;

    /// Whether this path can send the packet by the route.
    fn reaches(self, route: &Route, protocol: u8) -> bool;

    /// Makes the change, and writes `header` at the packet's new start.
    fn reframe<H: IntoBytes + Copy>(frame: &mut Frame<Self>, reframing: Reframing, header: &H) -> Option<()>;

    /// Updates a transport checksum for a change of the pseudo-header, which ICMP lacks, and for the new port of the
    /// packet's near end. Nothing can be written to the frame afterwards.
    fn mend_checksum(
        frame: &Frame<Self>,
        protocol_and_place: (u8, usize),
        packet: &Packet,
        pseudo_header: Sum,
        port: Port,
    );

    /// Sets the hop limit at `place`, which no checksum of the packet covers. Nothing can be written afterwards.
    fn set_hop_limit(frame: &Frame<Self>, place: usize, hop_limit: u8);

    /// Tells a shaper which internal host an outbound packet is from.
    fn name_host(self, cx: &Context, host: Address);

    /// Gives the packet its link header, and returns the action that sends it.
    fn transmit(frame: &Frame<Self>, cx: &Context, route: &Route, ether_type: u16) -> u32;
}
