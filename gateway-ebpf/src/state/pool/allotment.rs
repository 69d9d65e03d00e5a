//! Gives each subscriber one address of the pool, and ports inside its blocks.

use gateway_common::account::AccountKey;
use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Address, Endpoint, has_ports};
use gateway_common::pool::{Division, Holding, MAX_BLOCKS_PER_SUBSCRIBER};
use gateway_common::settings::Features;

use super::block;
use super::holding::{self, HOLDINGS, POOL_GRACE, address_at};
use crate::base::context::Context;
use crate::base::kernel::is_on;
use crate::base::table::Table;
use crate::state::account::{self, ACCOUNTS, ports_in};
use crate::state::pool_addresses::in_blocks;
use crate::state::{stand_in, uplink};

/// If the address of `external` stands for the pool, sets it to that of the host's subscriber, and sees to room in its
/// blocks.
#[inline(always)]
pub fn allot(cx: &Context, host: Address, external: &mut Endpoint) -> Result<(), DropReason> {
    if !is_on(Features::POOL) || !uplink::is_usual(cx, external.address) {
        return Ok(());
    } else if uplink::is_external(cx, host) {
        // The gateway's own packets keep their address.
        external.address = host;
        return Ok(());
    }
    prepare(cx, host, external)
}

global_fn!(
    fn prepare(cx: &Context, host: Address, external: &mut Endpoint) -> Result<(), DropReason> {
        let subscriber = stand_in::subscriber(&host);
        if holding::of(cx, &subscriber).is_none() {
            holding::begin(cx, subscriber, block::first_address(cx, subscriber));
        }
        let holding = holding::of(cx, &subscriber).ok_or(DropReason::PoolExhausted)?;
        holding.kept_until.raise(cx.after(POOL_GRACE));
        external.address = holding.address;
        let Some(division) = in_blocks().filter(|_| has_ports(external.protocol)) else { return Ok(()) };
        // Random draws find a port quickly while a sixteenth is free.
        let ports = holding.blocks.get().wrapping_mul(division.block_len);
        let held = ports_in(ACCOUNTS.get(&AccountKey::subscriber(subscriber)), external.protocol);
        if held >= ports - ports / 16 && (ports == 0 || held < cx.settings.ports_per_subscriber) {
            block::add_any(cx, subscriber, holding);
        }
        // Another CPU has been giving this subscriber its first block, or has given the same block to another.
        if holding.blocks.get() == 0 {
            holding::wait_until_idle(holding);
            if holding.blocks.get() == 0 {
                block::add_any(cx, subscriber, holding);
            }
        }
        if holding.blocks.get() != 0 {
            return Ok(());
        }
        // The subscriber's address has no free block. If it holds nothing there, its next packet may find another.
        if cx.now < holding.search_at.get() && !account::has_any(&subscriber) {
            HOLDINGS.remove(&subscriber);
        }
        Err(DropReason::PoolExhausted)
    }
);

global_fn!(
    /// The address that the host's subscriber has, or else would get; unspecified if there is no room.
    pub fn foresee(cx: &Context, host: Address, suggested: Address) -> Address {
        let subscriber = stand_in::subscriber(&host);
        if let Some(holding) = holding::of(cx, &subscriber) {
            return holding.address;
        }
        let may_choose = |it: &Division| it.fixed_block(subscriber).is_none() && block::has_room(suggested);
        let granted = uplink::is_usual(cx, suggested) && in_blocks().is_none_or(may_choose);
        if granted { suggested } else { block::first_address(cx, subscriber) }
    }
);

global_fn!(
    /// Whether an explicit mapping may have this endpoint. It takes the block if that is free, and the
    /// address if the subscriber has none.
    pub fn grant(cx: &Context, host: Address, external: &Endpoint) -> bool {
        let subscriber = stand_in::subscriber(&host);
        let fixed = in_blocks().and_then(|division| division.fixed_block(subscriber));
        holding::begin(cx, subscriber, fixed.map_or(external.address, |(place, _)| address_at(cx, place)));
        let Some(holding) = holding::of(cx, &subscriber).filter(|it| it.address == external.address) else {
            return false;
        };
        holding.kept_until.raise(cx.after(POOL_GRACE));
        // The fixed block comes first, so that suggestions cannot use up the quota without it.
        if let Some((_, own)) = fixed {
            block::add(cx, subscriber, holding, own);
        }
        // A port outside `wan.ports` is in no block. The table asks for one only for a static forward.
        let number = in_blocks().and_then(|division| division.number_of(external.port.number()));
        number.is_none_or(|number| block::add(cx, subscriber, holding, number))
    }
);

global_fn!(
    /// A port of the host's blocks, or zero. Consecutive draws give every port in turn.
    pub fn port(cx: &Context, host: Address, draw: u32) -> u32 {
        let pick = |(division, holding): (&Division, &Holding)| {
            let place = (draw / division.block_len.max(1)).checked_rem(holding.blocks.get())?;
            let first = holding.first_ports[place as usize % MAX_BLOCKS_PER_SUBSCRIBER].get();
            division.ports_from(first).nth(draw.checked_rem(division.block_len)?).map(u32::from)
        };
        in_blocks().zip(holding::of(cx, &stand_in::subscriber(&host))).and_then(pick).unwrap_or(0)
    }
);
