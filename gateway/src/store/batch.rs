//! Finds the cheapest way to put a batch of writes on disk.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use redb::{ReadTransaction, ReadableTable, ReadableTableMetadata};

use super::clock::Timeline;
use super::record::{self, StoredEpoch};
use super::renewals::{Renewal, RenewalLog};
use super::{MAPPINGS, META, checksum};
use crate::table::{Lease, Mapping, MappingId, Owner, Record, Write};

/// What WANIPConnection:2 gives a control point that asks for a permanent mapping.
const WEEK: Duration = Duration::from_hours(7 * 24);
/// A lease of a week may have waited this long for its commit.
const DELAY: Duration = Duration::from_secs(30);
const ROUNDING: Duration = Duration::from_hours(1);

/// The rows that a commit changes, encoded.
#[derive(Default)]
pub struct Batch {
    /// `None` deletes.
    pub records: BTreeMap<u64, Option<Vec<u8>>>,
    pub epoch: Option<Vec<u8>>,
}

pub enum Method {
    /// The store holds all of it already.
    Nothing,
    /// Every change is a renewal. These are the checksums of the records that they renew.
    Log(Vec<u64>),
    Database,
    /// The renewal log must first be moved into the database.
    Rewrite,
}

impl Batch {
    /// Each repeat of a request for a permanent mapping moves the end of its week. That end is rounded up, so
    /// that the record changes once an hour at most.
    pub fn of(writes: &[Write], timeline: Timeline, now: Instant) -> serde_json::Result<Self> {
        let round = |lease: Lease| match lease.expires {
            Some(at) if lease.owner.is_upnp() && (now + WEEK - DELAY..=now + WEEK).contains(&at) => {
                Lease { expires: Some(timeline.round_up(at, ROUNDING)), ..lease }
            }
            _ => lease,
        };
        let mut batch = Self::default();
        for write in writes {
            match write {
                Write::Put(record) if record.mapping.owners().any(Owner::is_upnp) => {
                    let Record { mapping, live } = &**record;
                    let rounded = mapping.with_leases(mapping.leases().into_iter().map(round).collect());
                    let mapping = rounded.unwrap_or_else(|| mapping.clone());
                    batch.add(&Write::Put(Box::new(Record { mapping, live: *live })), timeline)?;
                }
                _ => batch.add(write, timeline)?,
            }
        }
        Ok(batch)
    }

    pub fn add(&mut self, write: &Write, timeline: Timeline) -> serde_json::Result<()> {
        match write {
            Write::Put(it) => _ = self.records.insert(it.mapping.id.0, Some(record::encode(it, timeline)?)),
            Write::Delete(id) => _ = self.records.insert(id.0, None),
            Write::Epoch(it) => self.epoch = Some(serde_json::to_vec(&StoredEpoch::new(*it, timeline))?),
        }
        Ok(())
    }

    /// Drops what the store holds already, and says how the rest is to be written.
    pub fn reduce(
        &mut self,
        from: &ReadTransaction,
        log: &RenewalLog,
        timeline: Timeline,
    ) -> anyhow::Result<Method> {
        let (mappings, meta) = (from.open_table(MAPPINGS)?, from.open_table(META)?);
        let epoch = meta.get("epoch")?;
        self.epoch.take_if(|new| epoch.is_some_and(|old| old.value() == *new));
        let (mut bases, mut renews_only, mut revives_line) = (Vec::new(), self.epoch.is_none(), false);
        for (id, new) in std::mem::take(&mut self.records) {
            let old = mappings.get(id)?;
            let old = old.as_ref().map(|old| old.value());
            let (base, sum) = (old.map(checksum::short), new.as_deref().map(checksum::short));
            let logged = base.and_then(|base| log.renewal_of(id, base));
            if logged.map_or(old == new.as_deref(), |logged| Some(logged) == sum) {
                continue;
            }
            // The log has a line that renews this very record, and would undo the change.
            revives_line |= sum.is_some_and(|sum| log.renewal_of(id, sum).is_some());
            renews_only = renews_only
                && old.zip(new.as_deref()).is_some_and(|(old, new)| is_renewal(old, new, timeline));
            bases.extend(base);
            self.records.insert(id, new);
        }
        Ok(match renews_only {
            true if self.records.is_empty() => Method::Nothing,
            true if log.is_full(mappings.len()?) => Method::Rewrite,
            true => Method::Log(bases),
            false if revives_line => Method::Rewrite,
            false => Method::Database,
        })
    }

    /// `bases` are those of [`Method::Log`].
    pub fn renewals(&self, bases: Vec<u64>) -> Vec<Renewal<'_>> {
        let renewals = self.records.iter().zip(bases);
        renewals.filter_map(|((&id, it), base)| Some(Renewal { id, base, record: it.as_ref()? })).collect()
    }
}

/// Whether the records open the same thing for the same mechanisms, so that a lost line could reopen nothing.
fn is_renewal(old: &[u8], new: &[u8], timeline: Timeline) -> bool {
    let terms = |bytes| {
        let Record { mapping, live } = record::decode(MappingId(0), bytes, timeline).ok()?;
        let mechanisms = Vec::from_iter(mapping.owners().map(Owner::mechanism));
        let public = mapping.upstream.map(|half| (half.nonce, half.public));
        let Mapping { protocol, internal, target, extent, filters, enabled, .. } = mapping;
        live.then_some((protocol, internal, target, extent, filters, enabled, mechanisms, public))
    };
    terms(old).is_some_and(|old| Some(old) == terms(new))
}
