//! Gives each subscriber one address of the pool, and ports inside its blocks.
//!
//! A subscriber's first choice follows from its address alone. So a standby gateway makes the same one.

pub mod arp;
pub mod block;
pub mod refusal;

use aya_ebpf::bindings::{BPF_ANY, BPF_NOEXIST};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap};
use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Address, Endpoint, has_ports};
use gateway_common::pool::{Division, Holding, MAX_BLOCKS_PER_SUBSCRIBER};
use gateway_common::settings::Features;
use gateway_common::{Shared, Tick};

use crate::alone::alone;
use crate::kernel::{is_on, lookup, only};
use crate::maps::{Nat, table};
use crate::quota::{self, Resource};
use crate::stand_in;

/// How long a holding or a block lasts before a mapping keeps it: some seconds.
const GRACE: Tick = 32;

#[map(name = "division")]
static DIVISION: Array<Division> = Array::pinned(1, 0);

/// The addresses, by their place in the pool.
#[map(name = "pool")]
static POOL: HashMap<u32, Address> = table();

/// The addresses. The value is not zero for one that only the programs answer ARP for.
#[map(name = "pool_members")]
static MEMBERS: HashMap<Address, u32> = table();

#[map(name = "holdings")]
pub static HOLDINGS: HashMap<Address, Holding> = table();

#[inline(always)]
pub fn contains(address: Address) -> bool {
    is_on(Features::POOL) && is_member(address)
}

alone!(fn is_member(address: Address) -> bool = find_member);

/// TC asks this of every packet, so the bounds answer where they can.
#[inline(always)]
fn find_member(address: Address) -> bool {
    only(&DIVISION)
        .is_some_and(|it| it.spans(address) && (it.is_gapless() || lookup(&MEMBERS, &address).is_some()))
}

/// `None` unless ports come in blocks.
#[inline(always)]
pub fn in_blocks() -> Option<&'static Division> {
    if is_on(Features::POOL) { only(&DIVISION).filter(|division| division.block_len != 0) } else { None }
}

#[inline(always)]
fn address_at(nat: &Nat, place: u32) -> Address {
    lookup(&POOL, &place).map_or(nat.settings.external, |address| *address)
}

#[inline(always)]
fn holding(nat: &Nat, subscriber: &Address) -> Option<&'static Holding> {
    lookup(&HOLDINGS, subscriber).filter(|holding| nat.is_external(holding.address))
}

/// The same number on every gateway.
#[inline(always)]
fn preference(subscriber: &Address) -> u32 {
    let word = stand_in::identity(subscriber)
        .map_or(subscriber.0.into(), |it| it.ipv6.high() ^ it.ipv6.low().rotate_left(32));
    let mix = |word: u64| (word ^ word >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mix(mix(word)) >> 33) as u32
}

/// Sets the address of `external` to that of the host's subscriber, and sees to room in its blocks.
#[inline(always)]
pub fn allot(nat: &Nat, host: Address, external: &mut Endpoint) -> Result<(), DropReason> {
    // The gateway's own packets keep their address.
    if !is_on(Features::POOL) || nat.is_external(host) {
        external.address = if is_on(Features::POOL) { host } else { nat.settings.external };
        return Ok(());
    }
    prepare(nat, host, external)
}

alone!(fn prepare(nat, host: Address, external: &mut Endpoint) -> Result<(), DropReason> = find_room);

#[inline(always)]
fn find_room(nat: &Nat, host: Address, external: &mut Endpoint) -> Result<(), DropReason> {
    let subscriber = *stand_in::subscriber(&host, 0);
    if holding(nat, &subscriber).is_none() {
        begin(nat, subscriber, block::first_address(nat, subscriber));
    }
    let holding = holding(nat, &subscriber).ok_or(DropReason::PoolExhausted)?;
    holding.kept_until.raise(nat.after(GRACE));
    external.address = holding.address;
    let Some(division) = in_blocks().filter(|_| has_ports(external.protocol)) else { return Ok(()) };
    // Random probes find a port quickly while a sixteenth is free.
    let ports = holding.blocks.get().wrapping_mul(division.block_len);
    if ports == 0 || quota::is_reached(&host, Resource::ports(external.protocol), ports - ports / 16) {
        block::add_any(nat, subscriber, holding);
    }
    if holding.blocks.get() != 0 {
        return Ok(());
    }
    // Its address is full. With nothing that ties it there, its next packet may find another.
    if nat.now < holding.search_at.get() && !quota::has_any(&subscriber) {
        let _ = HOLDINGS.remove(&subscriber);
    }
    Err(DropReason::PoolExhausted)
}

