//! Answers ARP (RFC 826) for the external addresses that are on an uplink's link, and not the host's own.

use gateway_common::endpoint::Address;
use gateway_common::prefixes::Role;

use crate::base::context::Context;
use crate::base::kernel::{Bytes, ETHER_TYPE, ETHER_TYPE_ARP, ETHER_TYPE_IPV4, ETHERNET_LEN, Skb};
use crate::state::pool_addresses;
use crate::state::uplink::{self, Uplink};

/// The Ethernet type; then Ethernet, IPv4, their lengths, and the operation.
const REQUEST: [u16; 5] = [ETHER_TYPE_ARP, 1_u16.to_be(), ETHER_TYPE_IPV4, 0x0604_u16.to_be(), 1_u16.to_be()];
const REPLY: u16 = 2_u16.to_be();
const OPERATION: usize = ETHERNET_LEN + 6;
const SENDER: usize = OPERATION + 2;
const SENDER_ADDRESS: usize = SENDER + 6;
const TARGET: usize = SENDER + 10;
const TARGET_ADDRESS: usize = TARGET + 6;

global_fn!(
    /// Whether the packet was such a request, and has gone back as the reply.
    pub fn answer(cx: &Context, skb: &Skb) -> bool {
        let is_request = |words: [u16; 5]| words.iter().zip(REQUEST).all(|(&word, wanted)| word == wanted);
        skb.load(ETHER_TYPE).is_some_and(is_request) && turn(cx, skb).is_some()
    }
);

#[inline(always)]
fn turn(cx: &Context, skb: &Skb) -> Option<()> {
    let wanted = skb.load::<Address>(TARGET_ADDRESS)?;
    let (uplink, role) = (Uplink::at(cx, skb), uplink::role(cx, wanted));
    let is_pools = uplink.place() == 0 && pool_addresses::needs_arp(&wanted);
    (is_pools || (role.has(Role::ANSWERED) && role.place() == uplink.place())).then_some(())?;
    let asker = skb.load::<[u16; 5]>(SENDER)?;
    skb.store(0, &[asker[0], asker[1], asker[2]])?;
    skb.store(6, uplink.mac())?;
    skb.store(OPERATION, &REPLY)?;
    skb.store(SENDER, uplink.mac())?;
    skb.store(SENDER_ADDRESS, &wanted)?;
    skb.store(TARGET, &asker)?;
    skb.send_copy(skb.interface());
    Some(())
}
