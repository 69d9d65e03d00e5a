//! Where TC changes a packet's family: the far end of a veth pair that the daemon makes.
//!
//! The kernel routes a packet into the pair, and receives it back from there in the other family. So it
//! routes, filters and answers with ICMP in both, and the IPv4 half meets the NAT as a LAN's packet does.
//! The pair has no offloads: each packet is one segment, with its checksums finished.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use gateway_common::Shared;
use gateway_common::counters::DropReason;
use gateway_common::settings::{DETOUR_MTU, Features};
use gateway_common::stand_in::Kind;

use crate::alone::alone;
use crate::kernel::{Bytes, Skb, is_on, repeat};
use crate::maps::Nat;
use crate::packet::{ETHERNET_LEN, Headers};
use crate::packet6::{FRAGMENT_LEN, Fragment6, Headers6, IPV6_LEN, MINIMUM_MTU};
use crate::{Stop, dslite, nat64, stand_in};

const PAYLOAD_LEN: usize = ETHERNET_LEN + 4;
const FRAGMENT: usize = ETHERNET_LEN + IPV6_LEN;
const DATA: usize = FRAGMENT + FRAGMENT_LEN;
const PIECE_LEN: usize = MINIMUM_MTU - IPV6_LEN - FRAGMENT_LEN;
const MAX_PIECES: u32 = DETOUR_MTU.div_ceil(PIECE_LEN as u32);

#[map(name = "pieces")]
static PIECES: PerCpuArray<Shared<[u8; PIECE_LEN]>> = PerCpuArray::with_max_entries(MAX_PIECES, 0);

/// `Ok` hands the packet back to the kernel.
#[inline(always)]
pub fn turn(nat: &Nat, skb: &Skb) -> Result<(), Stop> {
    if skb.is_ipv4() {
        from_ipv4(nat, skb)
    } else if skb.is_ipv6() {
        from_ipv6(nat, skb)
    } else {
        Err(Stop::Taken)
    }
}

#[inline(always)]
fn from_ipv4(nat: &Nat, skb: &Skb) -> Result<(), Stop> {
    let mut headers = Headers::default();
    headers.read(skb, ETHERNET_LEN)?;
    if is_on(Features::B4) {
        return dslite::b4::to_aftr(nat, skb, &headers);
    }
    let Some(host) = stand_in::identity(&headers.ip.destination) else {
        return Err(stray(headers.ip.destination.is_multicast_or_broadcast()));
    };
    match host.kind {
        Kind::IPV6_HOST if is_on(Features::NAT64) => nat64::to_ipv6(nat, skb, &headers, host),
        Kind::TUNNELLED_HOST if is_on(Features::AFTR) => dslite::aftr::to_b4(nat, skb, &headers, host),
        _ => Err(stray(false)),
    }
}

#[inline(always)]
fn from_ipv6(nat: &Nat, skb: &Skb) -> Result<(), Stop> {
    let mut headers = Headers6::default();
    headers.read(skb, ETHERNET_LEN)?;
    if headers.end() > skb.len() || headers.transport() > headers.end() {
        Err(DropReason::Malformed.into())
    } else if dslite::is_local_end(&headers.ip.destination) {
        dslite::decapsulate(nat, skb, &headers)
    } else if nat64::prefix().is_some_and(|prefix| prefix.contains(&headers.ip.destination)) {
        nat64::to_ipv4(nat, skb, &headers)
    } else {
        Err(stray(headers.ip.destination.is_multicast()))
    }
}

/// The kernel announces itself on any link, and that is no loss to count.
#[inline(always)]
fn stray(multicast: bool) -> Stop {
    if multicast { Stop::Taken } else { DropReason::ForeignDestination.into() }
}

alone!(
    /// Hands an IPv6 packet back in fragments that fit any link. Its only extension is a Fragment header.
    pub fn split(nat, skb: &Skb) -> Stop = send_pieces
);

#[inline(always)]
fn send_pieces(nat: &Nat, skb: &Skb) -> Stop {
    let (Some(len), Some(whole)) = (skb.load::<u16>(PAYLOAD_LEN), skb.load::<Fragment6>(FRAGMENT)) else {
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
                    .store(FRAGMENT, &Fragment6::new(whole.next_header, whole.identification, place, more))
                    .is_some()
                && skb.receive_copy_on(nat.settings.detour)
        },
    );
    if done { Stop::Taken } else { DropReason::RewriteFailed.into() }
}

/// Calls `visit` with each piece's buffer, offset and length, and says whether all calls succeeded.
#[inline(always)]
fn for_each_piece(len: u32, visit: impl Fn(&Shared<[u8; PIECE_LEN]>, u32, u32) -> bool) -> bool {
    let mut done = true;
    repeat(
        len.div_ceil(PIECE_LEN as u32),
        #[inline(always)]
        |piece| {
            let offset = piece * PIECE_LEN as u32;
            done = PIECES
                .get(piece)
                .is_some_and(|buffer| visit(buffer, offset, (len - offset).min(PIECE_LEN as u32)));
            done
        },
    );
    done
}
