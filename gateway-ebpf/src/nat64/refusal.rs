//! The ICMP errors that the translator itself sends about packets that it drops.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use gateway_common::counters::DropReason;
use gateway_common::endpoint::ICMP;
use gateway_common::icmp64::{Error, ROOM_IN_IPV4, ROOM_IN_IPV6};
use gateway_common::ipv6::ICMPV6;
use gateway_common::{Shared, Tick};

use super::{body, header, prefix, substitute};
use crate::alone::alone;
use crate::kernel::{Bytes, Skb};
use crate::maps::Nat;
use crate::packet::{ETHERNET_LEN, Headers, ICMP_LEN, IPV4_LEN, Ipv4};
use crate::packet6::{Headers6, IPV6_LEN, Ipv6};

const HOP_LIMIT: u8 = 64;
const SEGMENTS_LEFT: u32 = 3;
/// Some 100 a second on each CPU (RFC 4443 §2.4 f).
const MOST_PER_TICK: u32 = 16;

#[repr(C)]
struct Allowance {
    tick: Shared<Tick>,
    used: Shared<u32>,
}

#[map(name = "refusals")]
static ALLOWANCE: PerCpuArray<Allowance> = PerCpuArray::with_max_entries(1, 0);

#[inline(always)]
fn take_allowance(nat: &Nat) -> Option<()> {
    let allowance = ALLOWANCE.get(0)?;
    let used = if allowance.tick.get() == nat.now { allowance.used.get() } else { 0 };
    allowance.tick.set(nat.now);
    (used < MOST_PER_TICK).then(|| allowance.used.set(used + 1))
}

alone!(
    /// Answers a packet on the detour, if `reason` calls for it. The packet is of no use afterwards.
    pub fn to_ipv6_host(nat, skb: &Skb, headers: &Headers6, reason: u32) -> () = try_ipv6
);

#[inline(always)]
fn try_ipv6(nat: &Nat, skb: &Skb, headers: &Headers6, reason: u32) {
    let is = |it: DropReason| it as u32 == reason;
    let error = if is(DropReason::ExtensionHeaders) && headers.routing != 0 {
        // RFC 7915 §5.1.
        Error::new(4, 0, headers.routing - ETHERNET_LEN as u32 + SEGMENTS_LEFT)
    } else if is(DropReason::UnsupportedProtocol) && header::protocol_in_ipv4(headers.protocol).is_none() {
        // Port unreachable (RFC 6146 §3.4).
        Error::new(1, 4, 0)
    } else if is(DropReason::HostQuota) || is(DropReason::HostsFull) {
        // Address unreachable (RFC 6146 §3.5.1.1).
        Error::new(1, 3, 0)
    } else if is(DropReason::NotGlobal) {
        // Administratively prohibited (RFC 7915 §5.4).
        Error::new(1, 1, 0)
    } else {
        return;
    };
    send_ipv6(nat, skb, &headers.ip, &error);
}

#[inline(always)]
fn send_ipv6(nat: &Nat, skb: &Skb, old: &Ipv6, error: &Error) -> Option<()> {
    let (prefix, len) = (prefix()?, (IPV6_LEN + usize::from(old.payload_len())).min(ROOM_IN_IPV6));
    take_allowance(nat)?;
    body::quote(skb, (ETHERNET_LEN, len), IPV6_LEN, error)?;
    let mut ip = Ipv6::default();
    (ip.source, ip.destination) = (substitute(nat, prefix, prefix.extract(&old.destination)), old.source);
    ip.describe(0, (ICMP_LEN + len) as u16, ICMPV6, HOP_LIMIT);
    body::finish_ipv6(skb, &ip)?;
    skb.set_mark(skb.mark() | nat.settings.mark);
    skb.receive_copy_on(nat.settings.detour).then_some(())
}

/// Sends "source route failed" back out of the WAN (RFC 7915 §4.1). The packet is of no use afterwards.
#[inline(always)]
pub fn source_route_failed(nat: &Nat, skb: &Skb, headers: &Headers) -> Option<()> {
    let (old, start) = (&headers.ip, headers.start());
    (!old.source.is_multicast_or_broadcast()).then(|| take_allowance(nat))??;
    let len = usize::from(old.total_len()).min(ROOM_IN_IPV4);
    body::quote(skb, (start, len), IPV4_LEN, &Error::new(3, 5, 0))?;
    let mut ip = Ipv4::new(old.destination, old.source, ICMP, (IPV4_LEN + ICMP_LEN + len) as u16);
    ip.ttl = HOP_LIMIT;
    ip.forbid_fragments();
    body::finish_ipv4(skb, start, &mut ip)?;
    if start == ETHERNET_LEN {
        let [own, neighbour] = skb.load::<[[u16; 3]; 2]>(0)?;
        skb.store(0, &[neighbour, own])?;
    }
    skb.send_copy(skb.interface());
    Some(())
}
