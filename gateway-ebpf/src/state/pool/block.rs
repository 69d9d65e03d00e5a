//! Hands blocks of ports out, takes them back, and reports both.

use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, RingBuf};
use gateway_common::counters::Counter;
use gateway_common::endpoint::{Address, Endpoint};
use gateway_common::pool::{Block, BlockEvent, BlockKey, Division, Holding, MAX_BLOCKS_PER_SUBSCRIBER};
use gateway_common::settings::Features;
use gateway_common::{Shared, Tick};

use super::holding::{HOLDINGS, POOL_GRACE, address_at, preference};
use crate::base::context::Context;
use crate::base::kernel::{atomic_add, boot_time, compare_and_swap, fetch_add, is_on, only, opaque, repeat};
use crate::base::table::{Insert, Table};
use crate::state::pool_addresses::{self, in_blocks};
use crate::state::{stand_in, uplink};

/// How long after a search has failed the next may begin.
const REST: Tick = 4;
/// The most rounds that the kernel gives a loop. It is more than `blocks` can hold.
const LONGEST_SEARCH: u32 = 1 << 23;

hash_table!(pub BLOCKS in blocks: BlockKey => Block, "blocks");

/// The ring is pinned, so it keeps up to 18,000 events while the daemon is down.
#[map(name = "block_events")]
static EVENTS: RingBuf = RingBuf::pinned(1 << 20, 0);

/// No search of the whole pool starts before this time, so that dropped packets cost little.
#[map(name = "next_block_search")]
static NEXT_SEARCH: Array<Shared<Tick>> = Array::with_max_entries(1, 0);

global_fn!(
    /// The address for a new subscriber, which has a free block; unspecified if none has.
    pub fn first_address(cx: &Context, subscriber: Address) -> Address {
        let (Some(division), Some(next)) = (pool_addresses::division(), only(&NEXT_SEARCH)) else {
            return Address::UNSPECIFIED;
        };
        let (addresses, start) = (division.addresses.max(1), preference(&subscriber));
        if division.block_len == 0 {
            return address_at(cx, start % addresses);
        } else if let Some((place, _)) = division.fixed_block(subscriber) {
            return address_at(cx, place);
        } else if cx.now < next.get() {
            return Address::UNSPECIFIED;
        }
        // One loop covers the blocks of all addresses, because each nested loop would take a stack frame.
        let mut found = Address::UNSPECIFIED;
        repeat(
            addresses.saturating_mul(division.on_demand_per_address()).min(LONGEST_SEARCH),
            #[inline(always)]
            |step| {
                let (addresses, each) = (division.addresses.max(1), division.on_demand_per_address().max(1));
                let number = division.fixed_per_address + (start / addresses + step) % each;
                found = address_at(cx, (start + step / each) % addresses);
                let taken = BLOCKS.get(&division.block(found, number)).is_some();
                if taken {
                    found = Address::UNSPECIFIED;
                }
                taken
            },
        );
        if found == Address::UNSPECIFIED {
            next.set(cx.after(REST));
        }
        found
    }
);

#[inline(always)]
pub fn has_room(address: Address) -> bool {
    free_number(address, 0) != 0
}

global_fn!(
    /// One more than the number of a free block on demand, the first from `start` on; zero if there is none.
    fn free_number(address: Address, start: u32) -> u32 {
        let (Some(division), mut found) = (in_blocks(), 0) else { return 0 };
        repeat(
            division.on_demand_per_address(),
            #[inline(always)]
            |step| {
                let number = division.fixed_per_address
                    + start.wrapping_add(step) % division.on_demand_per_address().max(1);
                let taken = BLOCKS.get(&division.block(address, number)).is_some();
                found = if taken { 0 } else { number + 1 };
                taken
            },
        );
        found
    }
);

/// Gives the subscriber one more block, if its quota and its address allow.
#[inline(always)]
pub fn add_any(cx: &Context, subscriber: Address, holding: &Holding) {
    let Some(division) = in_blocks() else { return };
    if holding.blocks.get() >= division.blocks_per_subscriber || cx.now < holding.search_at.get() {
        return;
    }
    let fixed = division.fixed_block(subscriber).map(|(_, number)| number);
    let number =
        match fixed.filter(|&number| BLOCKS.get(&division.block(holding.address, number)).is_none()) {
            None => free_number(holding.address, preference(&subscriber) / division.addresses.max(1))
                .checked_sub(1),
            own => own,
        };
    match number {
        Some(number) => _ = add(cx, subscriber, holding, number),
        None => holding.search_at.set(cx.after(REST)),
    }
}

