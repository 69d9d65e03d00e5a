//! What the table does for PCP and NAT-PMP clients behind another NAT (RFC 7648 §3).

use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::time::{Duration, Instant};

use super::{Change, Mapping, Owner, Release, Request, Step, Table, UpstreamHalf, Write};
use crate::net::{Internal, Port};

impl Table {
    /// What is left of a relayed mapping, if that is enough to answer a request that changes nothing else:
    /// three quarters of what it asks for, and no more than the `lease` that it would get.
    pub(super) fn enough_left(
        &self,
        mapping: &Mapping,
        request: &Request,
        lease: Option<Duration>,
        now: Instant,
    ) -> Option<Duration> {
        let public = mapping.upstream?.public?;
        let left = Duration::from_secs(mapping.remaining(now)?.as_secs());
        let unchanged = matches!(request.owner, Owner::Pcp(_) | Owner::NatPmp)
            && request.owner == mapping.owner
            && request.wish.admits(public)
            && request.filters.applied_to(&mapping.filters) == mapping.filters
            && request.description.as_ref().is_none_or(|text| *text == mapping.description)
            && request.wording == mapping.wording
            && mapping.unknown_options().is_empty();
        // After a change of either address, only upstream knows what has become of the mapping.
        let current = self.public_address() == Some(public.ip()) && self.renumbered_at(mapping.id).is_none();
        let enough = left >= request.lease?.max(lease?) / 4 * 3 && left <= lease?;
        (unchanged && current && enough).then_some(left)
    }

    /// NAT-PMP has no mapping updates. Only a new epoch makes a client ask again (RFC 6886 §3.6), and so
    /// learn that upstream, or a new pool, has moved or dropped its port (RFC 7648 §3.5).
    pub(super) fn alert_natpmp_clients(&mut self, first_change: usize, now: Instant) {
        let affected = |change: &Change| match change {
            Change::Moved(id) => self.get(*id).is_some_and(|mapping| mapping.owner == Owner::NatPmp),
            Change::Lost(mapping) => mapping.owner == Owner::NatPmp,
            _ => false,
        };
        let may_move = self.relaying || self.policy.pool.is_some();
        if may_move && self.epoch(now) > 0 && self.changes.iter().skip(first_change).any(affected) {
            self.epoch.began = now;
            self.journal.note(Write::Epoch(self.epoch));
            self.changes.push_back(Change::Epoch);
        }
    }
}

impl Step<'_> {
    /// Cuts a port set down to the ports that upstream has granted (RFC 7753 §4.2). False if it has no more.
    pub(super) fn trim(&mut self, mapping: &mut Mapping, ports: NonZeroU16) -> bool {
        let Some(rest) = mapping.ports.get().checked_sub(ports.get()).and_then(NonZeroU16::new) else {
            return false;
        };
        let past = |first: SocketAddr| SocketAddr::new(first.ip(), first.port().saturating_add(ports.get()));
        let tail = Mapping {
            internal: Internal {
                port: Port(mapping.internal.port.0.saturating_add(ports.get())),
                ..mapping.internal
            },
            external: past(mapping.external),
            ports: rest,
            upstream: mapping.upstream.map(|half| UpstreamHalf { public: half.public.map(past), ..half }),
            ..mapping.clone()
        };
        self.release(&tail, Release::Drain, false);
        self.table.quotas.give_back(&tail);
        mapping.ports = ports;
        // The ports are gone even if the request under way fails.
        if let Some(settled) = self.table.get(mapping.id).cloned() {
            self.table.index.insert(Mapping { ports, ..settled });
        }
        true
    }
}
