//! The state that all programs share. The daemon sizes the tables and pins them.

use core::hash::Hasher;

use aya_ebpf::bindings::BPF_F_NO_PREALLOC;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, DevMapHash, HashMap, PerCpuArray};
use gateway_common::counters::{COUNTERS, Counter, DropReason};
use gateway_common::endpoint::{Address, Endpoint};
use gateway_common::mapping::{Contact, Filters, Mapping};
use gateway_common::session::{Flow, FlowKey};
use gateway_common::settings::{Features, Layout, Settings};
use gateway_common::{Shared, Tick};
use siphasher::sip::SipHasher13;

use crate::alone::alone;
use crate::kernel::{self, Skb, atomic_add, lookup, only};

/// Memory is taken as entries come, so a quiet gateway stays small.
pub const fn table<K, V>() -> HashMap<K, V> {
    HashMap::pinned(1, BPF_F_NO_PREALLOC)
}

#[map(name = "flows")]
pub static FLOWS: HashMap<FlowKey, Flow> = table();

/// By external endpoint. Whoever inserts the key holds the port.
#[map(name = "mappings")]
pub static MAPPINGS: HashMap<Endpoint, Mapping> = table();

/// The external endpoint that an internal one's new flows use.
#[map(name = "primaries")]
pub static PRIMARIES: HashMap<Endpoint, Endpoint> = table();

#[map(name = "contacts")]
pub static CONTACTS: HashMap<Contact, Shared<Tick>> = table();

#[map(name = "filters")]
pub static FILTERS: HashMap<Endpoint, Filters> = table();

/// The WAN's own addresses and its subnets' broadcast addresses.
#[map(name = "wan_addresses")]
static WAN_ADDRESSES: HashMap<Address, u32> = table();

/// The indexes of the interfaces that XDP may redirect into.
#[map(name = "targets")]
pub static TARGETS: HashMap<u32, u32> = table();

/// The interfaces that the daemon has seen, by index. The kernel takes one out of a map of this kind when it
/// goes, so another that comes with the same index is not in it.
#[map(name = "seen")]
pub static SEEN: DevMapHash = DevMapHash::pinned(4096, 0);

#[map(name = "layout")]
static LAYOUT: Array<Layout> = Array::pinned(1, 0);

#[map(name = "settings")]
static SETTINGS: Array<Settings> = Array::pinned(1, 0);

const REVISION_SLOTS: u32 = 1024;

/// Counts changes to mappings, in slots that few ports share. The fast path sees here, without a second
/// hash lookup, that its mapping is as it was.
#[map(name = "revisions")]
static REVISIONS: Array<Shared<u32>> = Array::pinned(REVISION_SLOTS, 0);

#[map(name = "counters")]
static TALLIES: PerCpuArray<[Shared<u64>; COUNTERS]> = PerCpuArray::pinned(1, 0);

/// The settings, the counters and the time, for one run of a program.
pub struct Nat {
    pub settings: &'static Settings,
    counters: &'static [Shared<u64>; COUNTERS],
    pub now: Tick,
}

impl Nat {
    #[inline(always)]
    pub fn get() -> Option<Self> {
        let settings = only(&SETTINGS)?;
        let ticks = (kernel::jiffies() >> (settings.clock_shift & 63)) as Tick;
        Some(Self { settings, counters: TALLIES.get(0)?, now: ticks.wrapping_sub(settings.clock_origin) })
    }

    pub fn after(&self, span: Tick) -> Tick {
        self.now.saturating_add(span)
    }

    #[inline(always)]
    pub fn count(&self, counter: Counter, amount: u64) {
        let word = &self.counters[counter as usize];
        word.set(word.get().wrapping_add(amount));
    }

    /// For counters that the control program writes too, since a packet can interrupt it.
    #[inline(always)]
    pub fn count_atomically(&self, counter: Counter) {
        atomic_add(&self.counters[counter as usize], 1);
    }

    #[inline(always)]
    pub fn count_drop(&self, reason: DropReason) {
        if let Some(counter) = self.counters.get(kernel::opaque(reason.index() as u64) as usize) {
            atomic_add(counter, 1);
        }
    }

    /// Lets a packet in, and tells the host's firewall so.
    #[inline(always)]
    pub fn admit(&self, skb: &Skb) -> Result<(), DropReason> {
        if self.settings.disconnected != 0 {
            return Err(DropReason::Disconnected);
        }
        skb.set_mark(skb.mark() | self.settings.mark);
        Ok(())
    }

    #[inline(always)]
    fn hash(&self, word: u32) -> u32 {
        let mut hasher = SipHasher13::new_with_keys(self.settings.secret[0], self.settings.secret[1]);
        hasher.write_u32(word);
        hasher.finish() as u32
    }

    /// Whether mappings are made on this address.
    #[inline(always)]
    pub fn is_external(&self, address: Address) -> bool {
        (address == self.settings.external && address != Address::UNSPECIFIED)
            || crate::pool::contains(address)
    }

    #[inline(always)]
    pub fn is_wan_address(&self, address: Address) -> bool {
        self.is_external(address) || lookup(&WAN_ADDRESSES, &address).is_some()
    }

    /// Whether the host itself has this external address. Most of a pool's are only routed to it.
    #[inline(always)]
    pub fn is_own(&self, external: Address) -> bool {
        !kernel::is_on(Features::POOL) || lookup(&WAN_ADDRESSES, &external).is_some()
    }

    #[inline(always)]
    pub fn revision(&self, external: &Endpoint) -> u16 {
        (revision_slot(external).map_or(0, Shared::get) as u16).wrapping_add(self.settings.revision)
    }
}

alone!(
    /// A number that only this gateway can derive from `word`.
    pub fn scramble(nat, word: u32) -> u32 = Nat::hash
);

/// Has the sessions of this port reviewed at their next packet.
#[inline(always)]
pub fn revise(external: &Endpoint) {
    if let Some(slot) = revision_slot(external) {
        atomic_add(slot, 1);
    }
}

#[inline(always)]
fn revision_slot(external: &Endpoint) -> Option<&'static Shared<u32>> {
    REVISIONS.get((u32::from(external.port.number()) ^ external.address.0 >> 22) % REVISION_SLOTS)
}
