//! The table's side of relaying mappings to the next NAT (RFC 6970 §5.5).

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::time::{Duration, Instant};

use super::pending::Stage;
use super::{Change, Input, Mapping, MappingId, Owner, Refusal, Step, Table, UpstreamHalf, Wish, Write};

use crate::net::Port;
use crate::wire::pcp::UnknownOption;

/// Work for whoever talks to the upstream server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Errand {
    /// Request the mapping now, and keep it alive until it is withdrawn or refused.
    /// `awaited` means that a client waits for the answer.
    Keep {
        mapping: Mapping,
        awaited: bool,
    },
    Withdraw(Mapping),
}

/// What upstream has assigned to a mapping.
pub struct Grant {
    pub public: SocketAddr,
    /// How many ports, from `public` up.
    pub ports: NonZeroU16,
    pub lifetime: Duration,
    /// The response's options that are unknown here.
    pub unknown_options: Vec<UnknownOption>,
}

pub(super) enum Report {
    Granted(Grant),
    Refused(Refusal),
    Withdrawn,
    /// Relaying began or ended.
    CatchUp,
}

impl UpstreamHalf {
    pub(super) fn new(owner: Owner, wish: Wish) -> Self {
        let nonce = match owner {
            Owner::Pcp(pcp) => Some(pcp.nonce),
            _ => None,
        };
        Self { nonce, wish, public: None }
    }
}

impl Table {
    pub fn is_relaying(&self) -> bool {
        self.relaying
    }

    /// While relaying, requests wait for upstream. Existing mappings gain or lose their upstream half.
    pub fn set_relaying(&mut self, relaying: bool, now: Instant) {
        let public_address = self.public_address();
        self.placed = true;
        let changed = std::mem::replace(&mut self.relaying, relaying) != relaying;
        // Restored mappings may have a half although relaying never began.
        let relayable = self.index.iter().filter(|mapping| !mapping.is_pinhole());
        for mapping in relayable.filter(|mapping| changed || mapping.upstream.is_some() != relaying) {
            self.inbox.push_back(Input::Upstream(mapping.id, Report::CatchUp));
        }
        self.note_public_address(public_address, now);
    }

    /// The address that the upstream server reports.
    pub fn set_public_address(&mut self, address: Option<IpAddr>, now: Instant) {
        let public_address = self.public_address();
        self.upstream_address = address;
        self.note_public_address(public_address, now);
    }

    pub fn poll_errand(&mut self) -> Option<Errand> {
        self.errands.pop_front()
    }

    pub fn has_errands(&self) -> bool {
        !self.errands.is_empty()
    }

    pub fn upstream_assigned(&mut self, id: MappingId, grant: Grant) {
        self.inbox.push_back(Input::Upstream(id, Report::Granted(grant)));
    }

    /// A plain grant of one port.
    #[cfg(test)]
    pub fn upstream_granted(&mut self, id: MappingId, public: SocketAddr, lifetime: Duration, _: Instant) {
        self.upstream_assigned(
            id,
            Grant { public, ports: NonZeroU16::MIN, lifetime, unknown_options: Vec::new() },
        );
    }

    /// Fails the request that waits for the mapping, or else gives the mapping up.
    pub fn upstream_refused(&mut self, id: MappingId, refusal: Refusal, _: Instant) {
        self.inbox.push_back(Input::Upstream(id, Report::Refused(refusal)));
    }

    pub fn upstream_withdrawn(&mut self, id: MappingId, _: Instant) {
        self.inbox.push_back(Input::Upstream(id, Report::Withdrawn));
    }

    pub(super) fn keep_upstream(&mut self, mapping: &Mapping, awaited: bool) {
        if mapping.upstream.is_some() {
            self.errands.push_back(Errand::Keep { mapping: mapping.clone(), awaited });
        }
    }
}

