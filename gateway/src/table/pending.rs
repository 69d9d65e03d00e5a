//! Operations under way, and the commands that wait their turn behind them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::relay::Report;
use super::{Command, Mapping, MappingId, Owner, Refusal, Release, Table, Ticket};
use crate::net::{Internal, Port, Protocol};

/// Operations under way at once, past which new requests are refused.
const MAX_OPERATIONS: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// Recording a new mapping before the first request leaves for upstream.
    StoringIntent,
    Asking,
    StoringMapping,
    StoringDeletion,
    Withdrawing,
}

pub struct Operation {
    pub stage: Stage,
    /// `None` when no client waits.
    pub ticket: Option<Ticket>,
    /// The mapping as it will be, or the one being removed.
    pub mapping: Mapping,
    /// What the client will be promised.
    pub lease: Option<Duration>,
    pub waiting: Vec<(Ticket, Command)>,
    pub is_probe: bool,
    keys: Vec<Key>,
}

/// Something that only one operation may touch at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Internal(Protocol, Internal),
    Public(Protocol, Port),
    /// Upstream knows a mapping by its external port, which is thus not free until it is withdrawn.
    External(Protocol, Port),
}

/// A delete of one or more mappings, which is answered when the last has gone.
pub struct Closing {
    pub left: usize,
    pub how: Release,
    pub outcome: Result<Duration, Refusal>,
}

#[derive(Default)]
pub struct Pending {
    operations: BTreeMap<MappingId, Operation>,
    holders: BTreeSet<(Key, MappingId)>,
    /// Upstream's latest word on a mapping that came while it was being stored.
    deferred: BTreeMap<MappingId, Report>,
    pub closings: BTreeMap<Ticket, Closing>,
}

impl Pending {
    pub fn begin(&mut self, stage: Stage, ticket: Option<Ticket>, mapping: Mapping, lease: Option<Duration>) {
        let protocol = mapping.protocol;
        let public = match mapping.upstream {
            Some(half) if half.public.is_none() => half.wish.port,
            _ => Some(Port(mapping.public().port())),
        };
        let mut keys: Vec<_> = mapping
            .pairs()
            .flat_map(|(internal, external)| {
                [Key::Internal(protocol, internal), Key::External(protocol, Port(external.port()))]
            })
            .collect();
        keys.extend(public.map(|port| Key::Public(protocol, port)));
        if mapping.is_pinhole() {
            keys.retain(|key| matches!(key, Key::Internal(..)));
        }
        self.holders.extend(keys.iter().map(|&key| (key, mapping.id)));
        self.operations.insert(
            mapping.id,
            Operation { stage, ticket, mapping, lease, waiting: Vec::new(), is_probe: false, keys },
        );
    }

    pub fn mark_probe(&mut self, id: MappingId) {
        if let Some(operation) = self.get_mut(id) {
            operation.is_probe = true;
        }
    }

    pub fn end(&mut self, id: MappingId) -> Option<Operation> {
        let operation = self.operations.remove(&id)?;
        for &key in &operation.keys {
            self.holders.remove(&(key, id));
        }
        Some(operation)
    }

    pub fn get_mut(&mut self, id: MappingId) -> Option<&mut Operation> {
        self.operations.get_mut(&id)
    }

    pub fn stage(&self, id: MappingId) -> Option<Stage> {
        self.operations.get(&id).map(|operation| operation.stage)
    }

    pub fn mapping_at(&self, id: MappingId, stage: Stage) -> Option<&Mapping> {
        self.operations.get(&id).filter(|operation| operation.stage == stage).map(|it| &it.mapping)
    }

    pub fn ids(&self) -> impl Iterator<Item = MappingId> {
        self.operations.keys().copied()
    }

    pub fn holder(&self, key: Key) -> Option<MappingId> {
        self.holders.range((key, MappingId(0))..=(key, MappingId(u64::MAX))).next().map(|&(_, id)| id)
    }

    pub fn defer(&mut self, id: MappingId, report: Report) {
        if !matches!(report, Report::CatchUp) {
            self.deferred.insert(id, report);
        }
    }

    pub fn take_deferred(&mut self, id: MappingId) -> Option<Report> {
        self.deferred.remove(&id)
    }

    pub fn mappings(&self) -> impl Iterator<Item = &Mapping> {
        self.operations.values().map(|operation| &operation.mapping)
    }

    pub fn is_full(&self) -> bool {
        self.operations.len() >= MAX_OPERATIONS
    }
}

impl Table {
    /// The operation that must finish before `command` can be judged.
    pub(super) fn blocker(&self, command: &Command) -> Option<MappingId> {
        let busy = |id: &MappingId| self.pending.stage(*id).is_some();
        match command {
            Command::Open(request) => {
                // With a pool the same port on another address is no rival. PCP names no mapping by it.
                let contested =
                    self.policy.pool.is_none() || matches!(request.owner, Owner::Upnp | Owner::Static);
                let wished =
                    request.wish.port.filter(|_| request.wish.exact && !request.pinhole && contested);
                self.pending
                    .holder(Key::Internal(request.protocol, request.internal))
                    .or_else(|| self.pending.holder(Key::Public(request.protocol, wished?)))
                    .or_else(|| self.named_by(request).map(|mapping| mapping.id).filter(busy))
            }
            Command::Close { protocol, internal, .. } => {
                self.pending.holder(Key::Internal(*protocol, *internal))
            }
            Command::CloseAll(ids) => ids.iter().copied().find(busy),
            Command::Revoke(id) => Some(*id).filter(busy),
            Command::Forget(host) => {
                // A mapping that is being withdrawn has already gone from here.
                let concerned = |it: &&Operation| {
                    host.includes(it.mapping.internal.host) && it.stage != Stage::Withdrawing
                };
                self.pending.operations.values().find(concerned).map(|operation| operation.mapping.id)
            }
            Command::Probe { .. } => None,
        }
    }
}
