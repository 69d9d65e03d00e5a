//! Keeps the table's mappings alive on the next NAT: the interworking function (RFC 6970) and the PCP
//! proxy (RFC 7648) in one. It does no I/O and reads no clock.
//!
//! It never changes the table. It takes the table's errands and a view of it, and returns reports.

mod departure;
mod job;
mod jobs;
mod request;
mod search;
mod servers;
mod session;
pub mod stun;
#[cfg(test)]
pub mod tests;

use std::mem;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::admin::{ServerSource, UpstreamState, UpstreamStatus};
use crate::config::{Upstream, UpstreamMode};
use crate::net::{Tunnel, UplinkId, is_public};
use crate::pcp::client::{Answer, Ignored};
use crate::table::{Errand, Refusal, Report, Table, View};
use crate::wire::pcp::ResultCode;
pub use departure::Departure;
use jobs::Jobs;
use search::Search;
use servers::{Contact, Servers};
use session::Session;

/// A request, and the addresses that it goes from and to.
pub struct Transmit {
    pub source: IpAddr,
    pub server: SocketAddr,
    pub datagram: Vec<u8>,
}

/// Talks to the NAT beyond one uplink, and is given views of the table on that uplink.
pub struct Relay {
    mode: UpstreamMode,
    servers: Servers,
    /// The servers that can be asked now, and where they came from.
    contacts: Vec<Vec<Contact>>,
    source: ServerSource,
    /// The servers and the external address that those two follow from.
    listed_from: Option<(Servers, Option<IpAddr>)>,
    secret: [u8; 32],
    rng: SmallRng,
    /// `None` while there is no server to talk to, or no need for one.
    session: Option<Session>,
    /// Under way while the session's address is unresponsive.
    search: Option<Search>,
    /// The server that has answered last.
    known_server: Option<IpAddr>,
    jobs: Jobs,
    /// As last reported to the table.
    relaying: bool,
    /// What the present call will return.
    reports: Vec<Report>,
}

fn mode_of(config: &Upstream, table: View) -> UpstreamMode {
    match config.mode {
        UpstreamMode::Auto if !config.servers.is_empty() || !table.has_nat() => UpstreamMode::Required,
        mode => mode,
    }
}

impl Relay {
    /// `table` has been restored. `secret` is the same in every run, for the nonces derive from it.
    /// The report says whether the table relays to begin with.
    pub fn new(config: &Upstream, secret: [u8; 32], seed: u64, table: View) -> (Self, Report) {
        let mode = mode_of(config, table);
        // A restart must not cost the stored mappings their public ports while the server is found again.
        let was_relaying = table.iter().any(|it| it.upstream.is_some() && it.uplink() == table.uplink());
        let relaying = mode == UpstreamMode::Required || (mode == UpstreamMode::Auto && was_relaying);
        let relay = Self {
            mode,
            servers: Servers { configured: config.servers.clone(), ..Servers::default() },
            contacts: Vec::new(),
            source: ServerSource::Router,
            listed_from: None,
            secret,
            rng: SmallRng::seed_from_u64(seed),
            session: None,
            search: None,
            known_server: None,
            jobs: Jobs::default(),
            relaying,
            reports: Vec::new(),
        };
        (relay, Report::Relaying(relaying))
    }

    /// Takes a changed configuration, and forgets the servers that it was told of: tell it again before
    /// [`drive`](Self::drive). The server in use stays if it is still among them.
    pub fn configure(&mut self, config: &Upstream, table: View) {
        self.mode = mode_of(config, table);
        self.servers = Servers { configured: config.servers.clone(), ..Servers::default() };
    }

    /// Ends the session, because a reload has put another interface in this uplink's place, or none. The same address may
    /// be another server's there. If the old interface `is_gone` from the file, the result deletes what its server has.
    pub fn change_interface(&mut self, is_gone: bool, now: Instant) -> Option<Departure> {
        let session = self.session.take();
        (self.search, self.known_server) = (None, None);
        self.adopt(None, now);
        Some(Departure::new(session.filter(|_| is_gone)?, self.jobs.withdrawals(now), now))
    }

    /// The WAN's default router, which is the server unless the configuration or DHCP names one (RFC 6887 §8.1).
    pub fn set_router(&mut self, router: Option<IpAddr>) {
        self.servers.router = router;
    }

    /// Describes an uplink that has no tunnel.
    pub fn set_native(&mut self, router: Option<IpAddr>, ipv6_sources: impl IntoIterator<Item = IpAddr>) {
        self.servers.is_b4 = false;
        self.set_router(router);
        self.set_ipv6_sources(ipv6_sources);
    }

