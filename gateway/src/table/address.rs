//! The gateway's addresses and its epoch, and bringing mappings back after a restart or a renumbering.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use super::{Change, Entry, Input, Mapping, MappingId, Owner, Record, Refusal, Release, Step, Table, Write};

/// How long clients have been able to rely on their mappings (RFC 6887 §8.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch {
    pub began: Instant,
    /// The public address that clients were told of.
    pub address: Option<IpAddr>,
}

impl Table {
    pub fn external_address(&self) -> Option<IpAddr> {
        self.external_address
    }

    /// The outermost address. While a server is expected upstream, that is never the WAN's own.
    pub fn public_address(&self) -> Option<IpAddr> {
        if self.relaying { self.upstream_address } else { self.external_address }
    }

    /// Seconds since the epoch began.
    pub fn epoch(&self, now: Instant) -> u32 {
        // The field wraps after 136 years.
        now.saturating_duration_since(self.epoch.began).as_secs() as u32
    }

    /// Tells clients that their mappings may be gone, as when this gateway takes another's place.
    pub fn begin_epoch(&mut self, now: Instant) {
        self.epoch.began = now;
        self.journal.note(Write::Epoch(self.epoch));
        self.changes.push_back(Change::Epoch);
    }

    /// `own` is every address of the gateway, on any interface.
    pub fn set_addresses(&mut self, external: Option<IpAddr>, own: Vec<IpAddr>) {
        self.policy.own_addresses = own;
        self.inbox.push_back(Input::ExternalAddress(external));
    }

    /// Puts the stored mappings in force, and closes those that only the kernel knows.
    pub fn restore(&mut self, records: Vec<Record>) {
        self.inbox.push_back(Input::Restore(records));
    }

    /// Whether today's configuration would grant a stored mapping.
    pub(super) fn is_still_wanted(&self, mapping: &Mapping) -> bool {
        match mapping.owner {
            _ if !mapping.is_pinhole() && mapping.is_translated() != self.has_nat() => false,
            Owner::Static if mapping.is_added() => self.policy.may_forward_to(mapping.internal.host),
            Owner::Static => self.forwards.includes(mapping),
            _ => self.policy.allows(mapping),
        }
    }

    pub(super) fn note_public_address(&mut self, before: Option<IpAddr>, now: Instant) {
        let address = self.public_address();
        if address != before {
            self.changes.push_back(Change::PublicAddress);
        }
        if self.placed && address.is_some() && address != self.epoch.address {
            if self.epoch.address.is_some() {
                self.epoch.began = now;
            }
            self.epoch.address = address;
            self.journal.note(Write::Epoch(self.epoch));
            self.changes.push_back(Change::Epoch);
        }
    }
}

impl Step<'_> {
    pub(super) fn renumber(&mut self, address: Option<IpAddr>) {
        if std::mem::replace(&mut self.table.external_address, address) == address {
            return;
        }
        let ids: Vec<_> = self.table.iter().map(|mapping| mapping.id).collect();
        self.reseat(&ids);
        for id in ids {
            self.follow_address(id);
        }
        self.table.forwards.attempt_by(self.now);
    }

    /// Applies to a mapping what changed while an operation on it was under way.
    pub(super) fn catch_up(&mut self, id: MappingId) {
        self.review_if_postponed(id);
        self.follow_address(id);
        if self.table.pending.stage(id).is_none() {
            self.align_upstream(id);
        }
        if let Some(report) = self.table.pending.take_deferred(id) {
            self.reported(id, report);
        }
    }

    /// The mapping, if it has a port on the WAN and no operation under way. While the WAN has no address,
    /// each waits where it is.
    pub(super) fn movable(&self, id: MappingId) -> Option<&Mapping> {
        let is_settled = self.table.external_address.is_some() && self.table.pending.stage(id).is_none();
        self.table.get(id).filter(|mapping| is_settled && mapping.is_translated())
    }

    /// Moves a mapping to its subscriber's present address.
    fn follow_address(&mut self, id: MappingId) {
        let Some(old) = self.movable(id) else { return };
        if self
            .address_for(old.internal.host, Some(old.external.ip()))
            .is_ok_and(|it| it != old.external.ip())
        {
            self.relocate(old.clone());
        }
    }

    pub(super) fn relocate(&mut self, old: Mapping) {
        self.release(&old, Release::Cut, false);
        let mut mapping = old.clone();
        let claimed = self.address_for(old.internal.host, Some(old.external.ip())).and_then(|address| {
            mapping.external = SocketAddr::new(address, old.external.port());
            self.reclaim(&mut mapping)
        });
        match claimed {
            Ok(()) => {
                self.table.recovery.renumbered(&mapping, self.now);
                self.table.keep_upstream(&mapping, false);
                self.moved(mapping);
            }
            Err(refusal) => self.give_up(old.id, refusal, Release::Drain),
        }
    }

    /// Claims the mapping's own port again, or another if its client can be told.
    fn reclaim(&mut self, mapping: &mut Mapping) -> Result<(), Refusal> {
        let movable = !mapping.is_bound_to_port() && mapping.remote.is_none() && !mapping.is_pinhole();
        match self.claim(mapping) {
            Err(Refusal::PortTakenByOther) if movable => {
                let allowed = self.table.policy.ports(mapping.protocol, mapping.internal)?;
                self.claim_any(mapping, None, &allowed, false)
            }
            claimed => claimed,
        }
    }

    pub(super) fn restore(&mut self, records: Vec<Record>) {
        self.close_strays(&records);
        let mut pooled = Vec::new();
        for Record { mapping, live } in records {
            let id = mapping.id;
            self.table.next_id = self.table.next_id.max(id.0 + 1);
            if !live {
                self.withdraw(mapping, None);
                continue;
            }
            self.table.quotas.take(&mapping);
            self.table.index.insert(mapping.clone());
            let mut reclaimed = mapping.clone();
            if mapping.expires.is_some_and(|at| at <= self.now) {
                continue;
            } else if !self.table.is_still_wanted(&mapping) {
                self.retire(id, Release::Cut);
            } else if self.table.policy.pool.is_some() && mapping.is_translated() {
                pooled.push(id);
                continue;
            } else if let Err(refusal) = self.reclaim(&mut reclaimed) {
                self.give_up(id, refusal, Release::Drain);
            } else if reclaimed != mapping {
                self.moved(reclaimed);
            }
            self.follow_address(id);
        }
        self.reseat(&pooled);
    }

    /// A crash between the claim and the commit leaves the kernel a mapping that nobody was promised.
    fn close_strays(&mut self, records: &[Record]) {
        let stored: BTreeSet<_> = records
            .iter()
            .filter(|record| record.live && record.mapping.remote.is_none())
            .flat_map(|Record { mapping, .. }| {
                mapping.pairs().map(|(internal, external)| (mapping.protocol, internal, external))
            })
            .collect();
        let closed = self.kernel.explicit().and_then(|held| {
            held.into_iter().filter(|key| !stored.contains(key)).try_for_each(
                |(protocol, internal, external)| {
                    let entry = Entry::bare(protocol, internal, external);
                    self.kernel.release(&entry, Release::Drain, self.now).map(drop)
                },
            )
        });
        if let Err(error) = closed {
            tracing::error!("the kernel's mappings could not be reconciled with the store: {error}");
        }
    }
}
