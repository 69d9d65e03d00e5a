//! Tells a subscriber that its flow finds no room, by "host unreachable" (RFC 6888 REQ-11).

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use gateway_common::checksum::Sum;
use gateway_common::counters::DropReason;
use gateway_common::endpoint::ICMP;
use gateway_common::{Shared, Tick};

use crate::alone::alone;
use crate::kernel::{Bytes, Skb, fetch_add, only};
use crate::maps::Nat;
use crate::packet::{ETHER_TYPE_IPV4, ETHERNET_LEN, Headers, ICMP_LEN, IPV4_LEN, Ipv4};

const HOST_UNREACHABLE: u16 = 0x0301_u16.to_be();
/// An IP and a TCP header, in 16-bit words.
const QUOTED_WORDS: usize = 20;
const PREFIX_LEN: usize = IPV4_LEN + ICMP_LEN;
const TTL: u8 = 64;
/// About a thousand a second (RFC 1812 §4.3.2.8).
const ERRORS_PER_TICK: u32 = 128;

#[repr(C)]
struct Budget {
    tick: Shared<Tick>,
    spent: Shared<u32>,
}

#[map(name = "refusal_budget")]
static BUDGET: Array<Budget> = Array::with_max_entries(1, 0);

#[inline(always)]
pub fn is_owed(reason: DropReason) -> bool {
    reason.is_lack_of_room() || reason == DropReason::PortsExhausted
}

alone!(
    /// Turns a packet that was about to leave by the WAN into the error, and says whether it did.
    pub fn make(nat, skb: &Skb) -> bool = replace
);

#[inline(always)]
fn replace(nat: &Nat, skb: &Skb) -> bool {
    let Some(budget) = only(&BUDGET) else { return false };
    if budget.tick.get() != nat.now {
        budget.tick.set(nat.now);
        budget.spent.set(0);
    }
    skb.is_forwarded() && fetch_add(&budget.spent, 1) < ERRORS_PER_TICK && rewrite(nat, skb).is_some()
}

#[inline(always)]
fn rewrite(nat: &Nat, skb: &Skb) -> Option<()> {
    let mut refused = Headers::default();
    refused.read(skb, nat.settings.wan_header_len.into()).ok()?;
    // RFC 1122 §3.2.2.
    (refused.ip.fragment_offset() == 0 && (refused.start() != 0 || skb.grow_head(ETHERNET_LEN)))
        .then_some(())?;
    skb.resize(ETHERNET_LEN + 2 * QUOTED_WORDS)?;
    let mut quote = [0; QUOTED_WORDS];
    skb.load_into(ETHERNET_LEN, &mut quote).then_some(())?;
    let checksum =
        !quote.iter().fold(Sum::default().plus(HOST_UNREACHABLE), |sum, &word| sum.plus(word)).fold();
    let len = (PREFIX_LEN + 2 * QUOTED_WORDS) as u16;
    let mut ip = Ipv4::new(nat.settings.external, refused.ip.source, ICMP, len);
    ip.ttl = TTL;
    ip.forbid_fragments();
    ip.seal();
    skb.resize(ETHERNET_LEN + usize::from(len))?;
    skb.store(ETHERNET_LEN - 2, &ETHER_TYPE_IPV4)?;
    skb.store(ETHERNET_LEN, &ip)?;
    skb.store(ETHERNET_LEN + IPV4_LEN, &[HOST_UNREACHABLE, checksum, 0, 0])?;
    skb.store(ETHERNET_LEN + PREFIX_LEN, &quote)
}