    /// Makes the gateway a B4, which asks from its end of the tunnel, and by default the AFTR.
    pub fn set_tunnel(&mut self, tunnel: Option<Tunnel>) {
        self.servers.is_b4 = true;
        self.set_router(tunnel.map(|tunnel| tunnel.aftr.into()));
        self.set_ipv6_sources(tunnel.map(|tunnel| tunnel.b4.into()));
    }

    pub fn set_dhcp_servers(&mut self, servers: Vec<Vec<IpAddr>>) {
        self.servers.from_dhcp = servers;
    }

    /// An IPv6 server is asked from one of these. An IPv4 server is asked from the external address.
    pub fn set_ipv6_sources(&mut self, addresses: impl IntoIterator<Item = IpAddr>) {
        let ipv6 = |address| if let IpAddr::V6(address) = address { Some(address) } else { None };
        self.servers.ipv6_sources = addresses.into_iter().filter_map(ipv6).collect();
    }

    /// A request to this address drew a hard ICMP error, so the next is tried at once (RFC 7488 §3).
    pub fn rejected(&mut self, server: IpAddr) {
        let in_use = self.session.as_mut().filter(|session| session.server() == server);
        if let Some(session) = in_use.or_else(|| self.search.as_mut()?.asking(server)) {
            session.rejected |= session.unanswered > 0;
        }
    }

    /// Acts on the table's errands, its address and the time. Call it after every other call.
    pub fn drive(
        &mut self,
        table: View,
        mut errands: Vec<Errand>,
        now: Instant,
    ) -> (Vec<Transmit>, Vec<Report>) {
        let mut transmits = Vec::new();
        loop {
            self.follow_network(table, now);
            transmits.extend(std::iter::from_fn(|| self.search.as_mut()?.poll_transmit(&mut self.rng, now)));
            self.decide_relaying(table);
            self.run_errands(mem::take(&mut errands), now);
            self.jobs.expire(self.session.as_mut(), &mut self.reports, now);
            // Sending may show that the server is silent, which changes the decisions above.
            let before = transmits.len();
            transmits.extend(std::iter::from_fn(|| self.session.as_mut()?.poll_transmit(now)));
            if transmits.len() == before {
                return (transmits, mem::take(&mut self.reports));
            }
        }
    }

