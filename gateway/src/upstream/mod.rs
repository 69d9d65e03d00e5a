//! Keeps the table's mappings alive on the next NAT: the interworking function (RFC 6970) and the PCP
//! proxy (RFC 7648) in one. It does no I/O and reads no clock.

mod jobs;
mod request;
mod session;
#[cfg(test)]
mod tests;

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::admin::{UpstreamState, UpstreamStatus};
use crate::config::{Upstream, UpstreamMode};
use crate::net::is_public;
use crate::pcp::client::{Answer, Ignored};
use crate::table::{Errand, Refusal, Table};
use crate::wire::pcp::ResultCode;
use jobs::Jobs;
use session::Session;

/// A request, and the addresses that it goes from and to.
pub struct Transmit {
    pub source: IpAddr,
    pub server: SocketAddr,
    pub datagram: Vec<u8>,
}

pub struct Relay {
    mode: UpstreamMode,
    /// The configured servers; the one in use is first.
    servers: Vec<IpAddr>,
    router: Option<IpAddr>,
    secret: [u8; 32],
    rng: SmallRng,
    /// `None` while there is no server to talk to, or no need for one.
    session: Option<Session>,
    /// The server that has answered last.
    known_server: Option<IpAddr>,
    jobs: Jobs,
}

impl Relay {
    /// `table` has been restored. `secret` is the same in every run, for the nonces derive from it.
    pub fn new(config: &Upstream, secret: [u8; 32], seed: u64, table: &mut Table, now: Instant) -> Self {
        let mode = match config.mode {
            UpstreamMode::Auto if !config.servers.is_empty() => UpstreamMode::Required,
            mode => mode,
        };
        // A restart must not cost the stored mappings their public ports while the server is found again.
        let was_relaying = table.iter().any(|mapping| mapping.upstream.is_some());
        table.set_relaying(
            mode == UpstreamMode::Required || (mode == UpstreamMode::Auto && was_relaying),
            now,
        );
        Self {
            mode,
            servers: config.servers.clone(),
            router: None,
            secret,
            rng: SmallRng::seed_from_u64(seed),
            session: None,
            known_server: None,
            jobs: Jobs::default(),
        }
    }

    /// The WAN's default router, which is the server unless one is configured (RFC 6887 §8.1).
    pub fn set_router(&mut self, router: Option<IpAddr>) {
        self.router = router;
    }

    /// Acts on the table's errands, its address and the time. Call it after every other call.
    pub fn drive(&mut self, table: &mut Table, now: Instant) -> Vec<Transmit> {
        let mut transmits = Vec::new();
        loop {
            self.follow_network(table, now);
            self.decide_relaying(table, now);
            self.run_errands(table, now);
            self.jobs.expire(self.session.as_mut(), table, now);
            // Sending may show that the server is silent, which changes the decisions above.
            let before = transmits.len();
            transmits.extend(std::iter::from_fn(|| self.session.as_mut()?.poll_transmit(now)));
            if transmits.len() == before {
                return transmits;
            }
        }
    }

    /// When [`drive`](Self::drive) next has something to do without new input.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let client = self.session.as_ref().and_then(|session| session.client.poll_timeout());
        client.into_iter().chain(self.jobs.next_deadline()).min()
    }

    /// Takes a datagram that arrived on the WAN link.
    pub fn receive(
        &mut self,
        source: SocketAddr,
        datagram: &[u8],
        table: &mut Table,
        now: Instant,
    ) -> Result<(), Ignored> {
        // The answer to an earlier request must not pass for the answer to one that has yet to leave.
        self.run_errands(table, now);
        let session = self.session.as_mut().ok_or(Ignored::Unexpected)?;
        let Some((key, answer)) = session.client.receive(source, datagram, now)? else { return Ok(()) };
        // A server beyond a NAT that does not speak PCP is of no use.
        if !matches!(answer, Answer::Refused { result: ResultCode::ADDRESS_MISMATCH, .. }) {
            self.known_server = Some(session.server());
        }
        session.learn(key, answer, table, now);
        self.jobs.answered(key, answer, session, table, now);
        Ok(())
    }

    pub fn status(&self, table: &Table) -> UpstreamStatus {
        let server = self.session.as_ref().map(Session::server);
        let state = match &self.session {
            _ if self.mode == UpstreamMode::Off => UpstreamState::Off,
            _ if !self.is_needed(table) => UpstreamState::NotNeeded,
            _ if !table.is_relaying() => UpstreamState::Searching,
            Some(session) if session.client.is_silent() => UpstreamState::Silent,
            Some(_) if server == self.known_server => UpstreamState::Relaying,
            _ => UpstreamState::Searching,
        };
        UpstreamStatus { state, server }
    }

    fn is_needed(&self, table: &Table) -> bool {
        match self.mode {
            UpstreamMode::Off => false,
            UpstreamMode::Required => true,
            UpstreamMode::Auto => {
                !matches!(table.external_address(), Some(IpAddr::V4(own)) if is_public(own))
            }
        }
    }

    /// Starts afresh whenever the WAN address or the server changes.
    fn follow_network(&mut self, table: &mut Table, now: Instant) {
        if self.servers.len() > 1 && self.session.as_ref().is_some_and(|session| session.client.is_silent()) {
            self.servers.rotate_left(1);
        }
        let server = self.servers.first().copied().or(self.router).filter(|_| self.is_needed(table));
        let ends = table.external_address().zip(server);
        if ends == self.session.as_ref().map(|session| (session.client.address(), session.server())) {
            return;
        }
        table.set_public_address(None, now);
        self.session =
            ends.map(|(own, server)| Session::new(own, server, &self.secret, self.rng.random(), now));
        if let Some(session) = &mut self.session {
            self.jobs.resume(session, table, now);
        }
    }

    fn decide_relaying(&mut self, table: &mut Table, now: Instant) {
        let relaying = match &self.session {
            _ if self.mode != UpstreamMode::Auto || !self.is_needed(table) => self.is_needed(table),
            // RFC 6970 §5.1: once a server has answered, its silence is a failure.
            Some(session) if Some(session.server()) == self.known_server => true,
            // A server that is only presumed, after a restart or a change of router, must show itself.
            Some(session) => table.is_relaying() && !session.client.is_silent(),
            None => table.is_relaying(),
        };
        if relaying != table.is_relaying() {
            table.set_relaying(relaying, now);
            if !relaying {
                self.jobs.abandon_all(self.session.as_mut(), table, now);
            }
        }
    }

    fn run_errands(&mut self, table: &mut Table, now: Instant) {
        while let Some(errand) = table.poll_errand() {
            let may_answer = self.session.as_ref().is_some_and(|session| !session.client.is_silent());
            match errand {
                Errand::Keep { mapping, awaited } if table.is_relaying() => {
                    self.jobs.keep(mapping, awaited, self.session.as_mut(), table, now);
                }
                Errand::Keep { mapping, awaited: true } => {
                    table.upstream_refused(mapping.id, Refusal::UpstreamSilent, now);
                }
                // The table is about to take this mapping's upstream half away.
                Errand::Keep { .. } => {}
                Errand::Withdraw(mapping) if table.is_relaying() || may_answer => {
                    self.jobs.withdraw(mapping, self.session.as_mut(), table, now);
                }
                Errand::Withdraw(mapping) => table.upstream_withdrawn(mapping.id, now),
            }
        }
    }
}
