//! The PCP and NAT-PMP server: turns a datagram into commands for the table, and outcomes into replies.

mod announce;
mod failure;
mod ingress;
mod ipv6;
mod map;
mod natpmp;
mod notifier;
mod options;
mod peer;
mod response;
mod sibling;
#[cfg(any(test, feature = "fuzzing"))]
pub mod testing;
#[cfg(test)]
mod tests;
mod unknown;

use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Instant;

use failure::Failure;
pub use ingress::check_ingress;
use ipv6::Sender;
pub use notifier::{Notice, Notifier};

use crate::config::Config;
use crate::host::Network;
use crate::table::{Command, Outcome, Table};
use crate::wire;
use crate::wire::pcp::{
    Lifetime, OpaqueRequest, Operation, PcpOption, RequestView, Response, ResultCode, WireError,
};

/// All that the server judges by. It keeps no state of its own between requests.
#[derive(Clone, Copy)]
pub struct Server<'a> {
    pub config: &'a Config,
    pub network: &'a Network,
    pub table: &'a Table,
    /// That of the NAT-PMP client being answered, where there are several.
    pub pool_address: Option<IpAddr>,
    /// The address of [`Self::sibling_to_confirm`], if it has been confirmed.
    pub sibling: Option<Ipv6Addr>,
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
            Ok(request) => self.dispatch(&request, datagram, self.sender(source, destination)),
        };
        verdict.unwrap_or_else(|failure| Verdict::Reply(failure.reply(datagram, self.epoch())))
    }

    /// In the order of RFC 6887 §8.2.
    fn dispatch(&self, request: &RequestView, datagram: &[u8], sender: Sender) -> Result<Verdict, Failure> {
        if request.client != sender.endpoint.ip().to_canonical() {
            return Err(Failure::new(ResultCode::ADDRESS_MISMATCH, "address_mismatch"));
        }
        let Some(operation) = request.operation else {
            return self.unknown_opcode(request.client, datagram).map(Verdict::PassOn);
        };
        match operation {
            Operation::Announce => {
                let datagram = self.announcement(asks_for_prefix64(request)?);
                Ok(Verdict::Reply(Reply { datagram, refusal: None }))
            }
            Operation::Map(map) => self.map(request, map, datagram, sender).map(Verdict::Submit),
            Operation::Peer { map, remote } => {
                Ok(Verdict::Submit(vec![self.peer(request, map, remote, datagram, sender)?]))
            }
        }
    }

    /// An ANNOUNCE response, solicited or not (§14.1).
    fn announcement(&self, with_prefix64: bool) -> Vec<u8> {
        announcement_with(self.epoch(), self.prefix64().filter(|_| with_prefix64))
    }

    fn epoch(&self) -> u32 {
        self.table.epoch(self.now)
    }
}

/// ANNOUNCE has no other option, so one that is mandatory to process cannot be (§7.3).
fn asks_for_prefix64(request: &RequestView) -> Result<bool, WireError> {
    let mut asks = false;
    for option in request.options()? {
        match option? {
            PcpOption::Prefix64(_) if asks => return Err(WireError::MalformedOption),
            PcpOption::Prefix64(_) => asks = true,
            option if option.is_mandatory() => return Err(WireError::UnsupportedOption),
            _ => {}
        }
    }
    Ok(asks)
}

fn announcement_with(epoch: u32, option: Option<PcpOption>) -> Vec<u8> {
    let (result, lifetime) = (ResultCode::SUCCESS, Lifetime::ZERO);
    Response { result, lifetime, epoch, operation: Operation::Announce, options: Vec::from_iter(option) }
        .emit()
}

#[cfg(test)]
pub fn announcement(epoch: u32) -> Vec<u8> {
    announcement_with(epoch, None)
}
