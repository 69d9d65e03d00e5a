//! Whom a host's own packets invite, under `nat.filtering` (REC-11, REC-17, REC-33).

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use gateway_common::endpoint::Port;
use gateway_common::firewall6::{Session, Tuple, timeout};
use gateway_common::ipv6::{Address6, ICMPV6};
use gateway_common::settings::Filtering;
use gateway_common::{Shared, Tick};

use crate::alone::alone;
use crate::kernel::lookup;
use crate::maps::{Nat, table};

/// By what the filtering looks at of a tuple. The value is the expiry.
#[map(name = "contacts6")]
pub static CONTACTS: HashMap<Tuple, Shared<Tick>> = table();

#[inline(always)]
fn invites_others(nat: &Nat, tuple: &Tuple) -> bool {
    nat.settings.filtering != Filtering::ADDRESS_AND_PORT_DEPENDENT && tuple.protocol != ICMPV6
}

#[inline(always)]
fn key(nat: &Nat, tuple: &Tuple) -> Tuple {
    let mut key = Tuple { remote_port: Port::ANY, ..*tuple };
    if nat.settings.filtering == Filtering::ENDPOINT_INDEPENDENT {
        key.remote = Address6::UNSPECIFIED;
    }
    key
}

/// The host is sending. It will not be heard of again for `slack`.
#[inline(always)]
pub fn note(nat: &Nat, tuple: &Tuple, slack: Tick) {
    if !invites_others(nat, tuple) {
        return;
    }
    // Never the timeout of an established connection, whose end would not shorten it.
    let until = nat.after(timeout(nat.settings, tuple.protocol, false).saturating_add(slack));
    let key = key(nat, tuple);
    match lookup(&CONTACTS, &key) {
        Some(expiry) => expiry.raise(until),
        // Without room, the flow admits its own remote port alone.
        None => _ = CONTACTS.insert(&key, &Shared::new(until), BPF_NOEXIST.into()),
    }
}

alone!(
    /// If the host has invited this inbound flow, lets `new` last as long as the invitation.
    pub fn admit(nat, tuple: &Tuple, new: &Session) -> bool = find_contact
);

#[inline(always)]
fn find_contact(nat: &Nat, tuple: &Tuple, new: &Session) -> bool {
    new.received_until.set(lookup(&CONTACTS, &key(nat, tuple)).map_or(0, Shared::get));
    invites_others(nat, tuple) && nat.now < new.received_until.get()
}

#[inline(always)]
pub fn remove_if_over(nat: &Nat, key: &Tuple, expiry: &Shared<Tick>) -> bool {
    expiry.get() <= nat.now && CONTACTS.remove(key).is_ok()
}
