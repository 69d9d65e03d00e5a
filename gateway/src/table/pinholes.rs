//! Pinholes in the IPv6 firewall (RFC 6092 §3.4, RFC 6887 §11.1).
//!
//! A pinhole is a mapping whose external endpoint is its internal one. It takes no port from the pool, and
//! no NAT above has to hear of it. The kernel has one entry for an endpoint, which all of its pinholes share.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::time::Instant;

use super::open::bounded;
use super::pending::{Key, Stage};
use super::{Entry, Mapping, MappingId, Owner, Refusal, Shape, Step, Table, Wish};
use crate::net::{Filter, Host};

impl Mapping {
    pub fn is_pinhole(&self) -> bool {
        self.external.is_ipv6()
    }
}

impl Entry<'_> {
    pub fn is_pinhole(&self) -> bool {
        self.external.is_ipv6()
    }
}

impl MappingId {
    /// UPnP's name for a pinhole, which has 16 bits. No two of one host have the same.
    pub fn unique_id(self) -> u16 {
        self.0 as u16
    }
}

impl Table {
    /// The pinhole that UPnP has made for the host under this UniqueID.
    pub fn pinhole(&self, host: Host, unique_id: u16) -> Option<&Mapping> {
        self.upnp_pinholes(host).find(|it| it.id.unique_id() == unique_id)
    }

    fn upnp_pinholes(&self, host: Host) -> impl Iterator<Item = &Mapping> {
        self.of_host(host).filter(|it| it.owner == Owner::Upnp && it.is_pinhole())
    }

    /// Passes over the ids whose UniqueID the host has in use.
    pub(super) fn skip_used_unique_ids(&mut self, host: Host) -> Result<(), Refusal> {
        let used: BTreeSet<_> = self.upnp_pinholes(host).map(|it| it.id.unique_id()).collect();
        let mut round = self.next_id..=self.next_id + u64::from(u16::MAX);
        self.next_id = round.find(|&id| !used.contains(&MappingId(id).unique_id())).ok_or(Refusal::Quota)?;
        Ok(())
    }

    /// The pinholes in force on the entry's endpoint, but for one.
    fn pinholes_beside(&self, entry: &Entry<'_>, except: MappingId, now: Instant) -> Vec<&Mapping> {
        let storing = self.pending.holder(Key::Internal(entry.protocol, entry.internal));
        let storing = storing.and_then(|id| self.pending.mapping_at(id, Stage::StoringMapping));
        let settled = self.index.of_internal(entry.protocol, entry.internal);
        let all = settled.filter(|it| storing.is_none_or(|newer| newer.id != it.id)).chain(storing);
        all.filter(|it| it.id != except && it.is_pinhole() && it.remote.is_none())
            .filter(|it| it.enabled && it.expires.is_none_or(|at| at > now))
            .collect()
    }
}

/// The peers that any of the pinholes admits, and until when it stays so. Without the daemon, the entry
/// thus closes too early for some rather than too late for any.
fn union(pinholes: &[&Mapping]) -> (Vec<Filter>, Option<Instant>) {
    let last_end = |admits: &dyn Fn(&Mapping) -> bool| {
        let ends: Option<Vec<_>> = pinholes.iter().filter(|it| admits(it)).map(|it| it.expires).collect();
        ends?.into_iter().max()
    };
    if pinholes.iter().any(|it| it.filters.is_empty()) {
        return (Vec::new(), last_end(&|it| it.filters.is_empty()));
    }
    let mut filters: Vec<_> = pinholes.iter().flat_map(|it| it.filters.iter().copied()).collect();
    filters.sort_unstable();
    filters.dedup();
    let deadline = filters.iter().filter_map(|filter| last_end(&|it| it.filters.contains(filter))).min();
    (filters, deadline)
}

impl Step<'_> {
    /// If the entry of a pinhole is shared, writes it, with or without that pinhole. False if it is not shared.
    pub(super) fn share_entry(
        &mut self,
        entry: &Entry<'_>,
        pinhole: &Mapping,
        with: bool,
    ) -> Result<bool, Refusal> {
        if !entry.is_pinhole() || entry.remote.is_some() {
            return Ok(false);
        }
        let mut sharing = self.table.pinholes_beside(entry, pinhole.id, self.now);
        if sharing.is_empty() {
            return Ok(false);
        }
        sharing.extend((with && pinhole.enabled).then_some(pinhole));
        // They must fit even once a pinhole that admits everyone has gone.
        let filtered: Vec<_> = sharing.iter().copied().filter(|it| !it.filters.is_empty()).collect();
        bounded(union(&filtered).0)?;
        let (filters, deadline) = union(&sharing);
        self.kernel.update(&Entry { filters: &filters, deadline, enabled: true, ..*entry }, self.now)?;
        Ok(true)
    }

    pub(super) fn claim_pinhole(
        &mut self,
        mapping: &mut Mapping,
        shape: Shape,
        mut wish: Wish,
        quota: u32,
    ) -> Result<(), Refusal> {
        let Mapping { protocol, internal, .. } = *mapping;
        mapping.external = SocketAddr::new(internal.host.address, internal.port.0);
        match shape {
            Shape::Single => {}
            Shape::Set { size, .. } => {
                let size = self.free_internal_ports(mapping, size, quota);
                mapping.ports = NonZeroU16::new(size).ok_or(Refusal::NoFreePort)?;
            }
            // RFC 6887 §12.3: a suggestion binds a new session, and no other.
            Shape::Peer(remote) => {
                mapping.remote = Some(remote);
                wish.exact = self.kernel.session(protocol, internal, remote, self.now).is_none();
            }
        }
        if wish.admits(mapping.external) { self.claim(mapping) } else { Err(Refusal::AddressUnavailable) }
    }
}