alone!(
    /// The address that the host's subscriber has, or else would get; unspecified if there is no room.
    pub fn foresee(nat, host: Address, suggested: Address) -> Address = choose_address
);

#[inline(always)]
fn choose_address(nat: &Nat, host: Address, suggested: Address) -> Address {
    let subscriber = *stand_in::subscriber(&host, 0);
    if let Some(holding) = holding(nat, &subscriber) {
        return holding.address;
    }
    let may_choose = |it: &Division| it.fixed_block(subscriber).is_none() && block::has_room(suggested);
    let granted = nat.is_external(suggested) && in_blocks().is_none_or(may_choose);
    if granted { suggested } else { block::first_address(nat, subscriber) }
}

/// Gives the subscriber this address, unless it has one.
#[inline(never)]
pub fn begin(nat: &Nat, subscriber: Address, address: Address) {
    // One that is there has an address which has left the pool, or is another CPU's and the same.
    let stale = lookup(&HOLDINGS, &subscriber).is_some_and(|old| !nat.is_external(old.address));
    if nat.is_external(address) {
        let holding = Holding { address, kept_until: Shared::new(nat.after(GRACE)), ..Holding::default() };
        let _ = HOLDINGS.insert(&subscriber, &holding, if stale { BPF_ANY } else { BPF_NOEXIST }.into());
    }
}

alone!(
    /// Whether an explicit mapping may have this endpoint. It takes the block if that is free, and the
    /// address if the subscriber has none.
    pub fn grant(nat, host: Address, external: &Endpoint) -> bool = take_suggested
);

#[inline(always)]
fn take_suggested(nat: &Nat, host: Address, external: &Endpoint) -> bool {
    let subscriber = *stand_in::subscriber(&host, 0);
    let fixed = in_blocks().and_then(|division| division.fixed_block(subscriber));
    begin(nat, subscriber, fixed.map_or(external.address, |(place, _)| address_at(nat, place)));
    let Some(holding) = holding(nat, &subscriber).filter(|it| it.address == external.address) else {
        return false;
    };
    holding.kept_until.raise(nat.after(GRACE));
    // The fixed block comes first, so that suggestions cannot use up the quota without it.
    if let Some((_, own)) = fixed {
        block::add(nat, subscriber, holding, own);
    }
    // A port outside `wan.ports` is in no block. The table asks for one only for a static forward.
    let number = in_blocks().and_then(|division| division.number_of(external.port.number()));
    number.is_none_or(|number| block::add(nat, subscriber, holding, number))
}

/// The address that the host's packets leave with.
#[inline(always)]
pub fn address_of(nat: &Nat, host: Address) -> Address {
    let held = if is_on(Features::POOL) { holding(nat, stand_in::subscriber(&host, 0)) } else { None };
    held.map_or(nat.settings.external, |holding| holding.address)
}

alone!(
    /// A port of the host's blocks, or zero. Consecutive draws give every port in turn.
    pub fn port(nat, host: Address, draw: u32) -> u32 = nth_port
);

#[inline(always)]
fn nth_port(nat: &Nat, host: Address, draw: u32) -> u32 {
    let pick = |(division, holding): (&Division, &Holding)| {
        let place = (draw / division.block_len.max(1)).checked_rem(holding.blocks.get())?;
        let first = holding.first_ports[place as usize % MAX_BLOCKS_PER_SUBSCRIBER].get();
        Some(u32::from(first) + draw.checked_rem(division.block_len)?)
    };
    in_blocks().zip(holding(nat, stand_in::subscriber(&host, 0))).and_then(pick).unwrap_or(0)
}

#[inline(always)]
pub fn remove_if_spent(nat: &Nat, subscriber: &Address, holding: &Holding) -> bool {
    let spent =
        holding.blocks.get() == 0 && holding.kept_until.get() <= nat.now && !quota::has_any(subscriber);
    spent && HOLDINGS.remove(subscriber).is_ok()
}
