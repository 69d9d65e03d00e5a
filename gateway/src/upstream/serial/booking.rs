//! One mapping on a router that is asked about one port at a time: what is wanted, and what the router may hold.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::time::{Duration, Instant};

use crate::net::{Port, Protocol, Subscriber};
use crate::pcp::client::{Answer, Want};
use crate::upstream::dialect::{Inside, Opening, Outcome, Task};
use crate::wire::pcp::{Lifetime, PcpOption, PortSet, ResultCode};

/// Each port of a range is an entry of its own, and small routers have room for few.
pub const MAX_PORTS: u16 = 64;
/// RFC 6886 §3.3 recommends this lifetime. It also bounds how long an entry outlives a gateway that never comes back.
const LONGEST_LEASE: Lifetime = Lifetime(7200);
/// Some routers refuse a shorter lease. The mapping is deleted when it ends, whatever its lease there.
const SHORTEST_LEASE: Lifetime = Lifetime(120);
/// Neither protocol says how long a refusal stands.
pub const ERROR_LIFETIME: Duration = Duration::from_secs(30);
const SHORTEST_RENEWAL: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Aim {
    Keep,
    Delete,
    /// Like `Delete`, but nobody is told. An entry that was only forgotten could stay on the router for good.
    Discard,
}

/// Consecutive public ports that the router may hold for the first ports of the mapping.
#[derive(Clone, Copy, Default)]
struct Held {
    first: u16,
    count: u16,
}

/// One pass over the mapping's ports.
#[derive(Clone, Copy)]
struct Round {
    /// How many ports are done.
    done: u16,
    /// How many are to be held. A refusal lowers it.
    limit: u16,
    /// The shortest that the router has granted.
    lifetime: Duration,
    is_check: bool,
    /// Why not even the first port can be had.
    refusal: Option<ResultCode>,
}

pub struct Booking {
    want: Want,
    pub aim: Aim,
    pub subscriber: Option<Subscriber>,
    /// Tasks in a row that the router has not answered.
    pub failures: u32,
    held: Held,
    /// The held ports are not those that are wanted, and must go before any is opened.
    is_misplaced: bool,
    round: Option<Round>,
    /// `None` while the mapping is not known to be in place.
    renew_at: Option<Instant>,
    /// When the last round ended in a grant.
    granted_at: Option<Instant>,
}

/// What a booking needs next.
pub enum Need {
    Task(Task),
    /// The round is over. The next is due at this time; `None` says that the booking has ended.
    Answer(Answer, Option<Instant>),
}

impl Booking {
    /// `earlier` is the last booking of the same inner port.
    pub fn new(want: Want, aim: Aim, subscriber: Option<Subscriber>, earlier: Option<&Self>) -> Self {
        let suggested = want.map.external;
        let mut new = Self {
            want,
            aim,
            subscriber,
            failures: 0,
            held: earlier.map(|it| it.held).unwrap_or_default(),
            is_misplaced: false,
            round: None,
            renew_at: None,
            granted_at: None,
        };
        // After a restart, only the request tells what the router was once asked for.
        let may_be_held = aim != Aim::Keep || !suggested.ip().is_unspecified();
        if new.held.count == 0 && may_be_held && new.obstacle().is_none() {
            new.held = Held { first: new.wish(), count: new.size() };
        }
        new.is_misplaced = new.is_exact() && new.held.first != new.wish();
        new
    }

    pub fn discard(&mut self) {
        (self.aim, self.round) = (Aim::Discard, None);
    }

    /// Has the next round ask for every port again.
    pub fn doubt(&mut self) {
        self.renew_at = None;
    }

    /// Whether the mapping is taken to be in place, and has not been seen there for as long as `spacing`.
    pub fn may_check(&self, spacing: Duration, now: Instant) -> bool {
        self.aim == Aim::Keep
            && self.renew_at.is_some()
            && self.granted_at.is_some_and(|at| at + spacing <= now)
    }

