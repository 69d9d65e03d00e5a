//! Operations under way, and the commands that wait their turn behind them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use crate::net::{Internal, Port, Protocol};
use crate::table::model::{
    Command, Done, Kind, Mapping, MappingId, Mechanism, Outcome, Refusal, Release, Reply, Ticket,
};

/// Operations under way at once, past which new requests are refused.
const MAX_OPERATIONS: usize = 16_384;

/// What an operation waits for. The lifecycle has the diagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The store, which records a new mapping before the first request leaves for upstream.
    StoringIntent,
    /// Upstream's answer.
    Asking,
    StoringMapping,
    /// The store. The mapping's flows are then released in this way.
    StoringDeletion(Release),
    /// The store, which records what is left of a joint mapping after one lease's deletion.
    StoringRest,
    /// Upstream's answer to a deletion.
    Withdrawing,
}

pub struct Operation {
    pub stage: Stage,
    /// `None` when no client waits.
    pub ticket: Option<Ticket>,
    /// The mapping as it will be, or the one being removed.
    pub mapping: Mapping,
    /// The mechanism that the client asks by.
    pub mechanism: Mechanism,
    /// What the client will be promised.
    pub lease: Option<Duration>,
    pub is_probe: bool,
    /// Upstream has refused the mapping once, on another external port.
    pub has_moved: bool,
    pub waiting: Vec<(Ticket, Command)>,
}

impl Operation {
    pub fn new(stage: Stage, ticket: Option<Ticket>, mapping: Mapping) -> Self {
        let mechanism = mapping.owner.mechanism();
        Self {
            stage,
            ticket,
            mapping,
            mechanism,
            lease: None,
            is_probe: false,
            has_moved: false,
            waiting: Vec::new(),
        }
    }
}

/// Something that only one operation may touch at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Key {
    Internal(Protocol, Internal),
    Public(Protocol, Port),
    /// Upstream knows a mapping by its external port, which is thus not free until it is withdrawn.
    External(Protocol, Port),
}

fn keys_of(mapping: &Mapping) -> Vec<Key> {
    let protocol = mapping.protocol;
    let mut keys = Vec::from_iter(mapping.pairs().map(|(internal, _)| Key::Internal(protocol, internal)));
    if mapping.kind() == Kind::Nat {
        let externals = mapping.pairs().map(|(internal, target)| Port(target.external(internal).port()));
        keys.extend(externals.map(|port| Key::External(protocol, port)));
        let public = match mapping.upstream {
            Some(half) if half.public.is_none() => half.suggestion.port,
            _ => Some(Port(mapping.public().port())),
        };
        keys.extend(public.map(|port| Key::Public(protocol, port)));
    }
    keys
}

/// A delete of one or more mappings, which is answered when the last has gone.
struct Closing {
    left: usize,
    /// How long outbound traffic keeps the ports, or the failure of one deletion.
    outcome: Result<Duration, Refusal>,
}

#[derive(Default)]
pub struct Pending {
    /// Each operation, with the keys that it began with.
    operations: BTreeMap<MappingId, (Operation, Vec<Key>)>,
    holders: BTreeSet<(Key, MappingId)>,
    /// Upstream's latest word on a mapping that came while it was being stored.
    deferred: BTreeMap<MappingId, Reply>,
    closings: BTreeMap<Ticket, Closing>,
    /// The commands whose turn has come. They go before any new one.
    resumed: VecDeque<(Ticket, Command)>,
}

impl Pending {
    pub fn begin(&mut self, operation: Operation) {
        let (id, keys) = (operation.mapping.id, keys_of(&operation.mapping));
        self.holders.extend(keys.iter().map(|&key| (key, id)));
        self.operations.insert(id, (operation, keys));
    }

    pub fn end(&mut self, id: MappingId) -> Option<Operation> {
        let (operation, keys) = self.operations.remove(&id)?;
        for key in keys {
            self.holders.remove(&(key, id));
        }
        Some(operation)
    }

    pub fn get(&self, id: MappingId) -> Option<&Operation> {
        self.operations.get(&id).map(|(operation, _)| operation)
    }

    pub fn get_mut(&mut self, id: MappingId) -> Option<&mut Operation> {
        self.operations.get_mut(&id).map(|(operation, _)| operation)
    }

    pub fn stage(&self, id: MappingId) -> Option<Stage> {
        self.get(id).map(|operation| operation.stage)
    }

    /// Whether the mapping has an operation under way.
    pub fn is_busy(&self, id: MappingId) -> bool {
        self.operations.contains_key(&id)
    }

    pub fn operations(&self) -> impl Iterator<Item = &Operation> {
        self.operations.values().map(|(operation, _)| operation)
    }

    pub fn holder(&self, key: Key) -> Option<MappingId> {
        self.holders.range((key, MappingId(0))..=(key, MappingId(u64::MAX))).next().map(|&(_, id)| id)
    }

    pub fn is_full(&self) -> bool {
        self.operations.len() >= MAX_OPERATIONS
    }

    pub fn defer(&mut self, id: MappingId, reply: Reply) {
        self.deferred.insert(id, reply);
    }

    pub fn take_deferred(&mut self, id: MappingId) -> Option<Reply> {
        self.deferred.remove(&id)
    }

    pub fn resume(&mut self, waiting: Vec<(Ticket, Command)>) {
        waiting.into_iter().rev().for_each(|command| self.resumed.push_front(command));
    }

    pub fn poll_resumed(&mut self) -> Option<(Ticket, Command)> {
        self.resumed.pop_front()
    }

    pub fn begin_closing(&mut self, ticket: Ticket, mappings: usize) {
        self.closings.insert(ticket, Closing { left: mappings, outcome: Ok(Duration::ZERO) });
    }

    pub fn note_closing(&mut self, ticket: Ticket, outcome: Result<Duration, Refusal>) {
        if let Some(closing) = self.closings.get_mut(&ticket) {
            closing.outcome = outcome.and_then(|lingers| Ok(lingers.max(closing.outcome?)));
        }
    }

    /// Counts one mapping as gone, and returns the delete's outcome if that was its last.
    pub fn closed_one(&mut self, ticket: Ticket) -> Option<Outcome> {
        let closing = self.closings.get_mut(&ticket)?;
        closing.left -= 1;
        (closing.left == 0).then_some(())?;
        Some(self.closings.remove(&ticket)?.outcome.map(|lingers| Done::Closed { lingers }))
    }
}
