//! Asks a router once, in one protocol, whether it serves that and what its outer address is.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use super::dialect::{Dialect, Outcome, Task};
use super::natpmp::NatPmp;
use super::transit::{Arrival, Transmit};
use super::upnp::{Signature, Upnp};
use crate::config::UpstreamProtocol;
use crate::net::{Nonce, Port, Protocol, is_host};
use crate::wire::pcp::{Lifetime, Map, Operation, Request, Response, ResultCode, SERVER_PORT};

/// Someone is waiting, so PCP is repeated as quickly as NAT-PMP is.
const PCP_WAITS: [Duration; 3] =
    [Duration::from_millis(250), Duration::from_millis(500), Duration::from_secs(1)];
/// The mapping ends by itself after this, should its deletion be lost.
const MAP_LIFETIME: Lifetime = Lifetime(30);

/// What a router has answered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offer {
    pub address: Option<Ipv4Addr>,
    /// Why it gave no address.
    pub refusal: Option<ResultCode>,
    /// UPnP's type of service.
    pub service_type: Option<&'static str>,
}

/// It is driven as a [`Relay`](super::Relay) is, until [`poll_timeout`](Self::poll_timeout) is `None`.
pub struct Question {
    asker: Asker,
    offer: Option<Offer>,
}

enum Asker {
    Pcp(Pcp),
    NatPmp(NatPmp),
    Upnp(Box<Upnp>),
    Done,
}

struct Pcp {
    server: SocketAddr,
    request: Request,
    tries: usize,
    due: Instant,
}

impl Question {
    /// Changes nothing on the router. PCP tells no address in this way.
    pub fn new(protocol: UpstreamProtocol, own: IpAddr, router: IpAddr, seed: u64, now: Instant) -> Self {
        let mut asker = match protocol {
            UpstreamProtocol::Pcp => {
                Asker::Pcp(Pcp::new(own, router, Operation::Announce, Lifetime::ZERO, now))
            }
            UpstreamProtocol::NatPmp => Asker::NatPmp(NatPmp::new(own, router, seed)),
            UpstreamProtocol::Upnp => Asker::Upnp(Upnp::new(own, router, Signature(0), seed).into()),
        };
        asker.dialect().into_iter().for_each(|it| it.begin(Task::Address, now));
        Self { asker, offer: None }
    }

    /// Learns the address by PCP: maps the UDP port of `own`, which must be the asking socket's, and deletes that again.
    pub fn by_mapping(own: SocketAddr, router: IpAddr, nonce: Nonce, now: Instant) -> Self {
        let external = (Ipv4Addr::UNSPECIFIED, 0).into();
        let map = Map { nonce, protocol: Protocol::UDP, internal_port: Port(own.port()), external };
        Self {
            asker: Asker::Pcp(Pcp::new(own.ip(), router, Operation::Map(map), MAP_LIFETIME, now)),
            offer: None,
        }
    }

    /// `None` if the router has not answered.
    pub fn offer(&self) -> Option<Offer> {
        self.offer
    }

    pub fn poll_transmit(&mut self, now: Instant) -> Option<Transmit> {
        let Asker::Pcp(pcp) = &mut self.asker else {
            let transmit = self.asker.dialect()?.poll_transmit(now);
            self.follow_dialect();
            return transmit;
        };
        (pcp.due <= now).then_some(())?;
        // Only the replies may have been lost, so a mapping is deleted all the same.
        if pcp.tries == PCP_WAITS.len() && !pcp.turn_to_deletion(now) {
            self.asker = Asker::Done;
            return None;
        }
        (pcp.due, pcp.tries) = (now + PCP_WAITS[pcp.tries], pcp.tries + 1);
        Some(Transmit::datagram(pcp.request.client, pcp.server, pcp.request.emit()))
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        match &self.asker {
            Asker::Pcp(pcp) => Some(pcp.due),
            Asker::NatPmp(dialect) => dialect.poll_timeout(),
            Asker::Upnp(dialect) => dialect.poll_timeout(),
            Asker::Done => None,
        }
    }

    pub fn receive(&mut self, arrival: Arrival, now: Instant) {
        let Asker::Pcp(pcp) = &mut self.asker else {
            // What is ignored is a duplicate, or another host's.
            let _ = self.asker.dialect().map(|it| it.receive(arrival, &|_, _| None, now));
            return self.follow_dialect();
        };
        let Arrival::Datagram { source, bytes, .. } = arrival else { return };
        let Some(response) = Response::parse(bytes).ok().filter(|_| source == pcp.server) else { return };
        let is_refused = response.result != ResultCode::SUCCESS;
        let address = match (pcp.request.operation, response.operation) {
            (Operation::Announce, Operation::Announce) => None,
            (Operation::Map(asked), Operation::Map(got)) if asked.nonce == got.nonce => {
                let is_deleted = response.lifetime == Lifetime::ZERO || got.external.port() == 0;
                // A second reply to the request itself is no answer to its deletion.
                if !is_refused && is_deleted != (pcp.request.lifetime == Lifetime::ZERO) {
                    return;
                }
                if let IpAddr::V4(address) = got.external.ip() { Some(address) } else { None }
            }
            _ => return,
        };
        let (address, refusal) = (address.filter(|_| !is_refused), is_refused.then_some(response.result));
        self.offer.get_or_insert(Offer { address, refusal, service_type: None });
        if is_refused || !pcp.turn_to_deletion(now) {
            self.asker = Asker::Done;
        }
    }

    fn follow_dialect(&mut self) {
        let Some(outcome) = self.asker.dialect().and_then(|it| it.take_outcome()) else { return };
        let service_type = if let Asker::Upnp(upnp) = &self.asker { upnp.service_type() } else { None };
        let offer = Offer { service_type, ..Offer::default() };
        self.offer = match outcome {
            Outcome::Address(address) => {
                Some(Offer { address: Some(address).filter(|&it| is_host(it.into())), ..offer })
            }
            Outcome::Refused(result) => Some(Offer { refusal: Some(result), ..offer }),
            _ => None,
        };
        self.asker = Asker::Done;
    }
}

impl Asker {
    fn dialect(&mut self) -> Option<&mut dyn Dialect> {
        match self {
            Self::NatPmp(dialect) => Some(dialect),
            Self::Upnp(dialect) => Some(&mut **dialect),
            Self::Pcp(_) | Self::Done => None,
        }
    }
}

impl Pcp {
    fn new(client: IpAddr, router: IpAddr, operation: Operation, lifetime: Lifetime, now: Instant) -> Self {
        let request = Request { lifetime, client, operation, options: Vec::new() };
        Self { server: SocketAddr::new(router, SERVER_PORT), request, tries: 0, due: now }
    }

    /// False if there is nothing to delete.
    fn turn_to_deletion(&mut self, now: Instant) -> bool {
        (self.tries, self.due) = (0, now);
        std::mem::replace(&mut self.request.lifetime, Lifetime::ZERO) != Lifetime::ZERO
    }
}