    /// Ends the round in a refusal, if the router has never granted the mapping.
    pub fn give_up_if_new(&mut self, now: Instant) -> Option<Need> {
        let is_new = self.aim == Aim::Keep && self.want.map.external.ip().is_unspecified();
        let round = self.round.take_if(|_| is_new)?;
        Some(self.conclude(Round { refusal: Some(ResultCode::NETWORK_FAILURE), ..round }, None, now))
    }

    /// The inner port that this public port is being kept for, if it is one of the mapping's.
    pub fn holder_of(&self, own: IpAddr, protocol: Protocol, public: Port) -> Option<Inside> {
        let offset = public.0.checked_sub(self.held.first).filter(|&it| it < self.held.count)?;
        (self.aim == Aim::Keep && protocol == self.want.map.protocol).then(|| self.inside(own, offset))
    }

    /// `public` is the router's outer address, if it has one.
    pub fn need(&mut self, own: IpAddr, public: Option<IpAddr>, now: Instant) -> Need {
        let mut round = self.round.take().unwrap_or_else(|| Round {
            done: 0,
            limit: if self.aim == Aim::Keep { self.size() } else { 0 },
            lifetime: self.lease().duration(),
            is_check: self.renew_at.is_some_and(|at| now < at),
            refusal: None,
        });
        self.is_misplaced &= self.held.count > 0;
        if self.aim == Aim::Keep {
            let has_no_address = public.is_none().then_some(ResultCode::NETWORK_FAILURE);
            round.refusal = round.refusal.or(self.obstacle()).or(has_no_address);
        }
        let task = if self.is_misplaced || self.held.count > round.limit {
            let last = self.held.count - 1;
            Task::Close(self.inside(own, last), Port(self.held.first.saturating_add(last)))
        } else if round.done < round.limit && round.refusal.is_none() {
            Task::Open(self.opening(own, round))
        } else {
            return self.conclude(round, public, now);
        };
        self.round = Some(round);
        Need::Task(task)
    }

    /// Takes the outcome of a task, which may be that of an earlier booking of the same inner port.
    pub fn note(&mut self, task: &Task, outcome: Outcome) {
        match (task, outcome) {
            (Task::Open(opening), _) => self.note_opening(opening, outcome),
            (_, Outcome::Unanswered) => {}
            // A deletion that has been refused would be refused again.
            (Task::Close(inside, _), _) => {
                self.held.count = self.held.count.min(self.offset_of(*inside));
                if let (Some(round), Outcome::Refused(result), Aim::Delete) =
                    (&mut self.round, outcome, self.aim)
                {
                    round.refusal = Some(result);
                }
            }
            (Task::Address | Task::Tidy(_), _) => {}
        }
    }

    fn note_opening(&mut self, opening: &Opening, outcome: Outcome) {
        let offset = self.offset_of(opening.inside);
        let public = match outcome {
            Outcome::Opened(public, _) => Some(public),
            // Only the reply may have been lost.
            Outcome::Unanswered => Some(opening.public),
            _ => None,
        };
        if let Some(public) = public {
            self.held.first = if offset == 0 { public.0 } else { self.held.first };
            self.held.count = self.held.count.max(offset + 1);
            self.is_misplaced = self.is_exact() && self.held.first != self.wish();
        }
        let Some(round) = &mut self.round else { return };
        match outcome {
            Outcome::Opened(public, lifetime) if public == opening.public || !opening.exact => {
                (round.done, round.lifetime) = (offset + 1, round.lifetime.min(lifetime));
            }
            Outcome::Unanswered => {}
            // RFC 7753 §4.2: a set may be granted in part.
            _ if offset > 0 => round.limit = offset,
            Outcome::Refused(result) => round.refusal = Some(result),
            _ => round.refusal = Some(ResultCode::CANNOT_PROVIDE_EXTERNAL),
        }
    }

