//! Fragments that came ahead of their first (RFC 4787 REQ-14).
//!
//! A program cannot keep a packet, but it can keep its bytes. They wait in a ring, where a newcomer
//! takes the oldest place, so a flood of them costs no other traffic anything (REQ-14a).

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use gateway_common::counters::DropReason;
use gateway_common::{Shared, Tick};
use zerocopy::{FromBytes, IntoBytes};

use super::datagram::{Datagram, PATIENCE};
use crate::base::context::Context;
use crate::base::kernel::{Skb, compare_and_swap, element, fetch_add, only, repeat};
use crate::base::verdict::Stop;
use crate::net::ipv4::Headers;

const PLACES: u32 = 512;
/// The longest fragment that can wait: Ethernet's.
const MAX_LEN: usize = 1500;

const FREE: u32 = 0;
const BUSY: u32 = 1;
const FULL: u32 = 2;
/// The first fragment has passed, and a copy of it is on its way to fetch this one.
const DUE: u32 = 3;

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Place {
    state: Shared<u32>,
    expires: Shared<Tick>,
    len: Shared<u32>,
    datagram: Shared<Datagram>,
    /// From the IP header on.
    bytes: Shared<[u8; MAX_LEN]>,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Ring {
    next: Shared<u32>,
    /// After this time nothing waits, and nobody need look.
    occupied_until: Shared<Tick>,
}

#[map(name = "waiting")]
static WAITING: Array<Place> = Array::with_max_entries(PLACES, 0);

#[map(name = "waiting_ring")]
static RING: Array<Ring> = Array::with_max_entries(1, 0);

global_fn!(
    pub fn hold(cx: &Context, skb: &Skb, headers: &Headers, datagram: &Datagram) -> Stop {
        let dropped = DropReason::Fragment.into();
        let Some(ring) = only(&RING) else { return dropped };
        let Some(place) = element(&WAITING, fetch_add(&ring.next, 1) % PLACES) else { return dropped };
        let state = place.state.get();
        if state == BUSY || !compare_and_swap(&place.state, state, BUSY) {
            return dropped;
        }
        if state != FREE {
            cx.count_drop(DropReason::FirstFragmentMissing);
        }
        let (len, expires) = (headers.ip.total_len().into(), cx.after(PATIENCE));
        let copied = skb.copy_out(headers.start(), &place.bytes, len);
        place.len.set(len);
        place.expires.set(expires);
        place.datagram.set(*datagram);
        ring.occupied_until.set(expires);
        compare_and_swap(&place.state, BUSY, if copied { FULL } else { FREE });
        if copied { Stop::Taken } else { dropped }
    }
);

global_fn!(
    /// Has the fragments that wait for this first one received anew, and returns true if that used the packet up.
    ///
    /// The waiting bytes need a packet to carry them. So the first fragment goes on at once, and leaves a copy to come
    /// by again and do that. Were it queued itself, more fragments could get ahead of it each time, for ever.
    pub fn release(cx: &Context, skb: &Skb, headers: &Headers) -> bool {
        let Some(ring) = only(&RING).filter(|ring| cx.now < ring.occupied_until.get()) else { return false };
        // `found` is the state of the places that this packet serves.
        let (datagram, oldest, mut found) = (Datagram::of(skb, headers, false), ring.next.get(), FREE);
        repeat(
            PLACES,
            #[inline(always)]
            |step| {
                let Some(place) = element(&WAITING, oldest.wrapping_add(step) % PLACES) else { return false };
                if place.datagram.get() != datagram || place.expires.get() <= cx.now {
                    return true;
                }
                if found != FULL && compare_and_swap(&place.state, DUE, BUSY) {
                    found = DUE;
                    carry(cx, skb, headers, place);
                } else if found != DUE && compare_and_swap(&place.state, FULL, DUE) {
                    found = FULL;
                }
                true
            },
        );
        if found == FULL {
            skb.receive_copy();
        }
        found == DUE
    }
);

#[inline(always)]
fn carry(cx: &Context, skb: &Skb, headers: &Headers, place: &Place) {
    if skb.copy_in(headers.start(), &place.bytes, place.len.get()) {
        skb.receive_copy();
    } else {
        cx.count_drop(DropReason::RewriteFailed);
    }
    compare_and_swap(&place.state, BUSY, FREE);
}