    /// When [`drive`](Self::drive) next has something to do without new input.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let client = self.session.as_ref().and_then(|session| session.client.poll_timeout());
        client
            .into_iter()
            .chain(self.search.as_ref().and_then(Search::poll_timeout))
            .chain(self.jobs.next_deadline())
            .min()
    }

    /// Takes a datagram that arrived on the WAN link.
    pub fn receive(
        &mut self,
        source: SocketAddr,
        datagram: &[u8],
        table: View,
        errands: Vec<Errand>,
        now: Instant,
    ) -> (Result<(), Ignored>, Vec<Report>) {
        // The errands come first, so that the answer to an earlier request cannot pass for the answer to one
        // that has yet to leave.
        self.run_errands(errands, now);
        (self.take(source, datagram, table, now), mem::take(&mut self.reports))
    }

    fn take(
        &mut self,
        source: SocketAddr,
        datagram: &[u8],
        table: View,
        now: Instant,
    ) -> Result<(), Ignored> {
        let candidate = self.search.as_mut().and_then(|search| search.asking(source.ip()));
        let is_candidate = candidate.is_some();
        let asked = candidate.or(self.session.as_mut()).ok_or(Ignored::Unexpected)?;
        let received = asked.receive(source, datagram, now);
        if let Err(Ignored::NotAsSuggested(key, _)) = received
            && !is_candidate
        {
            self.jobs.overlooked(key, asked, &mut self.reports, now);
        }
        let Some((key, answer)) = received? else { return Ok(()) };
        // A server beyond a NAT that does not speak PCP is of no use.
        if matches!(answer, Answer::Refused { result: ResultCode::ADDRESS_MISMATCH, .. }) {
            asked.rejected = true;
            if is_candidate {
                return Ok(());
            }
        } else {
            self.known_server = Some(asked.server());
            if is_candidate {
                let found = self.search.take().and_then(|search| search.finish(source.ip()));
                self.adopt(found, now);
            }
        }
        let session = self.session.as_mut().ok_or(Ignored::Unexpected)?;
        session.learn(key, answer, &mut self.reports, now);
        self.jobs.answered((key, answer), datagram, session, table, &mut self.reports, now);
        Ok(())
    }

    pub fn status(&self, table: &Table, uplink: UplinkId) -> UpstreamStatus {
        let server = self.session.as_ref().map(Session::server);
        let state = match &self.session {
            _ if self.mode == UpstreamMode::Off => UpstreamState::Off,
            _ if !self.is_needed(table.view().on(uplink)) => UpstreamState::NotNeeded,
            _ if table.is_looping(uplink) => UpstreamState::Loop,
            _ if !self.relaying => UpstreamState::Searching,
            Some(session) if session.client.is_silent() => UpstreamState::Silent,
            Some(_) if server == self.known_server => UpstreamState::Relaying,
            _ => UpstreamState::Searching,
        };
        UpstreamStatus { state, server, source: server.map(|_| self.source) }
    }

    fn is_needed(&self, table: View) -> bool {
        match self.mode {
            UpstreamMode::Off => false,
            UpstreamMode::Required => true,
            UpstreamMode::Auto => {
                !matches!(table.external_address(), Some(IpAddr::V4(own)) if is_public(own))
            }
        }
    }

    /// Keeps to the address in use while it is listed (RFC 7488 §3, step 6), and searches while it fails.
    fn follow_network(&mut self, table: View, now: Instant) {
        let (external, needed) = (table.external_address(), self.is_needed(table));
        if self.listed_from.as_ref().is_none_or(|(servers, was)| (servers, *was) != (&self.servers, external))
        {
            let (source, contacts) = self.servers.contacts(external, &self.secret);
            self.search.take_if(|_| contacts != self.contacts);
            (self.source, self.contacts) = (source, contacts);
            self.listed_from = Some((self.servers.clone(), external));
        }
        let ends = self.session.as_ref().map(|session| (session.client.address(), session.server()));
        let listed = || self.contacts.iter().flatten().copied().filter(|_| needed);
        let preferred = ends.map(|(_, server)| server).or(self.known_server);
        let contact = listed().find(|contact| Some(contact.server) == preferred).or_else(|| listed().next());
        if contact.map(|contact| (contact.own, contact.server)) != ends {
            let session = contact.map(|contact| Session::new(contact, self.rng.random(), now));
            self.adopt(session, now);
        }
        match self.session.as_ref().filter(|session| session.is_unresponsive()) {
            Some(session) => {
                _ = self.search.get_or_insert_with(|| Search::new(&self.contacts, session.server()))
            }
            None => self.search = None,
        }
    }

    /// Moves every mapping to another session.
    fn adopt(&mut self, session: Option<Session>, now: Instant) {
        self.reports
            .extend([Report::PublicAddress(None), Report::OwnNonce(session.as_ref().map(|it| it.nonce))]);
        self.session = session;
        if let Some(session) = &mut self.session {
            self.jobs.resume(session, &mut self.reports, now);
        }
    }

    fn decide_relaying(&mut self, table: View) {
        let relaying = match &self.session {
            _ if self.mode != UpstreamMode::Auto || !self.is_needed(table) => self.is_needed(table),
            // RFC 6970 §5.1: once a server has answered, its silence is a failure.
            Some(session) if Some(session.server()) == self.known_server => true,
            // A server that is only presumed, after a restart or a change of router, must show itself.
            Some(session) => {
                self.relaying
                    && !(session.client.is_silent() && self.search.as_ref().is_none_or(Search::is_exhausted))
            }
            None => self.relaying,
        };
        if mem::replace(&mut self.relaying, relaying) != relaying {
            self.reports.push(Report::Relaying(relaying));
            if !relaying {
                self.jobs.abandon_all(self.session.as_mut(), &mut self.reports);
            }
        }
    }

    fn run_errands(&mut self, errands: Vec<Errand>, now: Instant) {
        for errand in errands {
            let may_answer = self.session.as_ref().is_some_and(|session| !session.client.is_silent());
            match errand {
                Errand::Keep { mapping, awaited } if self.relaying => {
                    self.jobs.keep(mapping, awaited, self.session.as_mut(), &mut self.reports, now);
                }
                Errand::Keep { mapping, awaited: true } => {
                    self.reports.push(Report::refused(mapping.id, Refusal::UpstreamSilent));
                }
                // The table is about to take this mapping's upstream half away.
                Errand::Keep { .. } => {}
                Errand::Withdraw(mapping) if self.relaying || may_answer => {
                    self.jobs.withdraw(mapping, self.session.as_mut(), &mut self.reports, now);
                }
                Errand::Withdraw(mapping) => self.reports.push(Report::withdrawn(mapping.id)),
            }
        }
    }
}
