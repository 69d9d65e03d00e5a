//! Which remote peers a mapping admits.

use gateway_common::endpoint::{Address, Endpoint};
use gateway_common::mapping::{Contact, ENABLED, FILTERED, Mapping};
use gateway_common::session::FlowKey;
use gateway_common::settings::Filtering;
use gateway_common::{Shared, Tick};

use crate::base::context::Context;
use crate::base::kernel::lookup;
use crate::base::maps::{CONTACTS, FILTERS};
use crate::base::table::Table;

global_fn!(
    /// Whether the mapping, as an explicit one, admits the remote peer of `key`.
    pub fn admits(external: &Endpoint, mapping: &Mapping, key: &FlowKey) -> bool {
        let flags = mapping.flags.get();
        flags & ENABLED != 0
            && (flags & FILTERED == 0
                || lookup(&FILTERS, &mapping.key(external))
                    .is_some_and(|set| set.admit(key.remote_address, key.remote_port)))
    }
);

/// Whether the mapping, as an implicit one, admits a new flow from `remote` (RFC 4787 §5).
#[inline(always)]
pub fn invites(cx: &Context, external: &Endpoint, mapping: &Mapping, remote: Address) -> bool {
    let until = match cx.settings.filtering {
        Filtering::ENDPOINT_INDEPENDENT => mapping.solicited_until.get(),
        Filtering::ADDRESS_DEPENDENT if remote == mapping.first_contact => mapping.first_contact_until.get(),
        Filtering::ADDRESS_DEPENDENT => {
            let contact = Contact { external: *external, mapping: mapping.id.get(), remote };
            CONTACTS.get(&contact).map_or(0, Shared::get)
        }
        _ => 0,
    };
    cx.now < until
}

/// Notes that the host has sent to `remote`. Answers to peers that an explicit mapping let in do not count.
#[inline(always)]
pub fn note_contact(cx: &Context, external: &Endpoint, mapping: &Mapping, remote: Address, until: Tick) {
    mapping.solicited_until.raise(until);
    if remote == mapping.first_contact {
        mapping.first_contact_until.raise(until);
    } else if cx.settings.filtering == Filtering::ADDRESS_DEPENDENT {
        let contact = Contact { external: *external, mapping: mapping.id.get(), remote };
        match CONTACTS.get(&contact) {
            Some(expiry) => expiry.raise(until),
            // If there is no room the flow still works; only that address's other ports are filtered.
            None => _ = CONTACTS.insert(&contact, &Shared::new(until)),
        }
    }
}

#[inline(always)]
pub fn remove_contact_if_over(cx: &Context, key: &Contact, expiry: &Shared<Tick>) -> bool {
    expiry.get() <= cx.now && CONTACTS.remove(key)
}
