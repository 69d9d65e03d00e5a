//! Looking for an address that answers, while the one in use does not (RFC 7488).
//!
//! All servers are asked at once (§4), each at one address after another (§3). They are asked for the address
//! mapping alone, so the mappings stay where they are until another address has proved to work.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::SmallRng;

use super::Transmit;
use super::servers::Contact;
use super::session::Session;

/// §3, step 3: the requests that one address gets.
const MRC: u32 = 4;
/// §3, step 5.
const REST: Duration = Duration::from_mins(15);

pub struct Search(Vec<Walk>);

/// The search among one server's addresses.
struct Walk {
    contacts: Vec<Contact>,
    /// The address being asked, or the next to be.
    position: usize,
    session: Option<Session>,
    /// Set once every address has failed: when the latest round begins.
    again_at: Option<Instant>,
}

impl Search {
    /// `in_use` is left out, since its own session goes on asking.
    pub fn new(servers: &[Vec<Contact>], in_use: IpAddr) -> Self {
        let walk = |server: &Vec<Contact>| Walk {
            contacts: server.iter().copied().filter(|contact| contact.server != in_use).collect(),
            position: 0,
            session: None,
            again_at: None,
        };
        Self(servers.iter().map(walk).filter(|walk| !walk.contacts.is_empty()).collect())
    }

    /// Whether every address has had its turn.
    pub fn is_exhausted(&self) -> bool {
        self.0.iter().all(|walk| walk.again_at.is_some())
    }

    pub fn poll_transmit(&mut self, rng: &mut SmallRng, now: Instant) -> Option<Transmit> {
        self.0.iter_mut().find_map(|walk| walk.poll_transmit(rng, now))
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let timeout =
            |walk: &Walk| walk.session.as_ref().map_or(walk.again_at, |it| it.client.poll_timeout());
        self.0.iter().filter_map(timeout).min()
    }

    /// The session that is asking this address now. An address whose turn is over has none (§3, step 4).
    pub fn asking(&mut self, server: IpAddr) -> Option<&mut Session> {
        self.0.iter_mut().filter_map(|walk| walk.session.as_mut()).find(|session| session.server() == server)
    }

    /// Ends the search with the session that has been answered.
    pub fn finish(self, server: IpAddr) -> Option<Session> {
        self.0.into_iter().filter_map(|walk| walk.session).find(|session| session.server() == server)
    }
}

impl Walk {
    fn poll_transmit(&mut self, rng: &mut SmallRng, now: Instant) -> Option<Transmit> {
        while self.again_at.is_none_or(|at| at <= now) {
            let contact = self.contacts[self.position];
            let session = self.session.get_or_insert_with(|| Session::new(contact, rng.random(), now));
            let transmit = session.poll_transmit(now);
            // One request too many falls due when the last has had its time.
            if session.unanswered <= MRC && !session.rejected {
                return transmit;
            }
            self.session = None;
            self.position = (self.position + 1) % self.contacts.len();
            if self.position == 0 {
                self.again_at = Some(now + REST);
            }
        }
        None
    }
}
