//! Bounds the commands that await their outcome, so that one subscriber's leave room for another's.

use std::collections::BTreeMap;

use crate::net::Subscriber;
use crate::table::model::{Command, Refusal, Ticket};

const MAX_PER_SUBSCRIBER: usize = 1024;
const MAX_IN_ALL: usize = 16_384;
/// All that a subscriber gets of the second half of [`MAX_IN_ALL`].
const FAIR_SHARE: usize = 64;

#[derive(Default)]
pub struct Admission {
    tickets: BTreeMap<Ticket, Subscriber>,
    counts: BTreeMap<Subscriber, usize>,
}

impl Admission {
    pub fn admit(&mut self, ticket: Ticket, subscriber: Subscriber) -> Result<(), Refusal> {
        let (own, in_all) = (self.counts.get(&subscriber).copied().unwrap_or(0), self.tickets.len());
        let share = if in_all < MAX_IN_ALL / 2 { MAX_PER_SUBSCRIBER } else { FAIR_SHARE };
        if own >= share || in_all >= MAX_IN_ALL {
            return Err(Refusal::Busy);
        }
        self.tickets.insert(ticket, subscriber);
        self.counts.insert(subscriber, own + 1);
        Ok(())
    }

    pub fn release(&mut self, ticket: Ticket) {
        let Some(subscriber) = self.tickets.remove(&ticket) else { return };
        let left = self.counts.remove(&subscriber).and_then(|count| count.checked_sub(1));
        self.counts.extend(left.filter(|&left| left > 0).map(|left| (subscriber, left)));
    }

    /// Whether the command may join those that wait behind one operation. Its subscriber gets a fair share there.
    pub fn may_wait(&self, ticket: Ticket, waiting: &[(Ticket, Command)]) -> bool {
        let own = waiting.iter().filter(|(other, _)| self.tickets.get(other) == self.tickets.get(&ticket));
        waiting.len() < FAIR_SHARE || own.count() < FAIR_SHARE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn greedy_subscribers_leave_a_fair_share_for_many_others() {
        let (mut admission, mut tickets) = (Admission::default(), (0..).map(Ticket));
        let mut flood = |host: u8| {
            let subscriber = Subscriber([10, 0, 0, host].into());
            tickets.by_ref().take_while(|&ticket| admission.admit(ticket, subscriber).is_ok()).count()
        };
        let admitted: Vec<_> = (0..137).map(&mut flood).collect();
        assert_eq!(admitted, [&[MAX_PER_SUBSCRIBER; 8][..], &[FAIR_SHARE; 128], &[0]].concat());
        (0..20_000).for_each(|ticket| admission.release(Ticket(ticket)));
        assert!(admission.tickets.is_empty() && admission.counts.is_empty());
    }
}
