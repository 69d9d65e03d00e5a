//! Finds a router's connection service, and invokes actions on it (UPnP Device Architecture 1.1, sections 1 to 3).
//!
//! The service is looked for again whenever a call fails, since many routers choose another HTTP port at each boot.

use std::collections::VecDeque;
use std::mem;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use crate::net::is_host;
use crate::pcp::client::Ignored;
use crate::upstream::transit::{Arrival, CallId, Transmit};
use crate::wire::http::{Response, Url};
use crate::wire::igd::{Connection, Elements};
use crate::wire::ssdp::{self, Found};

/// How long one HTTP exchange may take, from the first SYN to the last byte.
pub const CALL_TIME: Duration = Duration::from_secs(5);
/// How long each round of searches is waited for. The first goes to the router alone. The others go to the group too,
/// since devices before UPnP 1.1 hear nothing else, and may take a second to answer.
const SEARCH_WAITS: [Duration; 3] =
    [Duration::from_millis(250), Duration::from_millis(750), Duration::from_millis(1500)];
/// Some routers answer only a search for their own version.
const TARGETS: [&str; 2] = [
    "urn:schemas-upnp-org:device:InternetGatewayDevice:2",
    "urn:schemas-upnp-org:device:InternetGatewayDevice:1",
];
pub const GET_ADDRESS: &str = "GetExternalIPAddress";

pub const ACTION_FAILED: u16 = 501;
pub const NOT_AUTHORIZED: u16 = 606;

pub struct Call {
    pub sender: IpAddr,
    pub action: &'static str,
    pub arguments: Vec<(&'static str, String)>,
}

/// The results of an action, or its UPnP error code.
pub type Reply = Result<Elements, u16>;

enum Stage {
    Idle,
    /// So many rounds have been sent.
    Searching(usize),
    Describing(Url),
    /// A router lists the connections that it could have. The one in use is the one that has an address.
    Choosing {
        untried: VecDeque<Connection>,
        best: Connection,
    },
    Calling,
}

pub struct ControlPoint {
    own: IpAddr,
    router: IpAddr,
    connection: Option<Connection>,
    /// That of the last connection.
    service_type: Option<&'static str>,
    stage: Stage,
    /// The call under way, or the one that waits for the service to be found.
    call: Option<Call>,
    /// The latest HTTP exchange.
    id: CallId,
    deadline: Option<Instant>,
    outbox: VecDeque<Transmit>,
    has_failed: bool,
}

impl ControlPoint {
    pub fn new(own: IpAddr, router: IpAddr, seed: u64) -> Self {
        Self {
            own,
            router,
            connection: None,
            service_type: None,
            stage: Stage::Idle,
            call: None,
            id: CallId(seed),
            deadline: None,
            outbox: VecDeque::new(),
            has_failed: false,
        }
    }

    pub fn own(&self) -> IpAddr {
        self.own
    }

    pub fn service_type(&self) -> Option<&'static str> {
        self.service_type
    }

    /// Has the next call look for the service again.
    pub fn hang_up(&mut self) {
        self.connection = None;
    }

    /// The call ends in a reply from [`Self::receive`], or in [`Self::take_failure`].
    pub fn call(&mut self, call: Call, now: Instant) {
        self.call = Some(call);
        match self.connection.take() {
            Some(connection) => self.invoke(connection, now),
            None => self.search(0, now),
        }
    }

    pub fn take_failure(&mut self) -> bool {
        mem::take(&mut self.has_failed)
    }

    pub fn poll_transmit(&mut self, now: Instant) -> Option<Transmit> {
        if self.deadline.take_if(|at| *at <= now).is_some() {
            match self.stage {
                Stage::Searching(rounds) => self.search(rounds, now),
                _ => _ = self.responded(None, now),
            }
        }
        self.outbox.pop_front()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.deadline
    }