impl Step<'_> {
    pub(super) fn ask_upstream(&mut self, id: MappingId) {
        let Some(operation) = self.table.pending.get_mut(id) else { return };
        operation.stage = Stage::Asking;
        let mapping = operation.mapping.clone();
        self.table.keep_upstream(&mapping, true);
    }

    pub(super) fn reported(&mut self, id: MappingId, report: Report) {
        if matches!(report, Report::Granted(_)) {
            self.table.recovery.granted(id);
        }
        match (self.table.pending.stage(id), report) {
            (Some(Stage::Asking), Report::Granted(grant)) => self.granted(id, grant),
            (Some(Stage::Asking), Report::Refused(refusal)) => self.abandon(id, refusal),
            (Some(Stage::Withdrawing), Report::Withdrawn) => self.withdrawn(id, None),
            (Some(Stage::Withdrawing), Report::Refused(refusal)) => self.withdrawn(id, Some(refusal)),
            (Some(Stage::StoringMapping | Stage::StoringDeletion), report) => {
                self.table.pending.defer(id, report)
            }
            (None, Report::Granted(grant)) => self.renewed(id, &grant),
            (None, Report::Refused(refusal)) => self.renewal_refused(id, refusal),
            (None, Report::CatchUp) => {
                if let Some(mapping) = self.table.get(id).filter(|_| self.table.relaying).cloned() {
                    self.table.keep_upstream(&mapping, false);
                }
                self.catch_up(id);
            }
            _ => {}
        }
    }

    fn granted(&mut self, id: MappingId, grant: Grant) {
        let Grant { public, ports, lifetime, unknown_options } = grant;
        let Some(mut asked) = self.table.pending.get_mut(id).map(|it| it.mapping.clone()) else { return };
        let trimmed = self.trim(&mut asked, ports);
        let Some(operation) = self.table.pending.get_mut(id) else { return };
        operation.mapping.ports = asked.ports;
        if let Some(wording) = operation.mapping.wording.as_mut().filter(|it| !it.unknown_options.is_empty())
        {
            wording.unknown_answers = unknown_options;
        }
        let Some(half) = asked.upstream.filter(|half| half.wish.admits(public)) else {
            // RFC 6887 §13.2: a server may ignore PREFER_FAILURE, so the client checks.
            return self.abandon(id, Refusal::PortTaken);
        };
        if operation.is_probe {
            return self.probe_granted(id, UpstreamHalf { public: Some(public), ..half });
        }
        // A control point's lease outlasts upstream's lifetimes (RFC 6970 §5.9). A PCP client hears the
        // shorter one, as from the outermost server (RFC 7648 §3).
        if matches!(asked.owner, Owner::Pcp(_) | Owner::NatPmp) {
            operation.lease = operation.lease.map(|lease| lease.min(lifetime));
        }
        operation.stage = Stage::StoringMapping;
        operation.mapping.upstream = Some(UpstreamHalf { public: Some(public), ..half });
        operation.mapping.expires = operation.lease.and_then(|lease| self.now.checked_add(lease));
        let mapping = operation.mapping.clone();
        // Renewals must not ask for the ports that have been given back.
        if trimmed {
            self.table.keep_upstream(&mapping, false);
        }
        match self.switch(&asked, &mapping) {
            Ok(()) => self.table.journal.commit(id, Write::live(&mapping)),
            Err(refusal) => self.abandon(id, refusal),
        }
    }

    fn renewed(&mut self, id: MappingId, grant: &Grant) {
        let Some(mut mapping) = self.table.get(id).cloned() else { return };
        let Some(half) = mapping.upstream else { return };
        let trimmed = self.trim(&mut mapping, grant.ports);
        let stays = mapping.public() == grant.public;
        mapping.upstream = Some(UpstreamHalf { public: Some(grant.public), ..half });
        if trimmed {
            self.table.keep_upstream(&mapping, false);
            self.table.changes.extend(stays.then_some(Change::Moved(id)));
        }
        if trimmed || half.public != Some(grant.public) {
            self.moved(mapping);
        }
    }

    pub(super) fn moved(&mut self, mapping: Mapping) {
        self.table.journal.note(Write::live(&mapping));
        if self.table.get(mapping.id).is_some_and(|before| before.public() != mapping.public()) {
            if let Err(refusal) = self.switch(&mapping, &mapping) {
                tracing::warn!("{} is not hairpinned: {}", mapping.public(), refusal.reason());
            }
            self.table.changes.push_back(Change::Moved(mapping.id));
        }
        self.table.index.insert(mapping);
    }

    /// Gives a settled mapping an upstream half while the table relays, and takes it away otherwise.
    pub(super) fn align_upstream(&mut self, id: MappingId) {
        let relaying = self.table.relaying || !self.table.has_nat();
        let Some(mapping) =
            self.table.get(id).filter(|it| !it.is_pinhole() && it.upstream.is_some() != relaying)
        else {
            return;
        };
        let exact = mapping.is_bound_to_port();
        // A PEER gets what it suggests or nothing, and its flow may have any port upstream by now.
        let port = mapping.remote.is_none().then_some(Port(mapping.external.port()));
        let wish = Wish { address: None, port, exact };
        let upstream = relaying.then(|| UpstreamHalf::new(mapping.owner, wish));
        let mapping = Mapping { upstream, ..mapping.clone() };
        self.table.keep_upstream(&mapping, false);
        self.moved(mapping);
    }
}
