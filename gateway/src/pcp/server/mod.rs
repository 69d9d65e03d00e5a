//! The PCP and NAT-PMP server: turns a datagram into commands for the table, and outcomes into replies.

mod announce;
mod failure;
mod ingress;
mod map;
mod natpmp;
mod notifier;
mod options;
mod peer;
mod response;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod unknown;

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use failure::Failure;
pub use ingress::check_ingress;
pub use notifier::{Notice, Notifier};

use crate::config::Config;
use crate::host::Network;
use crate::table::{Command, Outcome, Table};
use crate::wire;
use crate::wire::pcp::{Lifetime, OpaqueRequest, Operation, RequestView, Response, ResultCode, WireError};

/// All that the server judges by. It keeps no state of its own between requests.
#[derive(Clone, Copy)]
pub struct Server<'a> {
    pub config: &'a Config,
    pub network: &'a Network,
    pub table: &'a Table,
    pub now: Instant,
}

/// What to do about a datagram.
pub enum Verdict {
    /// Send nothing, for this reason.
    Ignore(&'static str),
    Reply(Reply),
    /// One job, or one for each mapping that a port set overlaps; the subscriber's quota bounds those.
    Submit(Vec<Job>),
    /// Only the next NAT's server can answer.
    PassOn(OpaqueRequest),
}

/// A command for the table, whose outcome is owed a reply.
pub struct Job {
    pub command: Command,
    /// Takes the outcome, and the epoch at that time.
    pub finish: Box<dyn FnOnce(Outcome, u32) -> Reply>,
}

pub struct Reply {
    pub datagram: Vec<u8>,
    /// The reason, if this is an error response.
    pub refusal: Option<&'static str>,
}

/// The name under which a datagram's refusal is counted.
pub fn service(datagram: &[u8]) -> &'static str {
    if is_natpmp(datagram) { "natpmp" } else { "pcp" }
}

fn is_natpmp(datagram: &[u8]) -> bool {
    datagram.first() == Some(&wire::natpmp::VERSION)
}

impl Server<'_> {
    /// Processes a datagram that has passed [`check_ingress`].
    pub fn handle(&self, datagram: &[u8], source: SocketAddr, destination: IpAddr) -> Verdict {
        let pcp = &self.config.pcp;
        // RFC 6887 appendix A: the version picks the protocol. One that is off is a version unknown to the other.
        if !pcp.enabled || (pcp.natpmp && is_natpmp(datagram) && source.is_ipv4()) {
            return self.natpmp(datagram, source.ip(), destination);
        }
        let verdict = match RequestView::new(datagram) {
            Err(error @ (WireError::Truncated | WireError::WrongDirection)) => {
                Ok(Verdict::Ignore(error.reason()))
            }
            Err(error) => Err(error.into()),
            Ok(request) => self.dispatch(&request, datagram, source),
        };
        verdict.unwrap_or_else(|failure| Verdict::Reply(failure.reply(datagram, self.epoch())))
    }

    /// In the order of RFC 6887 §8.2.
    fn dispatch(
        &self,
        request: &RequestView,
        datagram: &[u8],
        source: SocketAddr,
    ) -> Result<Verdict, Failure> {
        if request.client != source.ip().to_canonical() {
            return Err(Failure::new(ResultCode::ADDRESS_MISMATCH, "address_mismatch"));
        }
        let Some(operation) = request.operation else {
            return self.unknown_opcode(request.client, datagram).map(Verdict::PassOn);
        };
        match operation {
            Operation::Announce => {
                check_announce_options(request)?;
                Ok(Verdict::Reply(Reply { datagram: announcement(self.epoch()), refusal: None }))
            }
            Operation::Map(map) => self.map(request, map, datagram, source).map(Verdict::Submit),
            Operation::Peer { map, remote } => {
                Ok(Verdict::Submit(vec![self.peer(request, map, remote, datagram, source)?]))
            }
        }
    }

    fn epoch(&self) -> u32 {
        self.table.epoch(self.now)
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
