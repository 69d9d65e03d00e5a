//! Follows the outer address of one external address.
//!
//! Every server is asked, so that one which has failed is known before it is needed. The address is that of one server
//! for as long as that answers, since two servers may see different addresses and clients must not be told them in turn.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::query::{Failure, Ignored, Outcome, PATIENCE, Query, Step};
use crate::config::StunServer;
use crate::net::{is_host, is_public};
use crate::wire::stun::TransactionId;

/// The rest after an answer. Only asking shows that the address has changed.
pub const REFRESH: Duration = Duration::from_secs(20);
/// The rest after a failure doubles from the first to the longest.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_mins(1);

#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Find this name's addresses, and give them to [`Watch::looked_up`].
    LookUp(String),
    Send(SocketAddrV4, Vec<u8>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Finding {
    /// No server has given an address, and one has yet to have its first turn.
    Awaited,
    /// The latest address. It stays while no server answers, since their silence does not change it.
    Address(Ipv4Addr),
    /// Every server has failed, and none has ever given an address.
    Nothing,
}

pub struct Watch {
    servers: Vec<Server>,
    /// The address, and the place of the server that gave it.
    found: Option<(Ipv4Addr, usize)>,
    rng: StdRng,
}

struct Server {
    name: StunServer,
    /// `None` while the name must be looked up, as it must after each failure.
    address: Option<Ipv4Addr>,
    stage: Stage,
    /// The failures since the last answer. Each leads to the name's next address.
    failures: u32,
    last: Option<Outcome>,
}

enum Stage {
    Resting(Instant),
    /// A lookup cannot be ended. It counts as a failure from this time on, but its result is still taken.
    LookingUp(Option<Instant>),
    Asking(Query),
}

impl Watch {
    /// The transaction IDs derive from `seed`, which must be cryptographically random.
    pub fn new(servers: &[StunServer], seed: [u8; 32], now: Instant) -> Self {
        let server = |name: &StunServer| Server {
            name: name.clone(),
            address: name.address(),
            stage: Stage::Resting(now),
            failures: 0,
            last: None,
        };
        Self { servers: servers.iter().map(server).collect(), found: None, rng: StdRng::from_seed(seed) }
    }

    pub fn finding(&self) -> Finding {
        match self.found {
            Some((address, _)) => Finding::Address(address),
            None if self.servers.iter().any(|it| it.last.is_none()) => Finding::Awaited,
            None => Finding::Nothing,
        }
    }

    /// Each server, with how its last turn ended.
    pub fn servers(&self) -> impl Iterator<Item = (&StunServer, Option<&Outcome>)> {
        self.servers.iter().map(|it| (&it.name, it.last.as_ref()))
    }

    /// Ends every rest, because the way to the servers may have changed.
    pub fn ask_now(&mut self, now: Instant) {
        for server in &mut self.servers {
            if let Stage::Resting(until) = &mut server.stage {
                *until = now;
            }
        }
    }

    /// What is due. Call it after every other call.
    pub fn poll(&mut self, now: Instant) -> Vec<Action> {
        let actions = self.servers.iter_mut().filter_map(|it| it.poll(&mut self.rng, now)).collect();
        self.choose();
        actions
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let timeout = |server: &Server| match &server.stage {
            Stage::Resting(at) => Some(*at),
            Stage::LookingUp(at) => *at,
            Stage::Asking(query) => Some(query.due()),
        };
        self.servers.iter().filter_map(timeout).min()
    }

    /// Takes the result of a lookup, with the resolver's words if it has failed.
    pub fn looked_up(&mut self, name: &str, result: &Result<Vec<Ipv4Addr>, String>, now: Instant) {
        let waits = |it: &&mut Server| it.name.host == name && matches!(it.stage, Stage::LookingUp(_));
        // A filtering resolver answers with 0.0.0.0 or 127.0.0.1.
        let hosts = Vec::from_iter(result.iter().flatten().copied().filter(|&it| is_host(it.into())));
        for server in self.servers.iter_mut().filter(waits) {
            if hosts.is_empty() {
                let cause = result.clone().err().unwrap_or_else(|| "it has no usable IPv4 address".into());
                server.finish(Err(Failure::Unresolved(cause)), now);
            } else {
                server.address = Some(hosts[server.failures as usize % hosts.len()]);
                server.stage = Stage::Resting(now);
            }
        }
    }

    /// A request to this endpoint could not be sent, or has drawn a hard ICMP error (RFC 8489 §6.2.1).
    pub fn unreachable(&mut self, endpoint: SocketAddr, cause: &str, now: Instant) {
        for server in &mut self.servers {
            if matches!(&server.stage, Stage::Asking(query) if endpoint == query.server().into()) {
                server.finish(Err(Failure::Unreachable(cause.into())), now);
            }
        }
    }

    /// Takes a datagram that came to the external address, by its uplink.
    pub fn receive(&mut self, source: SocketAddr, datagram: &[u8], now: Instant) -> Result<(), Ignored> {
        let mut ignored = Ignored::Unexpected;
        // Two names may lead to one server.
        for server in &mut self.servers {
            let Stage::Asking(query) = &server.stage else { continue };
            match query.receive(source, datagram) {
                Ok(outcome) => {
                    server.finish(outcome.and_then(public), now);
                    return Ok(());
                }
                Err(Ignored::Unexpected) => {}
                Err(other) => ignored = other,
            }
        }
        Err(ignored)
    }

    fn choose(&mut self) {
        let mut places = self.found.map(|(_, place)| place).into_iter().chain(0..self.servers.len());
        let answer = |place: usize| Some((*self.servers[place].last.as_ref()?.as_ref().ok()?.ip(), place));
        self.found = places.find_map(answer).or(self.found);
    }
}

/// Hairpins take what hosts send to the outer address, so a server must not be able to name one of a LAN.
fn public(mapped: SocketAddrV4) -> Outcome {
    let address = *mapped.ip();
    if is_host(address.into()) && is_public(address) { Ok(mapped) } else { Err(Failure::NotPublic(address)) }
}

impl Server {
    fn poll(&mut self, rng: &mut StdRng, now: Instant) -> Option<Action> {
        loop {
            match (&mut self.stage, self.address) {
                (Stage::Resting(until), _) if now < *until => return None,
                (Stage::Resting(_), None) => {
                    self.stage = Stage::LookingUp(Some(now + PATIENCE));
                    return Some(Action::LookUp(self.name.host.clone()));
                }
                (Stage::Resting(_), Some(address)) => {
                    let server = SocketAddrV4::new(address, self.name.port);
                    self.stage = Stage::Asking(Query::new(server, TransactionId(rng.random()), now));
                }
                (Stage::LookingUp(overdue), _) => {
                    overdue.take_if(|at| *at <= now)?;
                    self.last = Some(Err(Failure::Unresolved("the resolver does not answer".into())));
                }
                (Stage::Asking(query), _) => match query.poll(now) {
                    Step::Send(request) => return Some(Action::Send(query.server(), request)),
                    Step::Wait => return None,
                    Step::TimedOut => self.finish(Err(Failure::Silent), now),
                },
            }
        }
    }

    fn finish(&mut self, outcome: Outcome, now: Instant) {
        let rest = if outcome.is_ok() {
            self.failures = 0;
            REFRESH
        } else {
            let rest = FIRST_RETRY.saturating_mul(2_u32.saturating_pow(self.failures)).min(LONGEST_RETRY);
            (self.address, self.failures) = (self.name.address(), self.failures.saturating_add(1));
            rest
        };
        (self.stage, self.last) = (Stage::Resting(now + rest), Some(outcome));
    }
}
