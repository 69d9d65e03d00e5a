//! The addresses of the pool, and how their ports are divided. The daemon writes both.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap};
use gateway_common::endpoint::Address;
use gateway_common::pool::Division;
use gateway_common::settings::Features;

use crate::base::kernel::{is_on, lookup, only, table};

#[map(name = "division")]
static DIVISION: Array<Division> = Array::pinned(1, 0);

/// The addresses, by their place in the pool.
#[map(name = "pool")]
static POOL: HashMap<u32, Address> = table();

/// The addresses. The value is not zero for one that only the programs answer ARP for.
#[map(name = "pool_members")]
static MEMBERS: HashMap<Address, u32> = table();

#[inline(always)]
pub fn contains(address: Address) -> bool {
    is_on(Features::POOL) && is_member(address)
}

global_fn!(
    /// TC asks this about every packet, so the pool's bounds spare a hash lookup where they can.
    fn is_member(address: Address) -> bool {
        only(&DIVISION)
            .is_some_and(|it| it.spans(address) && (it.is_gapless() || lookup(&MEMBERS, &address).is_some()))
    }
);

/// `None` unless ports come in blocks.
#[inline(always)]
pub fn in_blocks() -> Option<&'static Division> {
    if is_on(Features::POOL) { only(&DIVISION).filter(|division| division.block_len != 0) } else { None }
}

#[inline(always)]
pub fn division() -> Option<&'static Division> {
    only(&DIVISION)
}

/// The address at this place in the pool.
#[inline(always)]
pub fn nth(place: u32) -> Option<Address> {
    lookup(&POOL, &place).copied()
}

/// Whether the address is on the WAN's link and is not the host's own, so that the kernel answers no ARP for it.
#[inline(always)]
pub fn needs_arp(address: &Address) -> bool {
    lookup(&MEMBERS, address).is_some_and(|&answered| answered != 0)
}
