//! Draws, finds and removes [stand-in addresses](gateway_common::stand_in).

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use gateway_common::counters::DropReason;
use gateway_common::endpoint::Address;
use gateway_common::settings::Features;
use gateway_common::stand_in::{Identity, StandIn};
use gateway_common::{Shared, Tick};

use crate::base::context::Context;
use crate::base::kernel::{atomic_add, is_on, lookup, random, table};

/// How long an address lasts before a mapping keeps it: some seconds.
const GRACE: Tick = 32;
/// A million addresses fill 3% of the range, so this many draws fail once in a million.
const DRAWS: u32 = 4;

#[map(name = "identities")]
static IDENTITIES: HashMap<Identity, Address> = table();

#[map(name = "stand_ins")]
pub static STAND_INS: HashMap<Address, StandIn> = table();

/// Whether hosts have stand-ins here, and this is one.
#[inline(always)]
pub fn is_one(address: Address) -> bool {
    is_on(Features::STAND_INS) && address.is_stand_in()
}

#[inline(always)]
pub fn of(identity: &Identity) -> Option<Address> {
    lookup(&IDENTITIES, identity).copied()
}

#[inline(always)]
pub fn identity(address: &Address) -> Option<&'static Identity> {
    lookup(&STAND_INS, address).map(|entry| &entry.identity)
}

/// The address under which this host's quotas are counted. Its own count of uses changes by `change`.
#[inline(always)]
pub fn subscriber(host: &Address, change: i32) -> &Address {
    // `is_one` would be wrong here, because entries outlast a configuration that had stand-ins.
    let Some(entry) = host.is_stand_in().then(|| lookup(&STAND_INS, host)).flatten() else { return host };
    if change != 0 {
        atomic_add(&entry.uses, change);
    }
    &entry.subscriber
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
    let found = lookup(&IDENTITIES, identity)?;
    let entry = lookup(&STAND_INS, found)?;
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
        if STAND_INS.insert(&address, &entry, BPF_NOEXIST.into()).is_ok() {
            let done = IDENTITIES.insert(identity, &address, BPF_NOEXIST.into()).is_ok();
            if !done {
                let _ = STAND_INS.remove(&address);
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
        let _ = IDENTITIES.remove(&entry.identity);
    }
    let removed = STAND_INS.remove(address).is_ok();
    if removed && let Some(owner) = lookup(&STAND_INS, &subscriber) {
        atomic_add(&owner.uses, -1);
    }
    removed
}
