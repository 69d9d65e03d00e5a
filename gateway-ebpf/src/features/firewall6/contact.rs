//! Whom a host's own packets invite, under `nat.filtering` (REC-11, REC-17, REC-33).

use aya_ebpf::bindings::BPF_NOEXIST;
use aya_ebpf::macros::map;
use aya_ebpf::maps::HashMap;
use gateway_common::endpoint::Port;
use gateway_common::firewall6::{Session, Tuple, timeout};
use gateway_common::ipv6::{Address6, ICMPV6};
use gateway_common::settings::Filtering;
use gateway_common::{Shared, Tick};

use crate::base::context::Context;
use crate::base::kernel::{lookup, table};

/// The key is the part of a tuple that the filtering looks at. The value is the expiry.
#[map(name = "contacts6")]
pub static CONTACTS: HashMap<Tuple, Shared<Tick>> = table();

#[inline(always)]
fn invites_others(cx: &Context, tuple: &Tuple) -> bool {
    cx.settings.filtering != Filtering::ADDRESS_AND_PORT_DEPENDENT && tuple.protocol != ICMPV6
}

#[inline(always)]
fn key(cx: &Context, tuple: &Tuple) -> Tuple {
    let mut key = Tuple { remote_port: Port::ANY, ..*tuple };
    if cx.settings.filtering == Filtering::ENDPOINT_INDEPENDENT {
        key.remote = Address6::UNSPECIFIED;
    }
    key
}

/// Notes that the host has sent. Its further packets are not noted for `slack`, so that is added.
#[inline(always)]
pub fn note(cx: &Context, tuple: &Tuple, slack: Tick) {
    if !invites_others(cx, tuple) {
        return;
    }
    // An established connection's timeout is never used here, because its end would not shorten the contact.
    let until = cx.after(timeout(cx.settings, tuple.protocol, false).saturating_add(slack));
    let key = key(cx, tuple);
    match lookup(&CONTACTS, &key) {
        Some(expiry) => expiry.raise(until),
        // Without room, the flow admits its own remote port alone.
        None => _ = CONTACTS.insert(&key, &Shared::new(until), BPF_NOEXIST.into()),
    }
}

global_fn!(
    /// If the host has invited this inbound flow, lets `new` last as long as the invitation.
    pub fn admit(cx: &Context, tuple: &Tuple, new: &Session) -> bool {
        new.received_until.set(lookup(&CONTACTS, &key(cx, tuple)).map_or(0, Shared::get));
        invites_others(cx, tuple) && cx.now < new.received_until.get()
    }
);

#[inline(always)]
pub fn remove_if_over(cx: &Context, key: &Tuple, expiry: &Shared<Tick>) -> bool {
    expiry.get() <= cx.now && CONTACTS.remove(key).is_ok()
}
