//! Lowers the segment size that a SYN announces to what the WAN can carry, so that TCP works even where
//! "fragmentation needed" is filtered.

use gateway_common::endpoint::TCP;

use super::ipv4::{End, Headers, TCP_LEN};
use crate::base::kernel::{Bytes, Skb, repeat};

const DATA_OFFSET: usize = 12;
const MAX_OPTIONS_LEN: u32 = 40;
const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
const MAXIMUM_SEGMENT_SIZE: [u8; 2] = [2, 4];

global_fn!(
    pub fn clamp(skb: &Skb, headers: &Headers, most: u32) {
        let transport = headers.transport();
        let Some(words) = skb.load::<u8>(transport + DATA_OFFSET) else { return };
        let end = headers.end().min(transport + usize::from(words >> 4) * 4);
        let mut at = transport + TCP_LEN;
        repeat(
            MAX_OPTIONS_LEN,
            #[inline(always)]
            |_| {
                let Some([kind, len, high, low]) = skb.load::<[u8; 4]>(at).filter(|_| at + 4 <= end) else {
                    return false;
                };
                if [kind, len] == MAXIMUM_SEGMENT_SIZE {
                    lower(skb, transport, at + 2, u16::from_be_bytes([high, low]), most as u16);
                    return false;
                }
                at += if kind == NO_OPERATION { 1 } else { len.into() };
                kind == NO_OPERATION || (kind != END_OF_OPTIONS && len >= 2)
            },
        );
    }
);

#[inline(always)]
fn lower(skb: &Skb, transport: usize, place: usize, announced: u16, most: u16) {
    if announced > most && skb.store(place, &most.to_be()).is_some() {
        // At an odd offset the two bytes fall in the other halves of the checksum's words.
        let word = |value: u16| if (place ^ transport) & 1 == 0 { value.to_be() } else { value.to_le() };
        let checksum = transport + End::checksum(TCP);
        let _ = skb.update_transport_checksum(checksum, word(announced).into(), word(most).into(), 2);
    }
}
