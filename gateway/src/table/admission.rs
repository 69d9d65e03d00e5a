//! Bounds the commands that await their outcome, so that one subscriber's leave room for another's.

use std::collections::BTreeMap;

use super::{Command, MappingId, Owner, Refusal, Table, Ticket};
use crate::net::Subscriber;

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

    pub fn subscriber(&self, ticket: Ticket) -> Option<Subscriber> {
        self.tickets.get(&ticket).copied()
    }
}

impl Table {
    /// `None` for the administrator's command, which no flood may shut out, and for one about nothing.
    pub(super) fn subscriber_of(&self, command: &Command) -> Option<Subscriber> {
        let host = match command {
            Command::Open(request) if request.owner == Owner::Static => return None,
            Command::Open(request) => request.internal.host,
            Command::Close { internal, .. } => internal.host,
            Command::CloseAll(ids) => ids.iter().find_map(|&id| self.get(id))?.internal.host,
            Command::Probe { host, .. } => *host,
            Command::Forget(_) | Command::Revoke(_) => return None,
        };
        Some(host.subscriber())
    }

    /// Queues a command behind the operation on `ahead`, unless its subscriber has a full share there.
    pub(super) fn wait_behind(
        &mut self,
        ahead: MappingId,
        ticket: Ticket,
        command: Command,
    ) -> Result<(), Refusal> {
        let waiting = &mut self.pending.get_mut(ahead).ok_or(Refusal::Busy)?.waiting;
        let subscriber = self.admission.subscriber(ticket);
        let is_full = waiting.len() >= FAIR_SHARE
            && waiting.iter().filter(|(other, _)| self.admission.subscriber(*other) == subscriber).count()
                >= FAIR_SHARE;
        if is_full {
            return Err(Refusal::Busy);
        }
        waiting.push((ticket, command));
        Ok(())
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