    pub fn receive(&mut self, arrival: Arrival, now: Instant) -> Result<Option<Reply>, Ignored> {
        match (arrival, &self.stage) {
            (Arrival::Response(id, _), Stage::Idle | Stage::Searching(_)) if id == self.id => {
                Err(Ignored::Stale)
            }
            (Arrival::Response(id, response), _) if id == self.id => Ok(self.responded(response, now)),
            (Arrival::Response(..), _) => Err(Ignored::Stale),
            (Arrival::Datagram { source, .. }, _) if source.ip() != self.router => Err(Ignored::WrongSource),
            (Arrival::Datagram { bytes, .. }, stage) => {
                let found = Found::parse(bytes).filter(|it| it.target.contains(":InternetGatewayDevice:"));
                let location = Url::parse(&found.ok_or(Ignored::Unexpected)?.location);
                let location =
                    location.filter(|it| it.server.ip() == self.router).ok_or(Ignored::Elsewhere)?;
                // A router answers each of the searches, and the first answer is enough.
                if matches!(stage, Stage::Searching(_)) {
                    self.send(self.own, location.server, location.get(), now);
                    self.stage = Stage::Describing(location);
                }
                Ok(None)
            }
        }
    }

    fn search(&mut self, round: usize, now: Instant) {
        let Some(&wait) = SEARCH_WAITS.get(round) else { return self.fail() };
        for to in [self.router, ssdp::GROUP.into()].into_iter().take(round + 1) {
            let search =
                |target| Transmit::datagram(self.own, (to, ssdp::PORT).into(), ssdp::search(target).into());
            self.outbox.extend(TARGETS.map(search));
        }
        (self.stage, self.deadline) = (Stage::Searching(round + 1), Some(now + wait));
    }

    fn responded(&mut self, response: Option<&Response>, now: Instant) -> Option<Reply> {
        self.deadline = None;
        match mem::replace(&mut self.stage, Stage::Idle) {
            Stage::Idle | Stage::Searching(_) => {}
            Stage::Describing(location) => {
                let description = response.filter(|it| it.status == 200);
                let all =
                    description.and_then(|it| Connection::all_in(&it.body, &location)).unwrap_or_default();
                match &all[..] {
                    [] => self.fail(),
                    [only] => self.invoke(only.clone(), now),
                    [best, ..] => self.choose(best.clone(), all.into(), now),
                }
            }
            Stage::Choosing { mut untried, best } => {
                let has_address = response.and_then(reply_in).as_ref().and_then(address_in).is_some();
                match untried.pop_front().filter(|_| has_address) {
                    Some(connection) => self.invoke(connection, now),
                    None => self.choose(best, untried, now),
                }
            }
            Stage::Calling => match response.and_then(reply_in) {
                None => self.fail(),
                reply => return reply,
            },
        }
        None
    }

    fn choose(&mut self, best: Connection, untried: VecDeque<Connection>, now: Instant) {
        let Some(next) = untried.front() else { return self.invoke(best, now) };
        self.send(self.own, next.control.server, next.request(GET_ADDRESS, &[]), now);
        self.stage = Stage::Choosing { untried, best };
    }

    fn invoke(&mut self, connection: Connection, now: Instant) {
        if let Some(Call { sender, action, arguments }) = self.call.take() {
            self.send(sender, connection.control.server, connection.request(action, &arguments), now);
            self.stage = Stage::Calling;
        }
        (self.service_type, self.connection) = (Some(connection.service_type), Some(connection));
    }

    fn send(&mut self, source: IpAddr, server: SocketAddr, bytes: Vec<u8>, now: Instant) {
        self.id.0 = self.id.0.wrapping_add(1);
        self.outbox.push_back(Transmit { source, server, bytes, call: Some(self.id) });
        self.deadline = Some(now + CALL_TIME);
    }

    fn fail(&mut self) {
        (self.stage, self.connection, self.call, self.has_failed) = (Stage::Idle, None, None, true);
    }
}

/// `None` for a response that is not the service's, as when another server has taken its port.
fn reply_in(response: &Response) -> Option<Reply> {
    let elements = Elements::parse(&response.body).unwrap_or_default();
    match (response.status, elements.text("errorCode")) {
        (_, Some(code)) => Some(Err(code.parse().unwrap_or(ACTION_FAILED))),
        (200, None) => elements.text("Envelope").is_some().then_some(Ok(elements)),
        (401 | 403, None) => Some(Err(NOT_AUTHORIZED)),
        (500, None) => Some(Err(ACTION_FAILED)),
        _ => None,
    }
}

/// A router whose own uplink is down gives an empty address, or 0.0.0.0.
pub fn address_in(reply: &Reply) -> Option<Ipv4Addr> {
    let address: Ipv4Addr = reply.as_ref().ok()?.text("NewExternalIPAddress")?.parse().ok()?;
    is_host(address.into()).then_some(address)
}
