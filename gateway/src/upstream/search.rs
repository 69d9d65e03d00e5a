//! Looking for an address and a protocol that answer, while none is in use or the one in use does not answer (RFC 7488).
//!
//! All servers are asked at once (§4), each at one address after another (§3). They are asked for the address
//! mapping alone, so the mappings stay where they are until another address has proved to work.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::SmallRng;

use super::request::may_be_about_an_optional_option;
use super::servers::Contact;
use super::session::Session;
use super::transit::{Arrival, Transmit};
use crate::config::UpstreamProtocol;
use crate::pcp::client::{Answer, Ignored, Key};
use crate::wire::pcp::ResultCode;

/// How much later each protocol is asked than the one before, so that a router that has the best hears of no other.
const STAGGER: Duration = Duration::from_millis(250);
/// How long a protocol that has answered waits for a better one, which may have been asked before the router was up.
const GRACE: Duration = Duration::from_secs(2);

/// How many requests a PCP server's address gets, and how long a server rests after all of its addresses have failed.
#[derive(Clone, Copy)]
struct Pace {
    tries: u32,
    rest: Duration,
}

/// §3, steps 3 and 5.
const PCP_ALONE: Pace = Pace { tries: 4, rest: Duration::from_mins(15) };
/// A provider's router that has no PCP boots more slowly than the gateway, and announces nothing.
const ANY_PROTOCOL: Pace = Pace { tries: 2, rest: Duration::from_secs(10) };

pub struct Search {
    walks: Vec<Walk>,
    pace: Pace,
    /// The protocol of the session in use, which goes on asking by itself.
    in_use: Option<UpstreamProtocol>,
    found: Option<Found>,
}

/// The search among one server's addresses, in one protocol.
struct Walk {
    contacts: Vec<Contact>,
    /// The place of the protocol in the order of preference.
    rank: usize,
    /// The address being asked, or the next to be.
    position: usize,
    session: Option<Session>,
    /// When the next round begins, while none is under way.
    rests_until: Option<Instant>,
    has_failed: bool,
}

/// The best session that has been answered.
struct Found {
    session: Session,
    rank: usize,
    waits_until: Instant,
}

impl Search {
    /// `servers` has the contacts of each server in each of the `protocols`.
    pub fn new(
        servers: &[Vec<Contact>],
        protocols: &[UpstreamProtocol],
        in_use: Option<Contact>,
        now: Instant,
    ) -> Self {
        let walk = |server: &Vec<Contact>| {
            let contacts = Vec::from_iter(server.iter().copied().filter(|&contact| Some(contact) != in_use));
            let protocol = contacts.first()?.protocol;
            let rank = protocols.iter().position(|&it| it == protocol)?;
            let rests_until = (rank > 0).then(|| now + STAGGER * rank as u32);
            Some(Walk { contacts, rank, position: 0, session: None, rests_until, has_failed: false })
        };
        Self {
            walks: servers.iter().filter_map(walk).collect(),
            pace: if protocols == [UpstreamProtocol::Pcp] { PCP_ALONE } else { ANY_PROTOCOL },
            in_use: in_use.map(|it| it.protocol),
            found: None,
        }
    }

    /// Whether every address has had its turn, in vain.
    pub fn is_exhausted(&self) -> bool {
        self.found.is_none() && self.walks.iter().all(|walk| walk.has_failed)
    }

    pub fn poll_transmit(&mut self, rng: &mut SmallRng, now: Instant) -> Option<Transmit> {
        let (pace, rank) = (self.pace, self.rank_to_beat());
        self.walks
            .iter_mut()
            .filter(|walk| walk.rank < rank)
            .find_map(|walk| walk.poll_transmit(pace, rng, now))
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let timeout = |walk: &Walk| walk.session.as_ref().map_or(walk.rests_until, Session::poll_timeout);
        let walks = self.walks.iter().filter(|walk| walk.rank < self.rank_to_beat());
        walks.filter_map(timeout).chain(self.found.as_ref().map(|it| it.waits_until)).min()
    }