global_fn!(
    /// Whether the subscriber has this block of its address, now or already.
    pub fn add(cx: &Context, subscriber: Address, holding: &Holding, number: u32) -> bool {
        let Some(division) = in_blocks() else { return false };
        let key = division.block(holding.address, number);
        if let Some(block) = BLOCKS.get(&key) {
            return block.subscriber == subscriber;
        }
        let fixed = division.fixed_block(subscriber).is_some_and(|(_, own)| own == number);
        if (number < division.fixed_per_address && !fixed) || !compare_and_swap(&holding.busy, 0, 1) {
            return false;
        }
        let mut block =
            Block { subscriber, kept_until: cx.after(POOL_GRACE), fixed: fixed.into(), ..Block::default() };
        if let Some(identity) = stand_in::identity(&subscriber) {
            block.identity = *identity;
        }
        let held = holding.blocks.get();
        let done = held < division.blocks_per_subscriber && BLOCKS.insert(&key, &block) == Insert::Done;
        if done {
            holding.first_ports[held as usize % MAX_BLOCKS_PER_SUBSCRIBER].set(key.first_port);
            holding.blocks.set(held + 1);
            report(cx, &key, &block, true);
        }
        compare_and_swap(&holding.busy, 1, 0);
        done
    }
);

/// How the ports of this external address are divided; `None` unless they come in blocks.
#[inline(always)]
pub fn division_of(cx: &Context, address: Address) -> Option<&'static Division> {
    in_blocks().filter(|_| uplink::is_usual(cx, address))
}

/// The block that `external` is in, if it is that of the host's subscriber.
#[inline(always)]
pub fn own(host: &Address, external: &Endpoint) -> Option<&'static Block> {
    BLOCKS
        .get(&in_blocks()?.block_of(external)?)
        .filter(|block| block.subscriber == stand_in::subscriber(host))
}

/// Counts a mapping that is about to be made. False if its block has been taken back since the port was
/// chosen: the log would name another holder.
#[inline(always)]
pub fn enter(cx: &Context, host: &Address, external: &Endpoint) -> bool {
    division_of(cx, external.address).is_none() || add_use(*host, external)
}

global_fn!(
    fn add_use(host: Address, external: &Endpoint) -> bool {
        // The gateway's own flows have no blocks.
        if host == external.address || in_blocks().and_then(|it| it.block_of(external)).is_none() {
            return true;
        }
        own(&host, external).is_some_and(|block| fetch_add(&block.uses, 1) > Block::CLOSED / 2)
    }
);

/// Notes that a mapping has gone.
#[inline(always)]
pub fn leave(host: &Address, external: &Endpoint) {
    if is_on(Features::POOL) {
        drop_use(*host, external);
    }
}

global_fn!(
    fn drop_use(host: Address, external: &Endpoint) {
        if let Some(block) = own(&host, external) {
            atomic_add(&block.uses, -1);
        }
    }
);

/// Takes the block back, unless a mapping enters it first.
#[inline(always)]
pub fn remove_if_spent(cx: &Context, key: &BlockKey, block: &Block) -> bool {
    block.is_spent(cx.now) && take_back(cx, key, block, false)
}

/// Takes the block back from under its mappings, which the daemon then ends.
#[inline(always)]
pub fn evict(cx: &Context, key: &BlockKey, block: &Block) -> bool {
    take_back(cx, key, block, true)
}

global_fn!(
    fn take_back(cx: &Context, key: &BlockKey, block: &Block, even_in_use: bool) -> bool {
        let key = &{ *key };
        let holding = HOLDINGS.get(&{ block.subscriber }).filter(|it| it.address == key.address);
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
            // The report comes before the block is free, so that its next holder is reported later.
            report(cx, key, block, false);
        }
        closed && BLOCKS.remove(key)
    }
);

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

/// Removes a block from the holding's list, and moves the last one into its place.
#[inline(always)]
fn unlist(holding: &Holding, first_port: u16) {
    let (held, ports) = (holding.blocks.get() as usize, &holding.first_ports);
    // The search covers all places, since Linux 6.1's verifier loses track of a bound that is not constant.
    let found = ports.iter().position(|port| port.get() == first_port);
    if let Some(place) = found.filter(|&place| place < held) {
        let last = ports[held.wrapping_sub(1) % MAX_BLOCKS_PER_SUBSCRIBER].get();
        ports[opaque(place as u64) as usize % MAX_BLOCKS_PER_SUBSCRIBER].set(last);
        holding.blocks.set(held as u32 - 1);
    }
}

#[inline(always)]
fn report(cx: &Context, key: &BlockKey, block: &Block, begins: bool) {
    let Some(mut entry) = EVENTS.reserve::<BlockEvent>(0) else {
        return cx.count_atomically(Counter::BlockEventsLost);
    };
    let (identity, subscriber, fixed) = (block.identity, block.subscriber, block.fixed as u16);
    entry.write(BlockEvent {
        time: boot_time(),
        identity,
        key: *key,
        subscriber,
        begins: begins.into(),
        fixed,
    });
    entry.submit(0);
}
