//! Counts mappings: in the totals, for their subscriber, and for their external address.

use gateway_common::account::{AccountKey, RECENT_PORTS, SessionTable, protocol_index};
use gateway_common::endpoint::{Address, Endpoint, Port};
use gateway_common::mapping::{CHARGED, COUNTED, IN_RANGE};

use super::account::{self, ACCOUNTS, ports_of};
use super::uplink::Uplink;
use crate::base::context::Context;
use crate::base::kernel::{atomic_add, opaque};
use crate::base::table::Table;

/// The flags that say which counts a mapping is in.
pub const COUNTS: u32 = COUNTED | CHARGED | IN_RANGE;

/// The counts that a mapping of this port belongs in.
#[inline(always)]
pub fn due(cx: &Context, external: &Endpoint) -> u32 {
    if Uplink::with(cx, external.address).ports().contains(external.port.number()) {
        COUNTS
    } else {
        COUNTS & !IN_RANGE
    }
}

global_fn!(
    /// Adds a mapping to these `counts`, and returns those that had room for it.
    pub fn add(host: Address, external: &Endpoint, counts: u32) -> u32 {
        let mut added = 0;
        if let Some(totals) = account::totals(SessionTable::Nat).filter(|_| counts & COUNTED != 0) {
            atomic_add(&totals.mappings, 1);
            added |= COUNTED;
        }
        if counts & CHARGED != 0 && add_to(&account::key_of(&host), external) {
            added |= CHARGED;
        }
        if counts & IN_RANGE != 0 && add_to(&AccountKey::external(external.address), external) {
            added |= IN_RANGE;
        }
        added
    }
);

#[inline(always)]
fn add_to(key: &AccountKey, external: &Endpoint) -> bool {
    let Some(account) = account::enter(key) else { return false };
    let Some(ports) = ports_of(account, external.protocol) else { return false };
    atomic_add(ports, 1);
    let place = account.next_recent.get();
    account.next_recent.set(place.wrapping_add(1));
    if let Some(recent) = account.recent_ports.get(opaque(protocol_index(external.protocol) as u64) as usize)
    {
        recent[place as usize % RECENT_PORTS].set(external.port);
    }
    true
}

global_fn!(
    /// Takes a mapping out of these `counts`.
    pub fn subtract(host: Address, external: &Endpoint, counts: u32) {
        if let Some(totals) = account::totals(SessionTable::Nat).filter(|_| counts & COUNTED != 0) {
            atomic_add(&totals.mappings, -1);
        }
        if counts & CHARGED != 0 {
            account::leave(&account::key_of(&host), |it| ports_of(it, external.protocol));
        }
        if counts & IN_RANGE != 0 {
            account::leave(&AccountKey::external(external.address), |it| ports_of(it, external.protocol));
        }
    }
);

/// One of the ports that the host's subscriber took last; [`Port::ANY`] if that place has none.
#[inline(always)]
pub fn recent(host: &Address, protocol: u8, place: u32) -> Port {
    let account = ACCOUNTS.get(&account::key_of(host));
    let recent = account.and_then(|it| it.recent_ports.get(opaque(protocol_index(protocol) as u64) as usize));
    recent.map_or(Port::ANY, |ports| ports[place as usize % RECENT_PORTS].get())
}
