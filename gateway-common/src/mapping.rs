//! A mapping as the kernel holds it: who has an external port, until when, and whom it admits.

use zerocopy::{FromBytes, IntoBytes};

use crate::endpoint::{Address, Endpoint, Port};
use crate::prefixes::Span;
use crate::session::Traffic;
use crate::{Shared, Tick};

/// The most filters that one mapping can have.
pub const MAX_FILTERS: usize = 16;

/// The explicit mapping admits remote peers.
pub const ENABLED: u32 = 1;
/// It admits only those that match its [`Filters`].
pub const FILTERED: u32 = 2;
/// The flags that a claim sets. The rest are the programs' own.
pub const TERMS: u32 = ENABLED | FILTERED;

/// The mapping is in the [totals](crate::account::Totals). Those of layout 1 are not, until they are adopted.
pub const COUNTED: u32 = 1 << 2;
/// The mapping is in its subscriber's account.
pub const CHARGED: u32 = 1 << 3;
/// The mapping is in the account of its external address, as its port is one of `wan.ports`.
pub const IN_RANGE: u32 = 1 << 4;
/// No session has belonged to the mapping yet.
pub const UNUSED: u32 = 1 << 5;
/// Just one session has belonged to the mapping, which need last no longer than that one.
pub const SOLE: u32 = 1 << 6;
/// A CPU is removing the entry. Whoever sets this bit gives the mapping's counts back.
pub const GONE: u32 = 1 << 7;
/// No session of the mapping has been confirmed, unless it is a connection that [`Mapping::established`] counts.
pub const TENTATIVE: u32 = 1 << 8;
/// The rest of the flags' word counts the sessions of other endpoints that share the port.
pub const ONE_SHARER: u32 = 1 << 9;

/// The value under an external [`Endpoint`]. One entry serves as an explicit and an implicit mapping.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Mapping {
    pub internal: Endpoint,
    /// Tells this use of the port from earlier ones. Sessions that carry another id are dead, and zero
    /// marks an entry that is being removed.
    pub id: Shared<u32>,
    pub flags: Shared<u32>,
    /// The mapping is explicit before this time.
    pub deadline: Shared<Tick>,
    /// Other hosts cannot have the port before this time (RFC 6887 §15).
    pub held_until: Shared<Tick>,
    /// How long outbound packets keep it, apart from those of established TCP sessions.
    pub idle_until: Shared<Tick>,
    /// How long established TCP sessions keep it. They are counted, so that the port does not stay
    /// taken for hours after the last one closes.
    pub established_until: Shared<Tick>,
    pub established: Shared<u32>,
    /// How long the host's own packets invite others from outside.
    pub solicited_until: Shared<Tick>,
    /// The first remote address that was contacted. Most mappings have no other, and need no [`Contact`].
    /// A range has its [`Self::span`] here.
    pub first_contact: Address,
    pub first_contact_until: Shared<Tick>,
    /// That of its sessions which are gone, in both directions.
    pub past: Traffic,
}

impl Mapping {
    pub fn is_explicit(&self, now: Tick) -> bool {
        now < self.deadline.get()
    }

    /// Whether it maps every port of its protocol, or of all protocols.
    pub fn is_wildcard(&self) -> bool {
        self.internal.port == Port::ANY
    }

    /// Whether it is a forward of consecutive ports. Its sessions claim no port of their own, like a wildcard's.
    pub fn is_range(&self) -> bool {
        self.internal.is_range()
    }

    /// The external ports of a range.
    pub fn span(&self) -> Span {
        Span::from_word(self.first_contact.0)
    }

    /// This explicit mapping's own key, given an external endpoint that it covers.
    #[inline(always)]
    pub fn key(&self, external: &Endpoint) -> Endpoint {
        let port = match self.is_wildcard() {
            true => Port::ANY,
            false if self.is_range() => Port::new(self.span().first),
            false => external.port,
        };
        Endpoint { address: external.address, port, ..self.internal }
    }

