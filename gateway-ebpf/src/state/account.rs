//! Counts what each subscriber holds, so that one host cannot use up the sessions or the ports (RFC 6888 REQ-4).
//!
//! A session or a mapping says in its own bits which counts it is in. So each gives back just what it took, even
//! if it found no room for an account, or is older than the accounts.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use gateway_common::Shared;
use gateway_common::account::{Account, AccountKey, Lane, SessionTable, Totals, count, protocol_index};
use gateway_common::endpoint::Address;
use gateway_common::session::State;

use super::stand_in;
use crate::base::kernel::{atomic_add, compare_and_swap, element, fetch_add, opaque, zeroed};
use crate::base::table::Table;

hash_table!(pub ACCOUNTS in accounts: AccountKey => Account, "accounts");

/// By [`SessionTable`].
#[map(name = "totals")]
static TOTALS: Array<Totals> = Array::pinned(2, 0);

#[inline(always)]
pub fn totals(table: SessionTable) -> Option<&'static Totals> {
    element(&TOTALS, table as u32)
}

/// The key of the account in which a host of the NAT is counted.
#[inline(always)]
pub fn key_of(host: &Address) -> AccountKey {
    AccountKey::subscriber(stand_in::subscriber(host))
}

/// The account, with one more use. `None` if there is no room for it, or if the sweep is removing it just now.
#[inline(always)]
pub fn enter(key: &AccountKey) -> Option<&'static Account> {
    let account = match ACCOUNTS.get(key) {
        Some(account) => account,
        None => {
            ACCOUNTS.insert(key, zeroed());
            ACCOUNTS.get(key)?
        }
    };
    (fetch_add(&account.uses, 1) >= 0).then_some(account)
}

/// Takes one from the count that `pick` chooses, and one use with it.
#[inline(always)]
pub fn leave(key: &AccountKey, pick: impl FnOnce(&Account) -> Option<&Shared<i32>>) {
    if let Some(account) = ACCOUNTS.get(key)
        && let Some(word) = pick(account)
    {
        atomic_add(word, -1);
        atomic_add(&account.uses, -1);
    }
}

#[inline(always)]
pub fn sessions_in(account: &Account, lane: Lane) -> Option<&Shared<i32>> {
    account.sessions.get(opaque(lane.0.into()) as usize)
}

global_fn!(
    /// Counts a session, and returns the bits for its [`State`] that say so.
    pub fn add_session(table: SessionTable, key: &AccountKey, lane: Lane) -> u32 {
        let Some(totals) = totals(table) else { return 0 };
        atomic_add(&totals.sessions, 1);
        if lane.is_for_visitors() {
            atomic_add(&totals.visitors, 1);
        }
        let Some(sessions) = enter(&{ *key }).and_then(|it| sessions_in(it, lane)) else {
            return State::COUNTED;
        };
        atomic_add(sessions, 1);
        State::COUNTED | State::CHARGED
    }
);

global_fn!(
    /// Takes a session out of the budgets, as when it is cut. `state` is the one that it had until then.
    pub fn release_session(table: SessionTable, key: &AccountKey, lane: Lane, state: State) {
        if !state.has(State::COUNTED) || state.has(State::CUT) {
            return;
        }
        if let Some(totals) = totals(table).filter(|_| lane.is_for_visitors()) {
            atomic_add(&totals.visitors, -1);
        }
        if state.has(State::CHARGED) {
            leave(&{ *key }, |account| sessions_in(account, lane));
        }
    }
);

/// Undoes [`add_session`]. `state` is the session's last.
#[inline(always)]
pub fn drop_session(table: SessionTable, key: &AccountKey, lane: Lane, state: State) {
    release_session(table, key, lane, state);
    if let Some(totals) = totals(table).filter(|_| state.has(State::COUNTED)) {
        atomic_add(&totals.sessions, -1);
    }
}

/// Whether the subscriber has a session or a mapping.
#[inline(always)]
pub fn has_any(subscriber: &Address) -> bool {
    ACCOUNTS.get(&AccountKey::subscriber(*subscriber)).is_some_and(|account| account.uses.get() > 0)
}

/// The count of an account's ports of one protocol; zero without an account.
#[inline(always)]
pub fn ports_in(account: Option<&Account>, protocol: u8) -> u32 {
    account.and_then(|account| ports_of(account, protocol)).map_or(0, count)
}

#[inline(always)]
pub fn ports_of(account: &Account, protocol: u8) -> Option<&Shared<i32>> {
    account.ports.get(opaque(protocol_index(protocol) as u64) as usize)
}

/// Removes an account that counts nothing, unless another CPU enters it first.
#[inline(always)]
pub fn remove_if_empty(key: &AccountKey, account: &Account) -> bool {
    compare_and_swap(&account.uses, 0, Account::CLOSED) && ACCOUNTS.remove(key)
}