    fn opening(&self, own: IpAddr, Round { done, is_check, .. }: Round) -> Opening {
        let first = if self.held.count > 0 { self.held.first } else { self.wish() };
        let description = self.want.options.iter().find_map(|option| match option {
            PcpOption::Description(text) => Some(text.clone()),
            _ => None,
        });
        Opening {
            inside: self.inside(own, done),
            public: Port(first.saturating_add(done)),
            exact: done > 0 || self.is_exact(),
            lifetime: self.lease(),
            description: description.unwrap_or_default(),
            is_check,
            may_be_held: done < self.held.count,
        }
    }

    fn conclude(&mut self, round: Round, public: Option<IpAddr>, now: Instant) -> Need {
        let refused = |result| Answer::Refused { result, lifetime: ERROR_LIFETIME };
        let (Aim::Keep, None, Some(public)) = (self.aim, round.refusal, public) else {
            self.renew_at = None;
            let again = (self.aim == Aim::Keep).then(|| now + ERROR_LIFETIME);
            return Need::Answer(round.refusal.map_or(Answer::Deleted, refused), again);
        };
        let (external, lifetime) = (SocketAddr::new(public, self.held.first), round.lifetime);
        self.want.assigned(external);
        self.granted_at = Some(now);
        let halfway = now + (lifetime / 2).max(SHORTEST_RENEWAL);
        // A check renews nothing for certain.
        self.renew_at = if round.is_check { self.renew_at.map(|at| at.min(halfway)) } else { Some(halfway) };
        let set = self.port_set().zip(NonZeroU16::new(round.done)).map(|(set, size)| PortSet { size, ..set });
        Need::Answer(Answer::Granted { external, lifetime, set }, Some(self.renew_at.unwrap_or(now)))
    }

    /// Why neither protocol can ask for this mapping.
    fn obstacle(&self) -> Option<ResultCode> {
        let Want { map, remote, options, .. } = &self.want;
        // Only a NAT here could keep out the peers that the router would let in.
        let is_unguarded = self.want.key().third_party.is_some();
        let cannot_ask = |option: &PcpOption| match option {
            PcpOption::Filter(_) => is_unguarded,
            PcpOption::Unknown(unknown) => unknown.is_mandatory(),
            _ => false,
        };
        if ![Protocol::TCP, Protocol::UDP].contains(&map.protocol) || map.internal_port == Port::ALL {
            Some(ResultCode::UNSUPP_PROTOCOL)
        } else if remote.is_some() {
            Some(ResultCode::UNSUPP_OPCODE)
        } else {
            options.iter().any(cannot_ask).then_some(ResultCode::UNSUPP_OPTION)
        }
    }

    fn inside(&self, own: IpAddr, offset: u16) -> Inside {
        let sender = self.want.sender.unwrap_or(own);
        let port = self.want.map.internal_port.0.saturating_add(offset);
        let endpoint = SocketAddr::new(self.want.key().third_party.unwrap_or(sender), port);
        Inside { protocol: self.want.map.protocol, endpoint, sender }
    }

    fn offset_of(&self, inside: Inside) -> u16 {
        inside.endpoint.port() - self.want.map.internal_port.0
    }

    /// The public port to ask for.
    fn wish(&self) -> u16 {
        Some(self.want.map.external.port()).filter(|&port| port != 0).unwrap_or(self.want.map.internal_port.0)
    }

    /// PCP cannot insist on the ports of a set, but a forward's range is of no use elsewhere.
    fn is_exact(&self) -> bool {
        self.want.prefers_failure() || (self.want.pinned && self.port_set().is_some())
    }

    fn port_set(&self) -> Option<PortSet> {
        self.want
            .options
            .iter()
            .find_map(|it| if let PcpOption::PortSet(set) = it { Some(*set) } else { None })
    }

    fn size(&self) -> u16 {
        self.port_set().map_or(1, |set| set.size.get().min(MAX_PORTS))
    }

    fn lease(&self) -> Lifetime {
        self.want.lifetime.clamp(SHORTEST_LEASE, LONGEST_LEASE)
    }
}
