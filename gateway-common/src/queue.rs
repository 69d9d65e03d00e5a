//! The queues in which sessions that may give way wait, oldest first.
//!
//! A queue is a ring of *tickets*. A ticket is a session's key, with a [`Stamp`] and a tag of its subscriber in the
//! top bits of the last word. It is only a hint: whoever takes it looks the session up, and judges it again. So a
//! ticket needs no lock, and is never taken out when its session ends.
//!
//! Subscribers are spread over the queues by a hash. Each queue is several times as long as a quota, so a subscriber at
//! its quota soon finds a ticket of its own. Visitors have queues apart, so a flood displaces no other tickets.

use zerocopy::{FromBytes, IntoBytes};

use crate::{Shared, Tick};

/// How many queues there are, and how long they are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// The queues of each kind. Those of subscribers' own sessions come first, and then as many of visitors.
    pub queues: u32,
    /// The tickets in a queue of visitors.
    pub len: u32,
}

impl Geometry {
    /// `quota` is the most sessions of either kind that a subscriber can have.
    pub fn new(max_sessions: u32, quota: u32) -> Self {
        const SHORTEST: u32 = 256;
        let queues = (max_sessions / quota.saturating_mul(4).max(SHORTEST)).max(1);
        Self { queues, len: (max_sessions / queues).max(SHORTEST) }
    }

    /// A connection that lasts a while gets a second ticket when it closes, so these queues are longer.
    const fn own_len(self) -> u32 {
        self.len + self.len / 2
    }

    pub const fn len_of(self, queue: u32) -> u32 {
        if queue < self.queues { self.own_len() } else { self.len }
    }

    /// How many tickets all queues hold.
    pub const fn tickets(self) -> u32 {
        self.queues * (self.own_len() + self.len)
    }

    /// Where the ticket at this position of a queue lies in the array of all tickets.
    #[inline(always)]
    pub fn index(self, queue: u32, position: u64) -> u32 {
        let start = match queue.checked_sub(self.queues) {
            None => queue.wrapping_mul(self.own_len()),
            Some(rank) => self.queues.wrapping_mul(self.own_len()).wrapping_add(rank.wrapping_mul(self.len)),
        };
        start.wrapping_add(position.checked_rem(self.len_of(queue).into()).unwrap_or(0) as u32)
    }
}

/// An edition tells new queues from those that they replace. It is the top half of their first position, so a subscriber's
/// cursor from earlier queues cannot pass for a place in these.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes)]
#[repr(transparent)]
pub struct Edition(pub u32);

impl Edition {
    /// The queues have this edition until they are first replaced.
    pub const FIRST: Self = Self(0);

    pub const fn of(position: u64) -> Self {
        Self((position >> 32) as u32)
    }

    pub const fn first_position(self) -> u64 {
        (self.0 as u64) << 32
    }
}

/// The two ends of a queue, as positions that only ever rise.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Ends {
    /// The next ticket that a full table takes. Each subscriber has a cursor of its own for its quota.
    pub head: Shared<u64>,
    pub tail: Shared<u64>,
}

/// When a session last got a ticket. Its earlier tickets bear another stamp, and are void.
///
/// A session keeps its stamp in the top half of a word, whose low bits have other uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp(pub u16);

impl Stamp {
    /// The session has a ticket that nobody has passed over.
    pub const QUEUED: u32 = 1 << 11;

    pub const fn at(now: Tick) -> Self {
        Self(now as u16)
    }

    /// `None` for a session without a ticket.
    pub const fn in_word(word: u32) -> Option<Self> {
        if word & Self::QUEUED == 0 { None } else { Some(Self((word >> 16) as u16)) }
    }

    /// `word`, with this stamp.
    pub const fn onto(self, word: u32) -> u32 {
        word & 0xffff | Self::QUEUED | (self.0 as u32) << 16
    }

    /// It wraps around after about two hours.
    pub const fn age(self, now: Tick) -> Tick {
        (now as u16).wrapping_sub(self.0) as Tick
    }
}
