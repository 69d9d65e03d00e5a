//! Holds reviewed, offloaded flows where the fast path finds most of them in one cache line.
//!
//! A hash lookup waits for memory twice or three times: for the bucket, then for the element. With many
//! flows that is most of a packet's cost. A cached flow lapses with the review that it records, and a flow that
//! finds no room here is only slower. An entry's only state of its own is a tally, which is settled into the flow.

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use gateway_common::endpoint::{Address, Endpoint, Port};
use gateway_common::session::{Direction, Flow, FlowKey};
use gateway_common::{Shared, Tick};
use zerocopy::{FromBytes, IntoBytes};

use super::revision;
use crate::base::context::Context;
use crate::base::kernel::{add_traffic, atomic_add, atomic_take, element, lookup, repeat};
use crate::base::maps::FLOWS;

const MIX: u64 = 0x9e37_79b9_7f4a_7c15;
/// A tally has bytes in this many bits, and packets in the rest.
const BYTE_BITS: u32 = 21;
/// The top bit of either part says that it is time to settle.
const NEARLY_FULL: u32 = 1 << 31 | 1 << (BYTE_BITS - 1);

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct CachedFlow {
    /// The near address and port, and the remote port.
    near: Shared<u64>,
    /// The remote address, and the translated one.
    addresses: Shared<u64>,
    /// The translated port, the revision, and the end of the review.
    review: Shared<u64>,
    /// The protocol and direction, under a digest of the words above. CPUs take no lock, so a reader may
    /// see parts of two entries.
    seal: Shared<u32>,
    tally: Shared<u32>,
}

const _: () = assert!(size_of::<[CachedFlow; 2]>() == 64);

/// The flag aligns the values to a page, and so each pair to a cache line. The name is that of layout 1.
#[map(name = "shortcuts")]
static CACHE: Array<[CachedFlow; 2]> = Array::pinned(1, BPF_F_MMAPABLE);

/// A [`FlowKey`] as an entry holds it.
#[derive(Clone, Copy)]
struct Key {
    near: u64,
    remote: u32,
    kind: u32,
}

impl Key {
    #[inline(always)]
    fn of(key: &FlowKey) -> Self {
        let near = u64::from(key.near.address.0)
            | u64::from(key.near.port.0) << 32
            | u64::from(key.remote_port.0) << 48;
        Self {
            near,
            remote: key.remote_address.0,
            kind: u32::from(key.near.protocol) << 1 | u32::from(key.is_outbound()),
        }
    }

    /// `None` for the key of a torn entry.
    #[inline(always)]
    fn unpack(self) -> Option<FlowKey> {
        let protocol = u8::try_from(self.kind >> 1).ok()?;
        Some(FlowKey {
            near: Endpoint::new(protocol, Address(self.near as u32), Port((self.near >> 32) as u16)),
            remote_address: Address(self.remote),
            remote_port: Port((self.near >> 48) as u16),
            direction: if self.kind & 1 == 0 { Direction::INBOUND } else { Direction::OUTBOUND },
        })
    }

    #[inline(always)]
    fn line(self, cx: &Context) -> u32 {
        let hash = mix(mix(self.near) ^ u64::from(self.remote) ^ u64::from(self.kind) << 32);
        (((hash >> 32) * u64::from(cx.settings.flow_cache_lines)) >> 32) as u32
    }

    /// The first entry that is `wanted`, in the key's line or else in its neighbour. The neighbour is on the same
    /// page, and so is much nearer than the flow.
    #[inline(always)]
    fn search(self, cx: &Context, wanted: impl Fn(&CachedFlow) -> bool) -> Option<&'static CachedFlow> {
        let line = self.line(cx);
        let [first, second] = element(&CACHE, line)?;
        let entry = if wanted(first) { first } else { second };
        if wanted(entry) {
            return Some(entry);
        }
        element(&CACHE, line ^ 1)?.iter().find(|entry| wanted(entry))
    }

    /// The key's entry, in force or not.
    #[inline(always)]
    fn entry(self, cx: &Context) -> Option<&'static CachedFlow> {
        self.search(cx, |entry| self.is_in(entry))
    }

    #[inline(always)]
    fn is_in(self, entry: &CachedFlow) -> bool {
        entry.near.get() == self.near && entry.addresses.get() as u32 == self.remote
    }
}

