//! A PCP client that holds any number of mappings on one server.
//!
//! The caller feeds it datagrams with [`Client::receive`], sends what [`Client::poll_transmit`] returns, and
//! comes back at [`Client::poll_timeout`].

mod agenda;
mod backoff;
mod epoch;
mod exchange;
mod inquiry;
mod response;
mod schedule;
#[cfg(test)]
mod tests;
mod turns;
mod want;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

pub use agenda::Agenda;
pub use epoch::EpochCheck;
use exchange::{Exchange, Grant, MIN_SPACING};
pub use inquiry::{Announcement, Inquiry};
pub use response::Ignored;
use response::MAX_ERROR_LIFETIME;
pub use schedule::{Schedule, Urgency};
pub use want::{Key, Want};

use crate::net::Subscriber;
use crate::wire::pcp::{PcpOption, PortSet, Response, ResultCode};

/// Requests in flight at once, so that restoring a large table does not overrun the server's socket.
const WINDOW: usize = 64;
/// A request with no answer by then gives up its place in the window.
const FLIGHT_TIME: Duration = Duration::from_millis(500);
/// The server counts as silent when a request goes out after this long without an answer: the third try.
pub const SILENCE: Duration = Duration::from_secs(7);
/// RFC 6887 §14.1.3: the clients of a restarted server spread their recovery over this long.
pub const RECOVERY_SPREAD: Duration = Duration::from_secs(5);

/// What the server said of a mapping.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// Made, renewed or updated.
    Granted {
        external: SocketAddr,
        lifetime: Duration,
        /// The ports from `external` up, if there is more than one (RFC 7753 §4.2).
        set: Option<PortSet>,
    },
    /// The client asks again after `lifetime` unless told to forget the mapping. A deletion is not repeated.
    Refused {
        result: ResultCode,
        lifetime: Duration,
    },
    Deleted,
}

pub struct Client {
    address: IpAddr,
    server: SocketAddr,
    rng: SmallRng,
    exchanges: BTreeMap<Key, Exchange>,
    /// It has every mapping.
    schedule: Schedule,
    /// When each request in flight leaves the window.
    in_flight: Agenda<Key>,
    epoch: EpochCheck,
    /// When to ask for every mapping again.
    recover_at: Option<Instant>,
    recovered: Option<Instant>,
    unanswered_since: Option<Instant>,
    silent: bool,
    /// The server speaks another version, and is left alone until then.
    quiet_until: Option<Instant>,
}

impl Client {
    /// A client that sends from `address`. `seed` feeds the jitter of its timers.
    pub fn new(address: IpAddr, server: SocketAddr, seed: u64) -> Self {
        Self {
            address,
            server,
            rng: SmallRng::seed_from_u64(seed),
            exchanges: BTreeMap::new(),
            schedule: Schedule::default(),
            in_flight: Agenda::default(),
            epoch: EpochCheck::default(),
            recover_at: None,
            recovered: None,
            unanswered_since: None,
            silent: false,
            quiet_until: None,
        }
    }

    pub fn address(&self) -> IpAddr {
        self.address
    }

    pub fn server(&self) -> SocketAddr {
        self.server
    }

    /// Whether the server has left several tries unanswered, and has not been heard since.
    pub fn is_silent(&self) -> bool {
        self.silent
    }

    /// Asks at once, in place of any earlier request for that key. A mapping is then kept alive until it is
    /// deleted or forgotten; a deletion is repeated until it is answered or forgotten.
    pub fn request(&mut self, want: Want, urgency: Urgency, now: Instant) {
        self.request_for(None, want, urgency, now);
    }

    /// Like [`request`](Self::request), in turn with the awaited requests of other subscribers.
    pub fn request_for(
        &mut self,
        subscriber: Option<Subscriber>,
        want: Want,
        urgency: Urgency,
        now: Instant,
    ) {
        let key = want.key();
        self.exchanges.insert(key, Exchange::new(want, subscriber));
        self.schedule(key, urgency, now);
    }

    /// Stops all requests for a mapping, and leaves it to expire on the server.
    pub fn forget(&mut self, key: Key) {
        self.exchanges.remove(&key);
        self.schedule.cancel(key);
        self.in_flight.cancel(key);
    }

    /// When every mapping was last asked for again.
    pub fn recovered(&self) -> Option<Instant> {
        self.recovered
    }

    /// Asks for every mapping again from `at` on, as when the server has lost its state (§16.3.1).
    pub fn recover(&mut self, at: Instant) {
        // Forged or erratic epochs must not make the client flood the server.
        let at = self.recovered.map_or(at, |last| at.max(last + MIN_SPACING));
        self.recover_at = Some(self.recover_at.map_or(at, |planned| planned.min(at)));
    }

