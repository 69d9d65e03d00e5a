//! Which senders are busy, and the queue of each.

use std::collections::HashMap;
use std::fmt;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::IpNet;

/// Taking more than this from one sender, without the first queue running empty, shows it to be busy.
const BACKLOG: usize = 64;
/// The count starts again after this many, which bounds the senders that it remembers.
const SAMPLE: usize = 4096;
/// Queues beside the first. More busy senders than that share them.
const MAX_QUEUES: usize = 8;
/// Bounds the steering program, which every packet runs through.
const MAX_BUSY: usize = 32;
/// A sender that has been silent this long gives way to the next that needs a queue.
const IDLE: Duration = Duration::from_secs(10);

/// The unit of fairness: all that one sender sends waits in one queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Sender {
    /// Everyone on a link that is not served, where a source address proves nothing.
    Link(u32),
    /// One address, or an IPv6 /64.
    Subscriber(IpNet),
}

impl From<IpAddr> for Sender {
    fn from(address: IpAddr) -> Self {
        Self::Subscriber(address.into())
    }
}

impl fmt::Display for Sender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Link(index) => write!(f, "link {index}"),
            Self::Subscriber(prefix) => prefix.fmt(f),
        }
    }
}

#[derive(Default)]
pub struct Roster {
    backlogs: HashMap<Sender, usize>,
    sampled: usize,
    busy: Vec<Busy>,
}

struct Busy {
    sender: Sender,
    queue: usize,
    heard: Instant,
}

impl Roster {
    /// Notes that the first queue has run empty, so that no sender has a backlog there.
    pub fn caught_up(&mut self) {
        self.backlogs.clear();
        self.sampled = 0;
    }

    /// Counts one request, and returns a queue if its sender is to move there.
    pub fn charge(&mut self, sender: Sender, now: Instant) -> Option<usize> {
        if let Some(busy) = self.busy.iter_mut().find(|busy| busy.sender == sender) {
            busy.heard = now;
            return None;
        }
        if self.sampled == SAMPLE {
            self.caught_up();
        }
        self.sampled += 1;
        let backlog = self.backlogs.entry(sender).or_default();
        *backlog += 1;
        if *backlog <= BACKLOG {
            return None;
        }
        *backlog = 0;
        self.busy.retain(|busy| now < busy.heard + IDLE);
        if self.busy.len() == MAX_BUSY {
            self.remove(self.busy.iter().min_by_key(|busy| busy.heard)?.sender);
        }
        let queue =
            (1..=MAX_QUEUES).min_by_key(|&queue| self.busy.iter().filter(|it| it.queue == queue).count())?;
        self.busy.push(Busy { sender, queue, heard: now });
        Some(queue)
    }

    pub fn remove(&mut self, sender: Sender) {
        self.busy.retain(|busy| busy.sender != sender);
    }

    /// Links come first, so that a forged source cannot lead into a subscriber's queue.
    pub fn queues(&self) -> Vec<(Sender, usize)> {
        let mut queues: Vec<_> = self.busy.iter().map(|busy| (busy.sender, busy.queue)).collect();
        queues.sort_unstable();
        queues
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn flood(roster: &mut Roster, link: u32, now: Instant) -> Option<usize> {
        (0..=BACKLOG).find_map(|_| roster.charge(Sender::Link(link), now))
    }

    #[test]
    fn a_sender_that_leaves_no_backlog_needs_no_lane() {
        let (mut roster, now) = (Roster::default(), Instant::now());
        for _ in 0..1000 {
            assert_eq!(roster.charge(Sender::Link(1), now), None);
            roster.caught_up();
        }
        assert_eq!([flood(&mut roster, 1, now), flood(&mut roster, 1, now)], [Some(1), None]);
    }

    #[test]
    fn busy_senders_share_a_lane_only_when_none_is_free() {
        let (mut roster, now) = (Roster::default(), Instant::now());
        let queues: Vec<_> = (0..10).filter_map(|link| flood(&mut roster, link, now)).collect();
        assert_eq!(queues, [1, 2, 3, 4, 5, 6, 7, 8, 1, 2]);
        roster.charge(Sender::Link(0), now + IDLE / 2);
        flood(&mut roster, 99, now + IDLE);
        assert_eq!(roster.queues(), [(Sender::Link(0), 1), (Sender::Link(99), 2)]);
    }

    #[test]
    fn what_the_roster_remembers_is_bounded() {
        let (mut roster, now) = (Roster::default(), Instant::now());
        (0..50).for_each(|link| assert!(flood(&mut roster, link, now).is_some()));
        (100..20_000).for_each(|link| assert_eq!(roster.charge(Sender::Link(link), now), None));
        assert_eq!(roster.busy.len(), MAX_BUSY);
        assert!(roster.backlogs.len() <= SAMPLE);
    }
}
