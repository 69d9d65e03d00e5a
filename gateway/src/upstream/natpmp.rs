//! The client's side of NAT-PMP (RFC 6886 §3).

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::dialect::{Dialect, Holder, Inside, Outcome, Task};
use super::transit::{Arrival, Transmit};
use crate::net::Port;
use crate::pcp::client::{EpochCheck, Ignored, RECOVERY_SPREAD};
use crate::wire::natpmp::{self, Body, Map, Request, Response};
use crate::wire::pcp::{Lifetime, ResultCode, SERVER_PORT};

/// §3.1. Each further wait is twice as long.
const FIRST_WAIT: Duration = Duration::from_millis(250);
/// §3.1 would have nine tries, in two minutes. A request gets three and is then put off, so that it holds up no other.
const TRIES: u32 = 3;

pub struct NatPmp {
    own: IpAddr,
    server: SocketAddr,
    rng: SmallRng,
    asking: Option<Asking>,
    outcome: Option<Outcome>,
    epoch: EpochCheck,
    loss: Option<Duration>,
}

struct Asking {
    sender: IpAddr,
    request: Request,
    tries: u32,
    due: Instant,
}

impl NatPmp {
    pub fn new(own: IpAddr, router: IpAddr, seed: u64) -> Self {
        Self {
            own,
            server: SocketAddr::new(router, SERVER_PORT),
            rng: SmallRng::seed_from_u64(seed),
            asking: None,
            outcome: None,
            epoch: EpochCheck::default(),
            loss: None,
        }
    }
}

impl Dialect for NatPmp {
    fn begin(&mut self, task: Task, now: Instant) {
        let map = |inside: Inside, external_port, lifetime| {
            let (protocol, internal_port) = (inside.protocol, Port(inside.endpoint.port()));
            (inside.sender, Request::Map(Map { protocol, internal_port, external_port, lifetime }))
        };
        let (sender, request) = match task {
            Task::Address => (self.own, Request::ExternalAddress),
            // Only a renewal can tell whether a mapping is still there.
            Task::Open(opening) => map(opening.inside, opening.public, opening.lifetime),
            Task::Close(inside, _) => map(inside, Port(0), Lifetime::ZERO),
            // NAT-PMP lists nothing, and each of its mappings ends by itself.
            Task::Tidy(_) => return self.outcome = Some(Outcome::Tidied(None)),
        };
        self.asking = Some(Asking { sender, request, tries: 0, due: now });
    }

    /// A check is a renewal, for which miniupnpd closes the port for a moment. The epoch tells of a restart.
    fn check_spacing(&self) -> Duration {
        Duration::from_mins(2)
    }

    fn poll_transmit(&mut self, now: Instant) -> Option<Transmit> {
        let asking = self.asking.as_mut().filter(|it| it.due <= now)?;
        if asking.tries == TRIES {
            (self.asking, self.outcome) = (None, Some(Outcome::Unanswered));
            return None;
        }
        asking.due = now + FIRST_WAIT * (1 << asking.tries);
        asking.tries += 1;
        Some(Transmit::datagram(asking.sender, self.server, asking.request.emit()))
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.asking.as_ref().map(|it| it.due)
    }

    fn receive(&mut self, arrival: Arrival, _: Holder, now: Instant) -> Result<(), Ignored> {
        let Arrival::Datagram { source, destination, bytes } = arrival else {
            return Err(Ignored::Unexpected);
        };
        if source != self.server {
            return Err(Ignored::WrongSource);
        }
        let Response { epoch, body } = Response::parse(bytes).map_err(Ignored::Malformed)?;
        let asked =
            self.asking.as_ref().filter(|it| it.tries > 0 && destination.is_none_or(|to| to == it.sender));
        let outcome = asked.and_then(|it| outcome_of(it.request, body));
        if outcome.is_none() && !matches!(body, Body::ExternalAddress(Ok(_))) {
            return Err(Ignored::Unexpected);
        }
        if !self.epoch.is_valid(epoch, now) {
            // §3.7: the clients that hear one announcement must not all ask at once.
            let share = if outcome.is_some() { 0.0 } else { self.rng.random() };
            self.loss = Some(RECOVERY_SPREAD.mul_f64(share));
        }
        if outcome.is_some() {
            (self.asking, self.outcome) = (None, outcome);
        }
        Ok(())
    }

    fn take_outcome(&mut self) -> Option<Outcome> {
        self.outcome.take()
    }

    fn take_loss(&mut self) -> Option<Duration> {
        self.loss.take()
    }
}

/// `None` if the response is not to this request.
fn outcome_of(request: Request, body: Body) -> Option<Outcome> {
    let is_about =
        |asked: Map, got: Map| (asked.protocol, asked.internal_port) == (got.protocol, got.internal_port);
    match (request, body) {
        // That is the answer to a PCP request, which a search may send from the same socket.
        (_, Body::MapRefused(natpmp::ResultCode::UnsupportedVersion, _)) => None,
        (Request::ExternalAddress, Body::ExternalAddress(Ok(address))) => Some(Outcome::Address(address)),
        (Request::ExternalAddress, Body::ExternalAddress(Err(result))) => Some(refused(result)),
        (Request::Map(asked), Body::MapRefused(result, got))
            if got.is_none_or(|got| is_about(asked, got)) =>
        {
            Some(refused(result))
        }
        (Request::Map(asked), Body::Map(got)) if is_about(asked, got) => {
            match (asked.lifetime == Lifetime::ZERO, got.lifetime == Lifetime::ZERO) {
                (true, true) => Some(Outcome::Closed),
                (false, false) if got.external_port.0 != 0 => {
                    Some(Outcome::Opened(got.external_port, got.lifetime.min(asked.lifetime).duration()))
                }
                _ => None,
            }
        }
        _ => None,
    }
}

fn refused(result: natpmp::ResultCode) -> Outcome {
    Outcome::Refused(match result {
        natpmp::ResultCode::NetworkFailure => ResultCode::NETWORK_FAILURE,
        natpmp::ResultCode::OutOfResources => ResultCode::NO_RESOURCES,
        _ => ResultCode::NOT_AUTHORIZED,
    })
}
