//! When each mapping's next request is due, and which of those that are due goes first.

use std::time::Instant;

use super::turns::Turns;
use super::{Agenda, Key};
use crate::net::Subscriber;

/// Awaited requests that may go before one background request, so that a flood lets no mapping lapse.
const PRECEDENCE: usize = 3;

/// Which requests go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    /// Someone is waiting for the answer.
    Awaited,
    Background,
}

/// A key is in one of its two parts at most.
#[derive(Default)]
pub struct Schedule {
    awaited: Turns,
    background: Agenda<Key>,
    /// Awaited requests sent since the last background one.
    overtaken: usize,
}

impl Schedule {
    /// An awaited request takes one of its subscriber's turns.
    pub fn set(&mut self, key: Key, subscriber: Option<Subscriber>, urgency: Urgency, at: Instant) {
        self.cancel(key);
        match urgency {
            Urgency::Awaited => self.awaited.set(key, subscriber, at),
            Urgency::Background => self.background.set(key, at),
        }
    }

    /// Never postpones, and leaves the urgency as it is.
    pub fn hasten(&mut self, key: Key, at: Instant) {
        if !self.awaited.hasten(key, at) {
            self.background.hasten(key, at);
        }
    }

    pub fn cancel(&mut self, key: Key) {
        self.awaited.cancel(key);
        self.background.cancel(key);
    }

    pub fn next(&self) -> Option<Instant> {
        self.awaited.next().into_iter().chain(self.background.next()).min()
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<(Key, Urgency)> {
        let gives_way = self.overtaken >= PRECEDENCE && self.background.next().is_some_and(|at| at <= now);
        if !gives_way && let Some(key) = self.awaited.pop_due(now) {
            self.overtaken = self.overtaken.saturating_add(1);
            return Some((key, Urgency::Awaited));
        }
        self.overtaken = 0;
        Some((self.background.pop_due(now)?, Urgency::Background))
    }
}