#[inline(always)]
fn mix(word: u64) -> u64 {
    (word ^ word >> 32).wrapping_mul(MIX)
}

#[inline(always)]
fn digest(near: u64, addresses: u64, review: u64) -> u32 {
    (mix(mix(near ^ addresses.rotate_left(17)) ^ review) >> 32) as u32
}

impl CachedFlow {
    #[inline(always)]
    pub fn count(&self, len: usize) {
        atomic_add(&self.tally, 1 << BYTE_BITS | len as u32);
    }

    #[inline(always)]
    fn has_lapsed(&self, now: Tick) -> bool {
        (self.review.get() >> 32) as Tick <= now
    }

    /// Empties the tally into the flow, if that is still there.
    #[inline(always)]
    fn settle(&self) {
        if self.tally.get() == 0 {
            return;
        }
        let (near, addresses, tally) = (self.near.get(), self.addresses.get(), atomic_take(&self.tally));
        let kind = self.seal.get() ^ digest(near, addresses, self.review.get());
        if let Some(flow) =
            (Key { near, remote: addresses as u32, kind }).unpack().and_then(|key| lookup(&FLOWS, &key))
        {
            add_traffic(&flow.traffic, (tally >> BYTE_BITS).into(), (tally % (1 << BYTE_BITS)).into());
        }
    }
}

/// The flow's entry, if an ordinary packet may use it. `to` becomes its translation.
#[inline(always)]
pub fn find(cx: &Context, flow_key: &FlowKey, to: &mut Endpoint) -> Option<&'static CachedFlow> {
    let key = Key::of(flow_key);
    let entry = key.entry(cx)?;
    let (addresses, review) = (entry.addresses.get(), entry.review.get());
    *to = Endpoint::new(flow_key.near.protocol, Address((addresses >> 32) as u32), Port(review as u16));
    let usable = addresses as u32 == key.remote
        && cx.now < (review >> 32) as Tick
        && entry.seal.get() ^ digest(key.near, addresses, review) == key.kind
        && entry.tally.get() & NEARLY_FULL == 0
        && (review >> 16) as u16
            == revision::of(cx, if flow_key.is_outbound() { to } else { &flow_key.near });
    usable.then_some(entry)
}

/// Caches an offloaded flow, if that displaces no entry that is in force.
#[inline(never)]
pub fn remember(cx: &Context, key: &FlowKey, flow: &Flow) {
    let key = Key::of(key);
    let until = flow.reviewed_until.get();
    if cx.now < until
        && let Some(entry) = key.entry(cx).or_else(|| key.search(cx, |entry| entry.has_lapsed(cx.now)))
    {
        entry.settle();
        let addresses = u64::from(key.remote) | u64::from(flow.address.0) << 32;
        let review = u64::from(flow.port.0) | u64::from(flow.revision.get()) << 16 | u64::from(until) << 32;
        entry.near.set(key.near);
        entry.addresses.set(addresses);
        entry.review.set(review);
        entry.seal.set(digest(key.near, addresses, review) ^ key.kind);
    }
}

/// Ends the entries of a session's two flows, whose reviews no longer hold.
#[inline(always)]
pub fn forget(cx: &Context, key: &FlowKey, flow: &Flow) {
    forget_one(cx, key);
    forget_one(cx, &key.reversed(flow.translated(key)));
}

global_fn!(
    fn forget_one(cx: &Context, key: &FlowKey) {
        if let Some(entry) = Key::of(key).entry(cx) {
            entry.settle();
            entry.review.set(0);
        }
    }
);

/// Brings every flow's counts up to date.
#[inline(always)]
pub fn settle_all(cx: &Context) {
    repeat(
        cx.settings.flow_cache_lines,
        #[inline(always)]
        |line| element(&CACHE, line).map(|pair| pair.iter().for_each(CachedFlow::settle)).is_some(),
    );
}
