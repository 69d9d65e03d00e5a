//! Mappings of many ports: a range, every port, or every protocol, which is a "DMZ host" (RFC 6887 §11.1).
//!
//! Such a mapping is one entry, that of port 0 or a tagged one. Its sessions belong to it and claim no port of their
//! own, so a port scan cannot use the ports up.

use gateway_common::endpoint::{ANY_PROTOCOL, Endpoint, Port, TCP, UDP};
use gateway_common::mapping::{ENABLED, Mapping};
use gateway_common::prefixes::{Span, Topic};

use super::prefixes;
use crate::base::context::Context;
use crate::base::maps::MAPPINGS;
use crate::base::table::Table;

global_fn!(
    /// The first port of the range that has this endpoint, or zero.
    fn first_port_over(external: &Endpoint) -> u32 {
        Span::from_word(prefixes::of_endpoint(Topic::Range, external)).first.into()
    }
);

/// Whether a range has this port.
#[inline(always)]
pub fn is_in_range(cx: &Context, external: &Endpoint) -> bool {
    cx.settings.ranges.contains(external.port) && first_port_over(external) != 0
}

/// The narrowest such mapping over `external` that is `wanted`.
#[inline(always)]
fn over(external: &Endpoint, wanted: impl Fn(&Mapping) -> bool) -> Option<&'static Mapping> {
    let mut key = Endpoint::new(external.protocol, external.address, Port::ANY);
    if matches!(external.protocol, TCP | UDP) {
        key.port = Port::new(first_port_over(external) as u16);
        if key.port != Port::ANY {
            key.tag = Endpoint::RANGE;
            if let Some(mapping) = MAPPINGS.get(&key).filter(|mapping| wanted(mapping)) {
                return Some(mapping);
            }
            (key.port, key.tag) = (Port::ANY, 0);
        }
        if let Some(mapping) = MAPPINGS.get(&key).filter(|mapping| wanted(mapping)) {
            return Some(mapping);
        }
    }
    key.protocol = ANY_PROTOCOL;
    MAPPINGS.get(&key).filter(|mapping| wanted(mapping))
}

#[inline(always)]
pub fn with_id(external: &Endpoint, id: u32) -> Option<&'static Mapping> {
    over(external, |mapping| mapping.id.get() == id)
}

#[inline(always)]
pub fn in_force(cx: &Context, external: &Endpoint) -> Option<&'static Mapping> {
    over(external, |mapping| mapping.is_explicit(cx.now) && mapping.flags.get() & ENABLED != 0)
}
