//! An [`Agenda`] on which subscribers take turns.

use std::collections::BTreeMap;
use std::time::Instant;

use super::{Agenda, Key};
use crate::net::Subscriber;

/// `None` is the client itself.
type Party = Option<Subscriber>;

/// However many keys one party has due, another's waits for one of them at most.
#[derive(Default)]
pub struct Turns {
    parties: BTreeMap<Key, Party>,
    queues: BTreeMap<Party, Queue>,
    /// When each party's first key is due, but no earlier than its last turn.
    order: Agenda<Party>,
}

#[derive(Default)]
struct Queue {
    keys: Agenda<Key>,
    served: Option<Instant>,
}

impl Turns {
    pub fn set(&mut self, key: Key, party: Party, at: Instant) {
        self.cancel(key);
        self.parties.insert(key, party);
        self.change(party, |queue| queue.keys.set(key, at));
    }

    /// Returns whether the key is here.
    pub fn hasten(&mut self, key: Key, at: Instant) -> bool {
        let party = self.parties.get(&key).copied();
        party.map(|party| self.change(party, |queue| queue.keys.hasten(key, at))).is_some()
    }

    pub fn cancel(&mut self, key: Key) {
        if let Some(party) = self.parties.remove(&key) {
            self.change(party, |queue| queue.keys.cancel(key));
        }
    }

    pub fn next(&self) -> Option<Instant> {
        self.order.next()
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Key> {
        let party = self.order.pop_due(now)?;
        let key = self.change(party, |queue| {
            queue.served = Some(now);
            queue.keys.pop_due(now)
        })?;
        self.parties.remove(&key);
        Some(key)
    }

    fn change<R>(&mut self, party: Party, work: impl FnOnce(&mut Queue) -> R) -> R {
        let queue = self.queues.entry(party).or_default();
        let result = work(queue);
        if let Some(due) = queue.keys.next() {
            self.order.set(party, queue.served.map_or(due, |served| served.max(due)));
        } else {
            self.order.cancel(party);
            self.queues.remove(&party);
        }
        result
    }
}
