//! The PCP server: turns a datagram into a command for the table, and the outcome into a reply.

mod announce;
mod ingress;
mod map;
#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::time::Instant;

pub use announce::Announcer;
pub use ingress::check_ingress;
pub use map::PendingReply;

use crate::table::{Command, Table};
use crate::wire::pcp::{Lifetime, Operation, RequestView, Response, ResultCode, WireError, error_response};

/// What to do about a datagram.
pub enum Verdict {
    /// Send nothing, for this reason.
    Ignore(&'static str),
    Reply(Reply),
    /// Run the command, and answer with its outcome.
    Submit(Command, Box<PendingReply>),
}

pub struct Reply {
    pub datagram: Vec<u8>,
    /// The reason, if this is an error response.
    pub refusal: Option<&'static str>,
}

/// Why a request gets an error response.
#[derive(Clone, Copy)]
struct Failure {
    result: ResultCode,
    lifetime: Lifetime,
    reason: &'static str,
}

impl Failure {
    fn new(result: ResultCode, reason: &'static str) -> Self {
        Self { result, lifetime: result.error_lifetime(), reason }
    }

    fn reply(self, request: &[u8], epoch: u32) -> Reply {
        let datagram = error_response(request, self.result, self.lifetime, epoch);
        Reply { datagram, refusal: Some(self.reason) }
    }
}

impl From<WireError> for Failure {
    fn from(error: WireError) -> Self {
        let result = match error {
            WireError::UnsupportedVersion => ResultCode::UNSUPP_VERSION,
            WireError::UnsupportedOpcode => ResultCode::UNSUPP_OPCODE,
            WireError::UnsupportedOption => ResultCode::UNSUPP_OPTION,
            WireError::MalformedOption => ResultCode::MALFORMED_OPTION,
            WireError::Truncated | WireError::WrongDirection | WireError::BadLength => {
                ResultCode::MALFORMED_REQUEST
            }
        };
        Self::new(result, error.reason())
    }
}

/// Processes a datagram that has passed [`check_ingress`], in the order of RFC 6887 §8.2.
pub fn handle(datagram: &[u8], source: SocketAddr, table: &Table, now: Instant) -> Verdict {
    let verdict = match RequestView::new(datagram) {
        Err(error @ (WireError::Truncated | WireError::WrongDirection)) => {
            Ok(Verdict::Ignore(error.reason()))
        }
        Err(error) => Err(error.into()),
        Ok(request) => dispatch(&request, datagram, source, table, now),
    };
    verdict.unwrap_or_else(|failure| Verdict::Reply(failure.reply(datagram, table.epoch(now))))
}

fn dispatch(
    request: &RequestView,
    datagram: &[u8],
    source: SocketAddr,
    table: &Table,
    now: Instant,
) -> Result<Verdict, Failure> {
    if request.client != source.ip().to_canonical() {
        return Err(Failure::new(ResultCode::ADDRESS_MISMATCH, "address_mismatch"));
    }
    match request.operation {
        Some(Operation::Announce) => {
            check_announce_options(request)?;
            Ok(Verdict::Reply(Reply { datagram: announcement(table.epoch(now)), refusal: None }))
        }
        Some(Operation::Map(map)) => map::process(request, map, datagram, source, table),
        Some(Operation::Peer { .. }) | None => Err(WireError::UnsupportedOpcode.into()),
    }
}

/// No option is defined for ANNOUNCE, so one that is mandatory to process cannot be (§7.3).
fn check_announce_options(request: &RequestView) -> Result<(), WireError> {
    for option in request.options()? {
        if option?.is_mandatory() {
            return Err(WireError::UnsupportedOption);
        }
    }
    Ok(())
}

/// An ANNOUNCE response, solicited or not (§14.1).
pub fn announcement(epoch: u32) -> Vec<u8> {
    let (result, lifetime) = (ResultCode::SUCCESS, Lifetime::ZERO);
    Response { result, lifetime, epoch, operation: Operation::Announce, options: Vec::new() }.emit()
}
