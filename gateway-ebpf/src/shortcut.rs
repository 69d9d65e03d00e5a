//! Copies of reviewed, offloaded flows, which XDP finds in one cache line.
//!
//! A hash lookup waits for memory twice or three times: for the bucket, then for the element. With many
//! flows that is most of a packet's cost. A copy holds no state of its own. It lapses with the review that
//! it records, and a flow that finds no room here is only slower.

use aya_ebpf::bindings::BPF_F_MMAPABLE;
use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use gateway_common::endpoint::{Address, Endpoint, Port};
use gateway_common::session::{Flow, FlowKey};
use gateway_common::{Shared, Tick};

use crate::maps::Nat;

const LINE_BITS: u32 = 16;
const MIX: u64 = 0x9e37_79b9_7f4a_7c15;

#[repr(C)]
struct Shortcut {
    key: [Shared<u64>; 2],
    /// The flow's address, port and revision.
    value: Shared<u64>,
    until: Shared<Tick>,
    /// A digest of the rest. CPUs take no lock, so a reader may see parts of two entries.
    seal: Shared<u32>,
}

/// The flag starts the values on a page, and so each pair on a cache line.
#[map(name = "shortcuts")]
static SHORTCUTS: Array<[Shortcut; 2]> = Array::with_max_entries(1 << LINE_BITS, BPF_F_MMAPABLE);

/// A [`FlowKey`] as two words.
#[derive(Clone, Copy)]
struct Key(u64, u64);

impl Key {
    #[inline(always)]
    fn of(key: &FlowKey) -> Self {
        let kind = u16::from(key.near.protocol) << 1 | u16::from(key.is_outbound());
        Self(pack(key.near.address, key.near.port, kind), pack(key.remote_address, key.remote_port, 0))
    }

    #[inline(always)]
    fn hash(self) -> u64 {
        mix(mix(self.0) ^ self.1)
    }

    #[inline(always)]
    fn line(self) -> Option<&'static [Shortcut; 2]> {
        SHORTCUTS.get((self.hash() >> (64 - LINE_BITS)) as u32)
    }

    #[inline(always)]
    fn seal(self, value: u64, until: Tick) -> u32 {
        (mix(self.hash() ^ value) >> 32) as u32 ^ until
    }

    #[inline(always)]
    fn is_in(self, entry: &Shortcut) -> bool {
        entry.key[0].get() == self.0 && entry.key[1].get() == self.1
    }
}

#[inline(always)]
fn pack(address: Address, port: Port, rest: u16) -> u64 {
    u64::from(address.0) | u64::from(port.0) << 32 | u64::from(rest) << 48
}

#[inline(always)]
fn mix(word: u64) -> u64 {
    (word ^ word >> 32).wrapping_mul(MIX)
}

/// Sets `to` to the flow's translation, and says whether an ordinary packet may use it.
#[inline(always)]
pub fn find(nat: &Nat, flow_key: &FlowKey, to: &mut Endpoint) -> bool {
    let key = Key::of(flow_key);
    let Some([first, second]) = key.line() else { return false };
    let entry = if key.is_in(first) { first } else { second };
    let (value, until) = (entry.value.get(), entry.until.get());
    *to = Endpoint::new(flow_key.near.protocol, Address(value as u32), Port((value >> 32) as u16));
    key.is_in(entry)
        && nat.now < until
        && entry.seal.get() == key.seal(value, until)
        && (value >> 48) as u16 == nat.revision(if flow_key.is_outbound() { to } else { &flow_key.near })
}

/// Copies an offloaded flow, if that displaces no copy that is in force.
#[inline(never)]
pub fn remember(nat: &Nat, key: &FlowKey, flow: &Flow) {
    let key = Key::of(key);
    let Some([first, second]) = key.line() else { return };
    let is_free = |entry: &Shortcut| key.is_in(entry) || entry.until.get() <= nat.now;
    let entry = if is_free(first) { first } else { second };
    let (value, until) = (pack(flow.address, flow.port, flow.revision.get()), flow.reviewed_until.get());
    if is_free(entry) && nat.now < until {
        entry.key[0].set(key.0);
        entry.key[1].set(key.1);
        entry.value.set(value);
        entry.until.set(until);
        entry.seal.set(key.seal(value, until));
    }
}

/// Ends the copies of a session's two flows, whose reviews no longer hold.
#[inline(never)]
pub fn forget(key: &FlowKey, flow: &Flow) {
    forget_one(Key::of(key));
    forget_one(Key::of(&key.reversed(flow.translated(key))));
}

#[inline(always)]
fn forget_one(key: Key) {
    if let Some([first, second]) = key.line() {
        for entry in [first, second] {
            if key.is_in(entry) {
                entry.until.set(0);
            }
        }
    }
}
