//! What every run of a program begins with.

use core::hash::Hasher;

use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuArray};
use gateway_common::counters::{COUNTERS, Counter, DropReason};
use gateway_common::settings::Settings;
use gateway_common::slots::Seed;
use gateway_common::{Shared, Tick};
use siphasher::sip::SipHasher13;

use super::kernel::{Skb, atomic_add, jiffies, only, opaque, own_element};

#[map(name = "settings")]
static SETTINGS: Array<Settings> = Array::pinned(1, 0);

#[map(name = "counters")]
static TALLIES: PerCpuArray<[Shared<u64>; COUNTERS]> = PerCpuArray::pinned(1, 0);

/// This CPU's counters. They are no part of the [`Context`], since most functions that fetch one count nothing.
#[derive(Clone, Copy)]
pub struct Counters(&'static [Shared<u64>; COUNTERS]);

impl Counters {
    #[inline(always)]
    pub fn get() -> Option<Self> {
        own_element(&TALLIES, 0).map(Self)
    }

    #[inline(always)]
    pub fn add(self, counter: Counter, amount: u64) {
        let word = &self.0[counter as usize];
        word.set(word.get().wrapping_add(amount));
    }
}

/// The settings and the time, for one run of a program.
pub struct Context {
    pub settings: &'static Settings,
    pub now: Tick,
}

impl Context {
    #[inline(always)]
    pub fn get() -> Option<Self> {
        let settings = only(&SETTINGS)?;
        let ticks = (jiffies() >> (settings.clock_shift & 63)) as Tick;
        Some(Self { settings, now: ticks.wrapping_sub(settings.clock_origin) })
    }

    pub fn after(&self, span: Tick) -> Tick {
        self.now.saturating_add(span)
    }

    #[inline(always)]
    pub fn count(&self, counter: Counter, amount: u64) {
        if let Some(counters) = Counters::get() {
            counters.add(counter, amount);
        }
    }

    /// For counters that the control program writes too, since a packet can interrupt it.
    #[inline(always)]
    pub fn count_atomically(&self, counter: Counter) {
        if let Some(Counters(words)) = Counters::get() {
            atomic_add(&words[counter as usize], 1);
        }
    }

    #[inline(always)]
    pub fn count_drop(&self, reason: DropReason) {
        if let Some(Counters(words)) = Counters::get()
            && let Some(counter) = words.get(opaque(reason.index() as u64) as usize)
        {
            atomic_add(counter, 1);
        }
    }

    /// False while nothing is to be forwarded. The gateway's own packets still pass.
    #[inline(always)]
    pub fn is_connected(&self) -> bool {
        self.settings.disconnected == 0
    }

    /// Whether any interface has had a fast path, whose packets conntrack does not see.
    #[inline(always)]
    pub fn uses_fast_path(&self) -> bool {
        self.settings.uses_fast_path != 0
    }

    /// Whether a shaper or a routing rule may act on a packet's mark.
    #[inline(always)]
    pub fn heeds_marks(&self) -> bool {
        self.settings.heeds_marks != 0
    }

    /// Tells the host's firewall that portgate has admitted the packet.
    #[inline(always)]
    pub fn mark(&self, skb: &Skb) {
        skb.set_mark(skb.mark() | self.settings.mark);
    }

    #[inline(always)]
    pub fn is_marked(&self, skb: &Skb) -> bool {
        skb.mark() & self.settings.mark == self.settings.mark
    }

    /// Lets a packet in, and tells the host's firewall so.
    #[inline(always)]
    pub fn admit(&self, skb: &Skb) -> Result<(), DropReason> {
        if !self.is_connected() {
            return Err(DropReason::Disconnected);
        }
        self.mark(skb);
        Ok(())
    }

    /// A hasher that is keyed with the gateway's secret.
    #[inline(always)]
    fn hasher(&self) -> SipHasher13 {
        SipHasher13::new_with_keys(self.settings.secret[0], self.settings.secret[1])
    }
}

/// For code that needs no more of the context.
#[inline(always)]
pub fn settings() -> Option<&'static Settings> {
    only(&SETTINGS)
}

/// What keys the homes of the slot tables.
#[inline(always)]
pub fn seed() -> Option<&'static Seed> {
    only(&SETTINGS).map(|settings| &settings.seed)
}

global_fn!(
    /// A number that only this gateway can derive from `word`.
    pub fn scramble(cx: &Context, word: u32) -> u32 {
        let mut hasher = cx.hasher();
        hasher.write_u32(word);
        hasher.finish() as u32
    }
);
