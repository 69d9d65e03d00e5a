//! Turns a packet that does not fit the tunnel into "fragmentation needed" (RFC 1191 §4).
//!
//! The kernel would send that itself if the detour had the tunnel's MTU. But it would then fragment inner
//! packets too, which RFC 6333 §5.3 forbids, and each B4 has a path of its own.

use gateway_common::checksum::Sum;
use gateway_common::counters::DropReason;
use gateway_common::dslite::HOP_LIMIT;
use gateway_common::endpoint::{Address, ICMP};

use crate::alone::alone;
use crate::kernel::{Bytes, Skb};
use crate::maps::Nat;
use crate::packet::{ETHERNET_LEN, Headers, Ipv4};

const FRAGMENTATION_NEEDED: u16 = 0x0304_u16.to_be();
/// The longest IPv4 header and eight bytes more (RFC 792).
const QUOTED_WORDS: usize = 34;

#[repr(C)]
struct Message {
    ip: Ipv4,
    icmp: [u16; 4],
    quote: [u16; QUOTED_WORDS],
}

alone!(pub fn answer(nat, skb: &Skb, inner: &Headers, from: Address, mtu: u32) -> Result<(), DropReason> = replace);

#[inline(always)]
fn replace(nat: &Nat, skb: &Skb, inner: &Headers, from: Address, mtu: u32) -> Result<(), DropReason> {
    crate::monitor::report(nat, skb, DropReason::TooBig);
    let ip = Ipv4::new(from, inner.ip.source, ICMP, size_of::<Message>() as u16);
    let mut message = Message { ip, icmp: [0; 4], quote: [0; QUOTED_WORDS] };
    message.ip.ttl = HOP_LIMIT;
    message.ip.forbid_fragments();
    message.ip.seal();
    if !skb.load_into(ETHERNET_LEN, &mut message.quote) {
        return Err(DropReason::Malformed);
    }
    let mtu = (mtu as u16).to_be();
    let sum = message.quote.iter().fold(Sum::default(), |sum, &word| sum.plus(word));
    message.icmp = [FRAGMENTATION_NEEDED, !sum.plus(FRAGMENTATION_NEEDED).plus(mtu).fold(), 0, mtu];
    skb.resize(ETHERNET_LEN + size_of::<Message>())
        .and_then(|()| skb.store(ETHERNET_LEN, &message))
        .ok_or(DropReason::RewriteFailed)?;
    nat.count_drop(DropReason::TooBig);
    Ok(())
}