    /// Where it sends what comes for `external`.
    #[inline(always)]
    pub fn target(&self, external: &Endpoint) -> Endpoint {
        let mut own = self.internal;
        if self.is_range() {
            let offset = external.port.number().wrapping_sub(self.span().first);
            own.port = Port::new(own.port.number().wrapping_add(offset));
        }
        let keeps_port = self.is_wildcard() && self.deadline.get() != 0;
        Endpoint::new(external.protocol, own.address, if keeps_port { external.port } else { own.port })
    }

    /// How long outbound traffic keeps the mapping.
    pub fn used_until(&self) -> Tick {
        let established = if self.established.get() == 0 { 0 } else { self.established_until.get() };
        self.idle_until.get().max(established)
    }

    pub fn live_until(&self) -> Tick {
        self.deadline.get().max(self.used_until())
    }

    pub fn is_live(&self, now: Tick) -> bool {
        now < self.live_until()
    }

    pub fn has(&self, flag: u32) -> bool {
        self.flags.get() & flag != 0
    }

    pub fn sharers(&self) -> u32 {
        self.flags.get() / ONE_SHARER
    }

    /// Whether a client has asked for the port, and still has it or its hold-down.
    pub fn is_claimed(&self, now: Tick) -> bool {
        self.is_explicit(now) || now < self.held_until.get()
    }

    /// Whether its owner has nothing on it but sessions that may give way.
    pub fn is_tentative(&self, now: Tick) -> bool {
        !self.is_claimed(now) && (!self.is_live(now) || (self.has(TENTATIVE) && self.established.get() == 0))
    }

    /// Whether nothing keeps the entry any more, not even a hold-down or a sharer.
    pub fn is_spent(&self, now: Tick) -> bool {
        !self.is_live(now) && self.held_until.get() <= now && self.sharers() == 0
    }

    /// Whether it only reserves the port of one of the gateway's own sockets.
    pub fn is_local(&self, external: &Endpoint) -> bool {
        self.internal == *external
    }
}

/// The key that says that a mapping has sent to a remote address (RFC 4787 §5). Its value is the expiry.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Contact {
    pub external: Endpoint,
    pub mapping: u32,
    pub remote: Address,
}

/// Remote peers that an explicit mapping admits (RFC 6887 §13.3).
#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Filter {
    pub prefix: Address,
    /// [`Port::ANY`] admits every port.
    pub port: Port,
    pub prefix_len: u16,
}

#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Filters {
    pub len: u32,
    pub entries: [Filter; MAX_FILTERS],
}

impl Filters {
    pub fn admit(&self, address: Address, port: Port) -> bool {
        self.entries.iter().zip(0..self.len).any(|(filter, _)| {
            let difference = u64::from(u32::from_be(address.0 ^ filter.prefix.0));
            (difference << (filter.prefix_len & 63)) >> 32 == 0
                && (filter.port == Port::ANY || filter.port == port)
        })
    }
}

#[cfg(test)]
mod tests {
    use core::net::Ipv4Addr;

    use super::*;

    #[test]
    fn a_filter_matches_by_prefix_and_port() {
        let address = |last| Address::from(Ipv4Addr::new(198, 51, 100, last));
        for (case, prefix_len, port, remote, admitted) in [
            ("everyone", 0, 0, 200, true),
            ("inside the prefix", 25, 0, 127, true),
            ("outside the prefix", 25, 0, 128, false),
            ("the host", 32, 53, 1, true),
            ("its neighbour", 32, 53, 0, false),
            ("another port", 32, 54, 1, false),
        ] {
            let mut filters = Filters { len: 1, ..Filters::default() };
            filters.entries[0] = Filter { prefix: address(1), port: Port::new(port), prefix_len };
            assert_eq!(filters.admit(address(remote), Port::new(53)), admitted, "{case}");
        }
    }
}
