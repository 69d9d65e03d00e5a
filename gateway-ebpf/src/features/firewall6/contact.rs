//! Whom a host's own packets invite, under `nat.filtering` (REC-11, REC-17, REC-33).

use gateway_common::endpoint::Port;
use gateway_common::firewall6::{Tuple, timeout};
use gateway_common::ipv6::{Address6, ICMPV6};
use gateway_common::session::State;
use gateway_common::settings::Filtering;
use gateway_common::{Shared, Tick};

use super::terms::Terms;
use crate::base::context::Context;
use crate::base::kernel::compare_and_swap;
use crate::base::table::Table;

hash_table!(
    /// The key is the part of a tuple that the filtering looks at. The value is the expiry.
    pub CONTACTS in contacts: Tuple => Shared<Tick>, "contacts6"
);

#[inline(always)]
fn invites_others(cx: &Context, tuple: &Tuple) -> bool {
    cx.settings.filtering != Filtering::ADDRESS_AND_PORT_DEPENDENT && tuple.protocol != ICMPV6
}

#[inline(always)]
fn key(cx: &Context, tuple: &Tuple) -> Tuple {
    key_for(tuple, cx.settings.filtering == Filtering::ENDPOINT_INDEPENDENT)
}

#[inline(always)]
fn key_for(tuple: &Tuple, invites_anyone: bool) -> Tuple {
    let mut key = Tuple { remote_port: Port::ANY, ..*tuple };
    if invites_anyone {
        key.remote = Address6::UNSPECIFIED;
    }
    key
}

/// Notes that the host has sent, in a session in this state. Its further packets are not noted for `slack`, so that
/// is added.
#[inline(always)]
pub fn note(cx: &Context, tuple: &Tuple, state: State, slack: Tick) {
    if invites_others(cx, tuple) {
        // An established connection's timeout is never used here, because its end would not shorten the contact.
        let state = if state.is_established() { State::default() } else { state };
        let until = cx.after(timeout(cx.settings, tuple, state).saturating_add(slack));
        extend(tuple, cx.settings.filtering == Filtering::ENDPOINT_INDEPENDENT, until);
    }
}

global_fn!(
    fn extend(tuple: &Tuple, invites_anyone: bool, until: Tick) {
        let key = key_for(tuple, invites_anyone);
        match CONTACTS.get(&key) {
            Some(expiry) => expiry.raise(until),
            // Without room, the flow admits its own remote port alone.
            None => _ = CONTACTS.insert(&key, &Shared::new(until)),
        }
    }
);

global_fn!(
    /// Brings the invitation forward from `before` to `until`, if this session's packets were the last to extend it.
    pub fn shorten(cx: &Context, tuple: &Tuple, before: Tick, until: Tick) {
        if let Some(expiry) = CONTACTS.get(&key(cx, tuple)) {
            compare_and_swap(expiry, before, until);
        }
    }
);

global_fn!(
    /// If the host has invited this inbound flow, lets its session last as long as the invitation.
    pub fn admit(cx: &Context, tuple: &Tuple, terms: &mut Terms) -> bool {
        terms.received_until = CONTACTS.get(&key(cx, tuple)).map_or(0, Shared::get);
        invites_others(cx, tuple) && cx.now < terms.received_until
    }
);

#[inline(always)]
pub fn remove_if_over(cx: &Context, key: &Tuple, expiry: &Shared<Tick>) -> bool {
    expiry.get() <= cx.now && CONTACTS.remove(key)
}
