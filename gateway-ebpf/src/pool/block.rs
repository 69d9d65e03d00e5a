//! Hands blocks of ports out, takes them back, and reports both.

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, HashMap, RingBuf};
use gateway_common::counters::Counter;
use gateway_common::endpoint::{Address, Endpoint};
use gateway_common::pool::{Block, BlockEvent, BlockKey, Holding, MAX_BLOCKS_PER_SUBSCRIBER};
use gateway_common::settings::Features;
use gateway_common::{Shared, Tick};

use super::{DIVISION, GRACE, HOLDINGS, address_at, in_blocks, preference};
use crate::alone::{alone, plain};
use crate::kernel::{self, atomic_add, compare_and_swap, fetch_add, is_on, lookup, only, repeat};
use crate::maps::{Nat, table};
use crate::stand_in;

plain!(Holding, Block, BlockKey);

/// How long after a search has failed the next may begin.
const REST: Tick = 4;
/// The most rounds that the kernel gives a loop. It is more than `blocks` can hold.
const LONGEST_SEARCH: u32 = 1 << 23;

#[map(name = "blocks")]
pub static BLOCKS: HashMap<BlockKey, Block> = table();

/// Pinned, so that it keeps what happens while the daemon is down: 18,000 events.
#[map(name = "block_events")]
static EVENTS: RingBuf = RingBuf::pinned(1 << 20, 0);

/// No search of the whole pool starts before this time, so that refused packets cost little.
#[map(name = "next_block_search")]
static NEXT_SEARCH: Array<Shared<Tick>> = Array::with_max_entries(1, 0);

alone!(
    /// The address for a new subscriber, which has a free block; unspecified if none has.
    pub fn first_address(nat, subscriber: Address) -> Address = search_pool
);

#[inline(always)]
fn search_pool(nat: &Nat, subscriber: Address) -> Address {
    let (Some(division), Some(next)) = (only(&DIVISION), only(&NEXT_SEARCH)) else {
        return Address::UNSPECIFIED;
    };
    let (addresses, start) = (division.addresses.max(1), preference(&subscriber));
    if division.block_len == 0 {
        return address_at(nat, start % addresses);
    } else if let Some((place, _)) = division.fixed_block(subscriber) {
        return address_at(nat, place);
    } else if nat.now < next.get() {
        return Address::UNSPECIFIED;
    }
    // One loop over the blocks of all addresses: two that nest would not fit Linux 6.1's stack.
    let mut found = Address::UNSPECIFIED;
    repeat(
        addresses.saturating_mul(division.on_demand_per_address()).min(LONGEST_SEARCH),
        #[inline(always)]
        |step| {
            let (addresses, each) = (division.addresses.max(1), division.on_demand_per_address().max(1));
            let address = address_at(nat, (start + step / each) % addresses);
            let number = division.fixed_per_address + (start / addresses + step) % each;
            let taken = lookup(&BLOCKS, &division.block(address, number)).is_some();
            found = if taken { Address::UNSPECIFIED } else { address };
            taken
        },
    );
    if found == Address::UNSPECIFIED {
        next.set(nat.after(REST));
    }
    found
}

#[inline(always)]
pub fn has_room(address: Address) -> bool {
    free_number(address, 0) != 0
}

alone!(
    /// One more than the number of a free block on demand, the first from `start` on; zero if there is none.
    fn free_number(address: Address, start: u32) -> u32 = search_address
);

#[inline(always)]
fn search_address(address: Address, start: u32) -> u32 {
    let (Some(division), mut found) = (in_blocks(), 0) else { return 0 };
    repeat(
        division.on_demand_per_address(),
        #[inline(always)]
        |step| {
            let number = division.fixed_per_address
                + start.wrapping_add(step) % division.on_demand_per_address().max(1);
            let taken = lookup(&BLOCKS, &division.block(address, number)).is_some();
            found = if taken { 0 } else { number + 1 };
            taken
        },
    );
    found
}

/// Gives the subscriber one more block, if its quota and its address allow.
#[inline(always)]
pub fn add_any(nat: &Nat, subscriber: Address, holding: &Holding) {
    let Some(division) = in_blocks() else { return };
    if holding.blocks.get() >= division.blocks_per_subscriber || nat.now < holding.search_at.get() {
        return;
    }
    let fixed = division.fixed_block(subscriber).map(|(_, number)| number);
    let number =
        match fixed.filter(|&number| lookup(&BLOCKS, &division.block(holding.address, number)).is_none()) {
            None => free_number(holding.address, preference(&subscriber) / division.addresses.max(1))
                .checked_sub(1),
            own => own,
        };
    match number {
        Some(number) => _ = add(nat, subscriber, holding, number),
        None => holding.search_at.set(nat.after(REST)),
    }
}

alone!(
    /// Whether the subscriber has this block of its address, now or already.
    pub fn add(nat, subscriber: Address, holding: &Holding, number: u32) -> bool = hand_out
);

