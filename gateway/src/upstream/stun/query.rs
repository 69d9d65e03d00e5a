//! One Binding transaction over UDP (RFC 8489 §6.2.1).

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::{Duration, Instant};

use crate::wire::stun::{self, Response, TransactionId, WireError};

/// The wait after the first request. It doubles after each further one.
const RTO: Duration = Duration::from_millis(500);
/// Rc. The standard's default of 7 takes 39.5 s, for which clients would have no address.
const REQUESTS: u32 = 4;
/// How long a silent server is waited for.
pub const PATIENCE: Duration = RTO.saturating_mul((1 << REQUESTS) - 1);

/// Why a server has given no address. Each message follows the server's name.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("cannot be looked up: {0}")]
    Unresolved(String),
    #[error("cannot be reached: {0}")]
    Unreachable(String),
    #[error("does not answer")]
    Silent,
    #[error("answers with error {0}")]
    Error(u16),
    #[error("answers with no usable IPv4 address")]
    Unusable,
    #[error("sees {0}, which is not a public address")]
    NotPublic(Ipv4Addr),
}

/// Why a datagram counts for nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ignored {
    /// No request to its source is under way.
    Unexpected,
    Wire(WireError),
}

impl Ignored {
    pub fn reason(self) -> &'static str {
        match self {
            Self::Unexpected => "unexpected",
            Self::Wire(error) => error.reason(),
        }
    }
}

/// The request's source as the server saw it, or why that is not known.
pub type Outcome = Result<SocketAddrV4, Failure>;

pub enum Step {
    /// Send this to the server.
    Send(Vec<u8>),
    /// Poll again at [`Query::due`], unless a datagram ends the query first.
    Wait,
    /// The query has failed, as [`Failure::Silent`].
    TimedOut,
}

pub struct Query {
    server: SocketAddrV4,
    id: TransactionId,
    sent: u32,
    due: Instant,
}

impl Query {
    pub fn new(server: SocketAddrV4, id: TransactionId, now: Instant) -> Self {
        Self { server, id, sent: 0, due: now }
    }

    pub fn server(&self) -> SocketAddrV4 {
        self.server
    }

    pub fn due(&self) -> Instant {
        self.due
    }

    pub fn poll(&mut self, now: Instant) -> Step {
        if now < self.due {
            Step::Wait
        } else if self.sent == REQUESTS {
            Step::TimedOut
        } else {
            (self.due, self.sent) = (now + RTO * (1 << self.sent), self.sent + 1);
            Step::Send(stun::request(self.id))
        }
    }

    /// Returns how the query has ended, if this datagram ends it.
    pub fn receive(&self, source: SocketAddr, datagram: &[u8]) -> Result<Outcome, Ignored> {
        if source != self.server.into() {
            return Err(Ignored::Unexpected);
        }
        Ok(match Response::parse(datagram, self.id).map_err(Ignored::Wire)? {
            Response::Mapped(mapped) => Ok(mapped),
            Response::Error(code) => Err(Failure::Error(code)),
            Response::Unusable => Err(Failure::Unusable),
        })
    }
}