    /// The next datagram for the server.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.quiet_until = self.quiet_until.filter(|&until| now < until);
        if self.quiet_until.is_some() {
            return None;
        }
        if self.recover_at.take_if(|at| *at <= now).is_some() {
            self.recovered = Some(now);
            self.ask_again(|_| true, now);
        }
        while self.in_flight.pop_due(now).is_some() {}
        if self.in_flight.len() >= WINDOW {
            return None;
        }
        let (key, urgency) = self.schedule.pop_due(now)?;
        let exchange = self.exchanges.get_mut(&key)?;
        let datagram = exchange.want.request(self.address).emit();
        let next = exchange.sent(now, &mut self.rng);
        self.schedule(key, urgency, next);
        self.in_flight.set(key, now + FLIGHT_TIME);
        self.silent |= *self.unanswered_since.get_or_insert(now) + SILENCE <= now;
        Some(datagram)
    }

    /// When [`poll_transmit`](Self::poll_transmit) may next have something.
    pub fn poll_timeout(&self) -> Option<Instant> {
        if self.quiet_until.is_some() {
            return self.quiet_until;
        }
        if self.in_flight.len() >= WINDOW {
            return self.in_flight.next();
        }
        self.schedule.next().into_iter().chain(self.recover_at).min()
    }

    /// Checks a datagram (§8.3), and returns what it says of which mapping. An ANNOUNCE concerns none.
    pub fn receive(
        &mut self,
        source: SocketAddr,
        datagram: &[u8],
        now: Instant,
    ) -> Result<Option<(Key, Answer)>, Ignored> {
        self.receive_at(self.address, source, datagram, now)
    }

    /// The same for a datagram that came to `own`, which may be the [sender](Want::sender) of a request.
    pub fn receive_at(
        &mut self,
        own: IpAddr,
        source: SocketAddr,
        datagram: &[u8],
        now: Instant,
    ) -> Result<Option<(Key, Answer)>, Ignored> {
        let response = response::check(self.server, source, datagram).inspect_err(|ignored| {
            // §9: try again when the server may have been upgraded. No nonce vouches for this answer, so
            // it cannot silence a client whose server has spoken our version.
            if matches!(ignored, Ignored::OtherVersion(_)) && !self.epoch.has_begun() {
                self.quiet_until.get_or_insert(now + MAX_ERROR_LIFETIME);
                self.silent = true;
            }
        })?;
        let Some((key, map)) = Key::of(&response, Some(own).filter(|&own| own != self.address)) else {
            return self.announced(&response, now).map(|()| None);
        };
        if self.exchanges.get(&key).ok_or(Ignored::Unexpected)?.want.map.nonce != map.nonce {
            return Err(Ignored::WrongNonce);
        }
        let answer = self.answered(key, map.external, &response, now);
        self.heard(response.epoch, Duration::ZERO, now);
        answer.map(|answer| Some((key, answer)))
    }

    fn announced(&mut self, response: &Response, now: Instant) -> Result<(), Ignored> {
        if response.result != ResultCode::SUCCESS {
            return Err(Ignored::Unexpected);
        }
        // What was sent before the server first spoke found nobody listening.
        self.silent |= !self.epoch.has_begun();
        let delay = RECOVERY_SPREAD.mul_f64(self.rng.random());
        self.heard(response.epoch, delay, now);
        Ok(())
    }

    /// Notes a sign of life, and plans to recover after `delay` if the server has lost state.
    fn heard(&mut self, epoch: u32, delay: Duration, now: Instant) {
        self.unanswered_since = None;
        if self.silent {
            self.quiet_until = None;
        }
        if !self.epoch.is_valid(epoch, now) {
            self.recover(now + delay);
            self.silent = false;
        } else if std::mem::take(&mut self.silent) {
            // The outage is over: nothing need sit out its backoff.
            self.ask_again(|exchange| exchange.unanswered, now);
        }
    }

    fn answered(
        &mut self,
        key: Key,
        external: SocketAddr,
        response: &Response,
        now: Instant,
    ) -> Result<Answer, Ignored> {
        let exchange = self.exchanges.get_mut(&key).ok_or(Ignored::Unexpected)?;
        let success = response.result == ResultCode::SUCCESS;
        let fits = if success {
            exchange.want.check_success(external, response.lifetime)
        } else {
            exchange.unanswered.then_some(()).ok_or(Ignored::Stale)
        };
        if let Err(ignored) = fits {
            // Bad news that nobody asked for is an update (§14.2) or a late duplicate. Asking tells which.
            if exchange.grant.is_some() && !exchange.unanswered {
                let at = exchange.spaced(now);
                self.schedule.hasten(key, at);
            }
            return Err(ignored);
        }
        let lifetime = response::sane_lifetime(response);
        let refused = Answer::Refused { result: response.result, lifetime };
        if exchange.want.is_deletion() {
            // A deletion that has yet to leave cannot have been answered.
            if !exchange.unanswered {
                return Err(Ignored::Stale);
            }
            self.forget(key);
            return Ok(if success { Answer::Deleted } else { refused });
        }
        let (answer, next) = if success {
            let grant = Grant { external, expires: now + lifetime };
            if !exchange.is_news(grant) {
                return Err(Ignored::Stale);
            }
            let set = response.options.iter().find_map(|option| match option {
                PcpOption::PortSet(set) => Some(*set),
                _ => None,
            });
            (Answer::Granted { external, lifetime, set }, exchange.granted(grant, now, &mut self.rng))
        } else {
            (refused, exchange.refused(response.result, now + lifetime))
        };
        self.in_flight.cancel(key);
        self.schedule(key, Urgency::Background, next);
        Ok(answer)
    }

    fn ask_again(&mut self, chosen: impl Fn(&Exchange) -> bool, now: Instant) {
        for (&key, exchange) in self.exchanges.iter_mut().filter(|(_, exchange)| chosen(exchange)) {
            exchange.restart();
            self.schedule.hasten(key, now);
        }
    }

    fn schedule(&mut self, key: Key, urgency: Urgency, at: Instant) {
        self.schedule.set(key, self.exchanges.get(&key).and_then(|it| it.subscriber), urgency, at);
    }
}