    pub fn note_rejection(&mut self, server: IpAddr) {
        self.walks
            .iter_mut()
            .filter_map(|walk| walk.session.as_mut())
            .for_each(|it| it.note_rejection(server));
    }

    /// Returns whether the session in use should now ask again, because its router has answered in another protocol. An
    /// address whose turn is over is not heard (§3, step 4).
    pub fn receive(&mut self, arrival: Arrival, now: Instant) -> Result<bool, Ignored> {
        let mut ignored = Ignored::Unexpected;
        for place in 0..self.walks.len() {
            match self.walks[place].session.as_mut().map(|session| session.receive(arrival, now)) {
                Some(Ok(answer)) => return Ok(answer.is_some_and(|it| self.answered(place, it, now))),
                Some(Err(why)) if why != Ignored::WrongSource && ignored != Ignored::Elsewhere => {
                    ignored = why
                }
                _ => {}
            }
        }
        Err(ignored)
    }

    /// The session to use, once no better one can be expected.
    pub fn take_found(&mut self, now: Instant) -> Option<Session> {
        let found = self.found.as_ref()?;
        let may_improve = self.in_use.is_some_and(|it| it != found.session.contact.protocol)
            || self.walks.iter().any(|walk| walk.rank < found.rank && !walk.is_resting(now));
        self.found.take_if(|it| !may_improve || it.waits_until <= now).map(|it| it.session)
    }

    fn answered(&mut self, place: usize, (key, answer): (Key, Answer), now: Instant) -> bool {
        let (to_beat, walk) = (self.rank_to_beat(), &mut self.walks[place]);
        let Some(session) = &mut walk.session else { return false };
        session.learn(key, answer, &mut Vec::new(), now);
        let may_replace = self.in_use.is_none_or(|it| it == UpstreamProtocol::Pcp);
        let rank = match answer {
            Answer::Granted { .. } => Some(walk.rank),
            // A server beyond a NAT that does not speak PCP is of no use.
            Answer::Refused { result: ResultCode::ADDRESS_MISMATCH, .. } => None,
            // The session asks again without the option.
            Answer::Refused { result, .. }
                if may_be_about_an_optional_option(result) && session.poll_timeout() <= Some(now) =>
            {
                return false;
            }
            // A PCP server that refuses the address mapping may still grant others, but any protocol that works is better.
            _ if session.speaks_pcp() && may_replace => Some(UpstreamProtocol::ALL.len()),
            _ => None,
        };
        let Some(rank) = rank.filter(|&it| it < to_beat) else {
            session.rejected = true;
            return false;
        };
        let Some(session) = walk.session.take() else { return false };
        walk.rests_until = Some(now + self.pace.rest);
        let (protocol, is_granted) = (session.contact.protocol, session.public_address().is_some());
        self.found = Some(Found { session, rank, waits_until: now + GRACE });
        for better in self.walks.iter_mut().filter(|walk| walk.rank < rank && is_granted) {
            (better.session, better.rests_until) = (None, None);
        }
        // Of PCP servers alone, the first to answer is taken, whatever it says.
        self.walks.retain(|walk| is_granted || walk.contacts[0].protocol != protocol);
        self.in_use.is_some_and(|it| it != protocol)
    }

    fn rank_to_beat(&self) -> usize {
        self.found.as_ref().map_or(usize::MAX, |it| it.rank)
    }
}

impl Walk {
    fn is_resting(&self, now: Instant) -> bool {
        self.has_failed && self.rests_until.is_some_and(|at| now < at)
    }

    fn poll_transmit(&mut self, pace: Pace, rng: &mut SmallRng, now: Instant) -> Option<Transmit> {
        while self.rests_until.is_none_or(|at| at <= now) {
            self.rests_until = None;
            let contact = self.contacts[self.position];
            let session = self.session.get_or_insert_with(|| Session::new(contact, rng.random(), now));
            let transmit = session.poll_transmit(now);
            if !session.has_failed(pace.tries) {
                return transmit;
            }
            self.session = None;
            self.position = (self.position + 1) % self.contacts.len();
            if self.position == 0 {
                (self.rests_until, self.has_failed) = (Some(now + pace.rest), true);
            }
        }
        None
    }
}