#[inline(always)]
fn hand_out(nat: &Nat, subscriber: Address, holding: &Holding, number: u32) -> bool {
    let Some(division) = in_blocks() else { return false };
    let key = division.block(holding.address, number);
    if let Some(block) = lookup(&BLOCKS, &key) {
        return block.subscriber == subscriber;
    }
    let fixed = division.fixed_block(subscriber).is_some_and(|(_, own)| own == number);
    if (number < division.fixed_per_address && !fixed) || !compare_and_swap(&holding.busy, 0, 1) {
        return false;
    }
    let mut block =
        Block { subscriber, kept_until: nat.after(GRACE), fixed: fixed.into(), ..Block::default() };
    if let Some(identity) = stand_in::identity(&subscriber) {
        block.identity = *identity;
    }
    let held = holding.blocks.get();
    let done =
        held < division.blocks_per_subscriber && BLOCKS.insert(&key, &block, BPF_NOEXIST.into()).is_ok();
    if done {
        holding.first_ports[held as usize % MAX_BLOCKS_PER_SUBSCRIBER].set(key.first_port);
        holding.blocks.set(held + 1);
        report(nat, &key, &block, true);
    }
    compare_and_swap(&holding.busy, 1, 0);
    done
}

/// The block that `external` is in, if it is that of the host's subscriber.
#[inline(always)]
pub fn own(host: &Address, external: &Endpoint) -> Option<&'static Block> {
    lookup(&BLOCKS, &in_blocks()?.block_of(external)?)
        .filter(|block| block.subscriber == *stand_in::subscriber(host, 0))
}

/// Counts a mapping that is about to be made. False if its block has been taken back since the port was
/// chosen: the log would name another holder.
#[inline(always)]
pub fn enter(host: &Address, external: &Endpoint) -> bool {
    !is_on(Features::POOL) || add_use(*host, external)
}

alone!(fn add_use(host: Address, external: &Endpoint) -> bool = count_if_open);

#[inline(always)]
fn count_if_open(host: Address, external: &Endpoint) -> bool {
    // The gateway's own flows have no blocks.
    if host == external.address || in_blocks().and_then(|it| it.block_of(external)).is_none() {
        return true;
    }
    own(&host, external).is_some_and(|block| fetch_add(&block.uses, 1) > Block::CLOSED / 2)
}

/// Notes that a mapping has gone.
#[inline(always)]
pub fn leave(host: &Address, external: &Endpoint) {
    if is_on(Features::POOL) {
        drop_use(*host, external);
    }
}

alone!(fn drop_use(host: Address, external: &Endpoint) -> () = count_down);

#[inline(always)]
fn count_down(host: Address, external: &Endpoint) {
    if let Some(block) = own(&host, external) {
        atomic_add(&block.uses, -1);
    }
}

/// Takes the block back, unless a mapping enters it first.
#[inline(always)]
pub fn remove_if_spent(nat: &Nat, key: &BlockKey, block: &Block) -> bool {
    block.is_spent(nat.now) && take_back(nat, key, block, false)
}

/// Takes it back from under its mappings, which the daemon then ends.
#[inline(always)]
pub fn evict(nat: &Nat, key: &BlockKey, block: &Block) -> bool {
    take_back(nat, key, block, true)
}

alone!(fn take_back(nat, key: &BlockKey, block: &Block, even_in_use: bool) -> bool = remove);

#[inline(always)]
fn remove(nat: &Nat, key: &BlockKey, block: &Block, even_in_use: bool) -> bool {
    let key = &{ *key };
    let holding = lookup(&HOLDINGS, &{ block.subscriber }).filter(|it| it.address == key.address);
    if holding.is_some_and(|holding| !compare_and_swap(&holding.busy, 0, 1)) {
        return false;
    }
    let closed = close(block, even_in_use);
    if let Some(holding) = holding {
        if closed {
            unlist(holding, key.first_port);
        }
        compare_and_swap(&holding.busy, 1, 0);
    }
    if closed {
        // Before the block is free, so that its next holder is reported after.
        report(nat, key, block, false);
    }
    closed && BLOCKS.remove(key).is_ok()
}

/// Lets no further mapping [`enter`].
#[inline(always)]
fn close(block: &Block, even_in_use: bool) -> bool {
    if even_in_use {
        block.uses.set(Block::CLOSED);
        return true;
    }
    let uses = block.uses.get();
    uses <= 0 && compare_and_swap(&block.uses, uses, Block::CLOSED)
}

/// The last block takes its place.
#[inline(always)]
fn unlist(holding: &Holding, first_port: u16) {
    let (held, ports) = (holding.blocks.get() as usize, &holding.first_ports);
    // Over all places, since Linux 6.1's verifier loses track of a bound that is not constant.
    let found = ports.iter().position(|port| port.get() == first_port);
    if let Some(place) = found.filter(|&place| place < held) {
        let last = ports[held.wrapping_sub(1) % MAX_BLOCKS_PER_SUBSCRIBER].get();
        ports[kernel::opaque(place as u64) as usize % MAX_BLOCKS_PER_SUBSCRIBER].set(last);
        holding.blocks.set(held as u32 - 1);
    }
}

#[inline(always)]
fn report(nat: &Nat, key: &BlockKey, block: &Block, begins: bool) {
    let Some(mut entry) = EVENTS.reserve::<BlockEvent>(0) else {
        return nat.count_atomically(Counter::BlockEventsLost);
    };
    let (identity, subscriber, fixed) = (block.identity, block.subscriber, block.fixed as u16);
    entry.write(BlockEvent {
        time: kernel::boot_time(),
        identity,
        key: *key,
        subscriber,
        begins: begins.into(),
        fixed,
    });
    entry.submit(0);
}
