//! Fragments an IPv6 packet on the detour.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use gateway_common::Shared;
use gateway_common::counters::DropReason;
use gateway_common::settings::DETOUR_MTU;

use super::ipv6::{FRAGMENT_LEN, Fragment6, IPV6_LEN, MINIMUM_MTU};
use crate::base::context::Context;
use crate::base::kernel::{Bytes, ETHERNET_LEN, Skb, own_element, repeat};
use crate::base::verdict::Stop;

const PAYLOAD_LEN: usize = ETHERNET_LEN + 4;
const FRAGMENT_HEADER: usize = ETHERNET_LEN + IPV6_LEN;
const DATA: usize = FRAGMENT_HEADER + FRAGMENT_LEN;
const PIECE_LEN: usize = MINIMUM_MTU - IPV6_LEN - FRAGMENT_LEN;
const MAX_PIECES: u32 = DETOUR_MTU.div_ceil(PIECE_LEN as u32);

#[map(name = "pieces")]
static PIECES: PerCpuArray<Shared<[u8; PIECE_LEN]>> = PerCpuArray::with_max_entries(MAX_PIECES, 0);

global_fn!(
    /// Hands an IPv6 packet back in fragments that fit any link. Its only extension is a Fragment header.
    pub fn split(cx: &Context, skb: &Skb) -> Stop {
        let (Some(len), Some(whole)) = (skb.load::<u16>(PAYLOAD_LEN), skb.load::<Fragment6>(FRAGMENT_HEADER))
        else {
            return DropReason::Malformed.into();
        };
        let len = u32::from(u16::from_be(len)).saturating_sub(FRAGMENT_LEN as u32);
        let done = for_each_piece(
            len,
            #[inline(always)]
            |buffer, offset, size| skb.copy_out(DATA + offset as usize, buffer, size),
        ) && for_each_piece(
            len,
            #[inline(always)]
            |buffer, offset, size| {
                let (place, more) =
                    (whole.offset().wrapping_add(offset as u16), whole.has_more() || offset + size < len);
                skb.copy_in(DATA, buffer, size)
                    && skb.store(PAYLOAD_LEN, &(size as u16 + FRAGMENT_LEN as u16).to_be()).is_some()
                    && skb
                        .store(
                            FRAGMENT_HEADER,
                            &Fragment6::new(whole.next_header, whole.identification, place, more),
                        )
                        .is_some()
                    && skb.receive_copy_on(cx.settings.detour)
            },
        );
        if done { Stop::Taken } else { DropReason::RewriteFailed.into() }
    }
);

/// Calls `visit` with each piece's buffer, offset and length, and says whether all calls succeeded.
#[inline(always)]
fn for_each_piece(len: u32, visit: impl Fn(&Shared<[u8; PIECE_LEN]>, u32, u32) -> bool) -> bool {
    let mut done = true;
    repeat(
        len.div_ceil(PIECE_LEN as u32),
        #[inline(always)]
        |piece| {
            let offset = piece * PIECE_LEN as u32;
            done = own_element(&PIECES, piece)
                .is_some_and(|buffer| visit(buffer, offset, (len - offset).min(PIECE_LEN as u32)));
            done
        },
    );
    done
}
