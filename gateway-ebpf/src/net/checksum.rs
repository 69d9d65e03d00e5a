//! Sums a packet's bytes, where a checksum cannot be had by updating another.

use gateway_common::checksum::Sum;

use crate::base::kernel::{Bytes, Skb, repeat};

/// The folded sum. It is all ones where the bytes hold a correct Internet checksum.
#[inline(always)]
pub fn sum(skb: &Skb, from: usize, to: usize) -> u16 {
    add_up(skb, from as u32, to as u32) as u16
}

global_fn!(
    fn add_up(skb: &Skb, from: u32, to: u32) -> u32 {
        let (from, to) = (from as usize, to as usize);
        // Whole words can make any sum at once, so the verifier sees that one round is like the next.
        let (mut sum, len) = (0_u32, to.saturating_sub(from));
        repeat(
            (len / 4) as u32,
            #[inline(always)]
            |round| {
                let total =
                    u64::from(sum) + u64::from(skb.load::<u32>(from + 4 * round as usize).unwrap_or(0));
                sum = (total + (total >> 32)) as u32;
                true
            },
        );
        let half = if len & 2 == 0 { 0 } else { skb.load(from + (len & !3)).unwrap_or(0) };
        let odd = if len & 1 == 0 { 0 } else { skb.load(to - 1).unwrap_or(0) };
        let rest = Sum::default().plus(half).plus(u16::from_ne_bytes([odd, 0]));
        rest.plus(sum as u16).plus((sum >> 16) as u16).fold().into()
    }
);
