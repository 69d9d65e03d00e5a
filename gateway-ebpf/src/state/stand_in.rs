//! Draws, finds and removes [stand-in addresses](gateway_common::stand_in).

use gateway_common::counters::DropReason;
use gateway_common::endpoint::Address;
use gateway_common::settings::Features;
use gateway_common::stand_in::{Identity, StandIn};
use gateway_common::{Shared, Tick};

use crate::base::context::Context;
use crate::base::kernel::{atomic_add, is_on, random};
use crate::base::table::{Insert, Table};

/// How long an address lasts before a mapping keeps it: some seconds.
const GRACE: Tick = 32;
/// A million addresses fill 3% of the range, so this many draws fail once in a million.
const DRAWS: u32 = 4;

hash_table!(pub IDENTITIES in identities: Identity => Address, "identities");
hash_table!(pub STAND_INS in stand_ins: Address => StandIn, "stand_ins");

/// Whether hosts have stand-ins here, and this is one.
#[inline(always)]
pub fn is_one(address: Address) -> bool {
    is_on(Features::STAND_INS) && address.is_stand_in()
}

#[inline(always)]
pub fn of(identity: &Identity) -> Option<Address> {
    IDENTITIES.get(identity).copied()
}

#[inline(always)]
pub fn identity(address: &Address) -> Option<&'static Identity> {
    STAND_INS.get(address).map(|entry| &entry.identity)
}

/// A host's entry, if it has a stand-in. [`is_one`] would be wrong here, because entries outlast a configuration that
/// had stand-ins.
#[inline(always)]
fn entry_of(host: &Address) -> Option<&'static StandIn> {
    if host.is_stand_in() { STAND_INS.get(host) } else { None }
}

/// The address under which this host's quotas are counted.
#[inline(always)]
pub fn subscriber(host: &Address) -> Address {
    if host.is_stand_in() { subscriber_behind(*host) } else { *host }
}

global_fn!(
    fn subscriber_behind(host: Address) -> Address {
        entry_of(&host).map_or(host, |entry| entry.subscriber)
    }
);

/// Counts a session or a mapping of the host that has come or gone, if the host has a stand-in.
#[inline(always)]
pub fn count_use(host: &Address, change: i32) {
    if let Some(entry) = entry_of(host) {
        atomic_add(&entry.uses, change);
    }
}

global_fn!(
    /// Sets `address` to the host's stand-in, which it draws if there is none.
    pub fn ensure(cx: &Context, host: &Identity, address: &mut Address) -> Result<(), DropReason> {
        let host = &{ *host };
        if keep(cx, host, address).is_some() {
            return Ok(());
        }
        let subscriber = host.subscriber();
        if keep(cx, &subscriber, address).is_none() {
            draw(cx, &subscriber, Address::UNSPECIFIED);
        }
        let owner = keep(cx, &subscriber, address).ok_or(DropReason::HostsFull)?;
        if i64::from(owner.uses.get()) >= cx.settings.hosts_per_subscriber.into() {
            return Err(DropReason::HostQuota);
        }
        if draw(cx, host, *address) {
            atomic_add(&owner.uses, 1);
        }
        keep(cx, host, address).map(drop).ok_or(DropReason::HostsFull)
    }
);

#[inline(always)]
fn keep(cx: &Context, identity: &Identity, address: &mut Address) -> Option<&'static StandIn> {
    let found = IDENTITIES.get(identity)?;
    let entry = STAND_INS.get(found)?;
    entry.kept_until.raise(cx.after(GRACE));
    *address = *found;
    Some(entry)
}

/// Fails if there is no room, or if another CPU was first.
#[inline(never)]
fn draw(cx: &Context, identity: &Identity, subscriber: Address) -> bool {
    let kept_until = Shared::new(cx.after(GRACE));
    let entry = StandIn { identity: *identity, subscriber, kept_until, ..StandIn::default() };
    for _ in 0..DRAWS {
        let address = Address::stand_in(random());
        if STAND_INS.insert(&address, &entry) == Insert::Done {
            let done = IDENTITIES.insert(identity, &address) == Insert::Done;
            if !done {
                STAND_INS.remove(&address);
            }
            return done;
        }
    }
    false
}

#[inline(always)]
pub fn remove_if_spent(cx: &Context, address: &Address, entry: &StandIn) -> bool {
    if !entry.is_spent(cx.now) {
        return false;
    }
    let subscriber = entry.subscriber;
    if of(&entry.identity) == Some(*address) {
        IDENTITIES.remove(&entry.identity);
    }
    let removed = STAND_INS.remove(address);
    if removed && let Some(owner) = STAND_INS.get(&subscriber) {
        atomic_add(&owner.uses, -1);
    }
    removed
}
