//! Answers ARP (RFC 826) for the pool's addresses that are on the WAN's link, and not the host's own.

use gateway_common::endpoint::Address;

use super::MEMBERS;
use crate::alone::alone;
use crate::kernel::{Bytes, Skb, lookup};
use crate::maps::Nat;
use crate::packet::ETHERNET_LEN;

/// The Ethernet type; then Ethernet, IPv4, their lengths, and the operation.
const REQUEST: [u16; 5] =
    [0x0806_u16.to_be(), 1_u16.to_be(), 0x0800_u16.to_be(), 0x0604_u16.to_be(), 1_u16.to_be()];
const REPLY: u16 = 2_u16.to_be();
const OPERATION: usize = ETHERNET_LEN + 6;
const SENDER: usize = OPERATION + 2;
const SENDER_ADDRESS: usize = SENDER + 6;
const TARGET: usize = SENDER + 10;
const TARGET_ADDRESS: usize = TARGET + 6;

alone!(
    /// Whether the packet was such a request, and has gone back as the reply.
    pub fn answer(nat, skb: &Skb) -> bool = reply
);

#[inline(always)]
fn reply(nat: &Nat, skb: &Skb) -> bool {
    let is_request = |words: [u16; 5]| words.iter().zip(REQUEST).all(|(&word, wanted)| word == wanted);
    skb.load(ETHERNET_LEN - 2).is_some_and(is_request) && turn(nat, skb).is_some()
}

#[inline(always)]
fn turn(nat: &Nat, skb: &Skb) -> Option<()> {
    let wanted = skb.load::<Address>(TARGET_ADDRESS)?;
    lookup(&MEMBERS, &wanted).filter(|&&answered| answered != 0)?;
    let asker = skb.load::<[u16; 5]>(SENDER)?;
    skb.store(0, &[asker[0], asker[1], asker[2]])?;
    skb.store(6, &nat.settings.wan_mac)?;
    skb.store(OPERATION, &REPLY)?;
    skb.store(SENDER, &nat.settings.wan_mac)?;
    skb.store(SENDER_ADDRESS, &wanted)?;
    skb.store(TARGET, &asker)?;
    skb.send_copy(skb.interface());
    Some(())
}
