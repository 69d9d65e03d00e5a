//! A plain NAT for one protocol, after RFC 4787, 5382, 5508 and 7857, docs/internals/datapath.md,
//! and the contract of [`Kernel`](crate::table::Kernel). It has no cache, and it forgets whatever is over at once.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::RangeInclusive;

use super::connection::{Connection, Segment, Side};
use super::timer::{Seconds, Timer};
use crate::config::Filtering;
use crate::datapath::tests::packets::Kind;
use crate::net::Filter;
use crate::table::Release;

/// Why a packet is not translated.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    /// It goes on as it is, to the gateway's own stack.
    NotMapped,
    Dropped(&'static str),
}

const FILTERED: Refusal = Refusal::Dropped("filtered");
const NO_SESSION: Refusal = Refusal::Dropped("no_session");

#[derive(Clone, Debug)]
pub struct Rules {
    pub filtering: Filtering,
    pub ports: RangeInclusive<u16>,
    pub timeout: Seconds,
    /// These two are the same as `timeout`, except for TCP.
    pub established_timeout: Seconds,
    pub closed_timeout: Seconds,
    /// The same as `timeout`, except for UDP.
    pub dns_timeout: Seconds,
}

/// What a claim asks for.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub lifetime: Option<Seconds>,
    pub filter: Option<Filter>,
    pub enabled: bool,
    pub hold_down: bool,
}

impl Terms {
    fn admit(&self, remote: SocketAddrV4) -> bool {
        let matches = |filter: Filter| {
            filter.prefix.contains(&std::net::IpAddr::V4(*remote.ip()))
                && filter.port.is_none_or(|port| port.0 == remote.port())
        };
        self.enabled && self.filter.is_none_or(matches)
    }
}

#[derive(Debug)]
struct Mapping {
    internal: SocketAddrV4,
    /// The internal endpoint's new flows use this mapping.
    primary: bool,
    /// The last claim. Those whom it let in answer to it even after `explicit` has ended.
    terms: Option<Terms>,
    explicit: Timer,
    used: Timer,
    /// Counts only while the mapping has an established connection.
    used_by_connections: Timer,
    /// The addresses that the host has sent to, apart from answers to those whom a claim let in.
    contacts: BTreeMap<Ipv4Addr, Timer>,
    /// How many sessions it has had.
    sessions: u32,
}

#[derive(Debug)]
struct Session {
    port: u16,
    by_claim: bool,
    opener: Side,
    is_answered: bool,
    connection: Connection,
    sent: Timer,
    received: Timer,
}

/// An internal and a remote endpoint.
pub type Pair = (SocketAddrV4, SocketAddrV4);

#[derive(Debug)]
pub struct Nat {
    rules: Rules,
    now: Seconds,
    mappings: BTreeMap<u16, Mapping>,
    sessions: BTreeMap<Pair, Session>,
    hold_downs: BTreeMap<u16, (Ipv4Addr, Timer)>,
    /// Flows whose mapping was cut.
    cut: BTreeMap<Pair, Timer>,
    /// A session is over whose entry has an effect until it is swept: see [`Self::forget`].
    pub awaits_sweep: bool,
}

impl Nat {
    pub fn new(rules: Rules, now: Seconds) -> Self {
        let (mappings, sessions, hold_downs, cut) = Default::default();
        Self { rules, now, mappings, sessions, hold_downs, cut, awaits_sweep: false }
    }

    /// The external port of an outbound packet. `drawn` is the NAT's choice, where it has one.
    pub fn send(&mut self, pair: Pair, segment: Segment, drawn: Option<u16>) -> Result<u16, Refusal> {
        if !self.continues(pair, segment)? {
            if let Some(cut) = self.cut.get_mut(&pair)
                && matches!(segment.kind, Kind::Tcp(_))
                && !segment.opens()
            {
                cut.extend(Timer::exact(self.now + self.rules.closed_timeout));
                return Err(NO_SESSION);
            } else if segment.resets() {
                return Err(NO_SESSION);
            }
            self.end(pair);
            let port = self.map(pair.0, drawn)?;
            self.mappings.get_mut(&port).unwrap().sessions += 1;
            self.begin(pair, port, Side::Inside, false);
        }
        Ok(self.pass(pair, Side::Inside, segment))
    }

    /// The internal endpoint of an inbound packet.
    pub fn receive(
        &mut self,
        remote: SocketAddrV4,
        port: u16,
        segment: Segment,
    ) -> Result<SocketAddrV4, Refusal> {
        let mapping = self.mappings.get(&port).ok_or(Refusal::NotMapped)?;
        let pair = (mapping.internal, remote);
        if self.port_of(pair) != Some(port) || !self.continues(pair, segment)? {
            let terms = mapping.terms.filter(|terms| terms.enabled && mapping.explicit.runs(self.now));
            if segment.resets() {
                return Err(NO_SESSION);
            } else if !terms.map_or_else(|| self.invites(port, pair), |terms| terms.admit(remote)) {
                return Err(FILTERED);
            }
            self.mappings.get_mut(&port).unwrap().sessions += 1;
            if self.collides(pair, port) {
                return Err(Refusal::Dropped("session_collision"));
            }
            self.end(pair);
            // The old connection was all that kept the mapping, and an inbound packet does not.
            if !self.mappings.contains_key(&port) {
                return Err(NO_SESSION);
            }
            self.begin(pair, port, Side::Outside, terms.is_some());
        }
        self.pass(pair, Side::Outside, segment);
        Ok(pair.0)
    }

    /// The external port in an outbound ICMP error. Errors change nothing (RFC 5508 REQ-6).
    pub fn send_error(&self, pair: Pair) -> Result<u16, Refusal> {
        self.port_of(pair).filter(|_| !self.is_barred(pair)).ok_or(Refusal::Dropped("icmp_error"))
    }

    /// The internal endpoint in an inbound ICMP error.
    pub fn receive_error(&self, remote: SocketAddrV4, port: u16) -> Result<SocketAddrV4, Refusal> {
        let internal = self.mappings.get(&port).map(|mapping| mapping.internal);
        internal.filter(|&internal| self.send_error((internal, remote)) == Ok(port)).ok_or(Refusal::NotMapped)
    }

    /// Whether the port could be had.
    pub fn claim(&mut self, internal: SocketAddrV4, port: u16, terms: Terms) -> bool {
        let held_for_host = self.hold_downs.get(&port).is_some_and(|(host, _)| host == internal.ip());
        let other = self.mappings.get(&port).filter(|mapping| mapping.internal != internal);
        if held_for_host && other.is_some_and(|mapping| !mapping.explicit.runs(self.now)) {
            self.cut(port);
        }
        if !self.can_have(internal, port) {
            return false;
        }
        let primary = self.primary(internal).filter(|port| self.mappings[port].explicit.runs(self.now));
        let deadline = terms.lifetime.map_or(Seconds::MAX, |lifetime| self.now + lifetime);
        let mapping = self.take(internal, port);
        (mapping.terms, mapping.explicit) = (Some(terms), Timer::exact(deadline));
        self.make_primary(internal, primary.unwrap_or(port));
        self.hold(internal, port, deadline, terms);
        true
    }

    /// The claims that can be released: internal endpoint, port and terms.
    pub fn claims(&self) -> impl Iterator<Item = (SocketAddrV4, u16, Terms)> {
        self.mappings.iter().filter_map(|(&port, mapping)| Some((mapping.internal, port, mapping.terms?)))
    }

    pub fn release(&mut self, port: u16, how: Release) {
        let mapping = self.mappings.get_mut(&port).unwrap();
        mapping.explicit = Timer::default();
        let (internal, terms) = (mapping.internal, mapping.terms.unwrap());
        self.hold(internal, port, self.now, terms);
        if how == Release::Cut {
            self.cut(port);
        }
        self.advance(self.now);
    }

    pub fn port_of(&self, pair: Pair) -> Option<u16> {
        self.sessions.get(&pair).map(|session| session.port)
    }

    pub fn timers(&self) -> impl Iterator<Item = Timer> {
        let mappings = self.mappings.values().flat_map(|it| {
            [it.explicit, it.used, it.used_by_connections].into_iter().chain(it.contacts.values().copied())
        });
        let sessions = self.sessions.values().flat_map(|session| [session.sent, session.received]);
        mappings
            .chain(sessions)
            .chain(self.hold_downs.values().map(|held| held.1))
            .chain(self.cut.values().copied())
    }

    pub fn advance(&mut self, now: Seconds) {
        self.now = now;
        self.hold_downs.retain(|_, (_, timer)| timer.runs(now));
        self.cut.retain(|_, timer| timer.runs(now));
        while let Some((&pair, _)) = self.sessions.iter().find(|(_, session)| !self.is_live(session)) {
            self.forget(pair);
        }
        let over = Vec::from_iter(self.mappings.keys().copied().filter(|&port| !self.is_kept(port)));
        self.mappings.retain(|port, _| !over.contains(port));
    }

    /// Until the sweep, the data path still counts an idle connection as established, and a new claim
    /// takes up the sessions of one that has ended. Either is harmless, but the model does neither.
    fn forget(&mut self, pair: Pair) {
        let session = self.sessions.remove(&pair).unwrap();
        self.awaits_sweep |=
            session.connection.is_established() || (session.by_claim && session.received.runs(self.now));
    }

    /// Inbound packets keep a session, but not beyond what let them in (RFC 7857 §7).
    fn is_live(&self, session: &Session) -> bool {
        let explicit = self.mappings[&session.port].explicit.runs(self.now);
        let open = if session.by_claim { explicit } else { self.is_kept(session.port) };
        session.sent.runs(self.now) || (session.received.runs(self.now) && open)
    }

    fn is_kept(&self, port: u16) -> bool {
        let (mapping, now) = (&self.mappings[&port], self.now);
        let connected = self.sessions.values().any(|it| it.port == port && it.connection.is_established());
        mapping.explicit.runs(now)
            || mapping.used.runs(now)
            || (connected && mapping.used_by_connections.runs(now))
    }

    /// Whether the claim that let the session in no longer would.
    fn is_barred(&self, pair: Pair) -> bool {
        let session = &self.sessions[&pair];
        session.by_claim && !self.mappings[&session.port].terms.unwrap().admit(pair.1)
    }

    /// Whether the packet belongs to the pair's session. A SYN may begin another in place of a useless one.
    fn continues(&self, pair: Pair, segment: Segment) -> Result<bool, Refusal> {
        let Some(session) = self.sessions.get(&pair) else { return Ok(false) };
        match (segment.opens(), self.is_barred(pair)) {
            (true, barred) => Ok(!barred && !session.connection.is_closed()),
            (false, true) => Err(FILTERED),
            (false, false) => Ok(true),
        }
    }

    /// RFC 4787 §5.
    fn invites(&self, port: u16, pair: Pair) -> bool {
        let mut contacts = self.mappings[&port].contacts.iter().filter(|(_, timer)| timer.runs(self.now));
        match self.rules.filtering {
            Filtering::EndpointIndependent => contacts.next().is_some(),
            Filtering::AddressDependent => contacts.any(|(address, _)| address == pair.1.ip()),
            Filtering::AddressAndPortDependent => self
                .sessions
                .get(&pair)
                .is_some_and(|it| it.port == port && !it.by_claim && it.sent.runs(self.now)),
        }
    }

    /// The host's answers to one peer can leave by one port only.
    fn collides(&self, pair: Pair, port: u16) -> bool {
        self.sessions.get(&pair).is_some_and(|session| {
            let moved = session.by_claim && !self.mappings[&session.port].explicit.runs(self.now);
            session.port != port && !session.connection.is_closed() && !moved
        })
    }

    fn begin(&mut self, pair: Pair, port: u16, opener: Side, by_claim: bool) {
        let (is_answered, connection, sent, received) = Default::default();
        self.sessions
            .insert(pair, Session { port, by_claim, opener, is_answered, connection, sent, received });
    }

    fn end(&mut self, pair: Pair) {
        self.sessions.remove(&pair);
        self.cut.remove(&pair);
        self.advance(self.now);
    }

    /// Refreshes what the packet keeps (RFC 4787 REQ-6, RFC 7857 §7 and §7.1), and returns its port.
    fn pass(&mut self, pair: Pair, from: Side, segment: Segment) -> u16 {
        let session = self.sessions.get_mut(&pair).unwrap();
        let (before, was_answered) = (session.connection, session.is_answered);
        session.connection.follow(from, segment);
        session.is_answered |= from != session.opener && !matches!(segment.kind, Kind::Tcp(_));
        let (established, closed) = (session.connection.is_established(), session.connection.is_closed());
        let called = if session.opener == Side::Inside { pair.1 } else { pair.0 };
        let timeout = match (established, closed) {
            (true, _) => self.rules.established_timeout,
            (_, true) => self.rules.closed_timeout,
            _ if called.port() == 53 && session.is_answered => self.rules.dns_timeout,
            _ => self.rules.timeout,
        };
        let timer = Timer::idle(self.now, timeout);
        // The other timeout applies from here on, whoever sent the segment (RFC 7857 §2).
        let changed = established != before.is_established();
        // An answer or a refusal can only bring the end forward, and so that of a mapping which has had no other session.
        if (closed && !before.is_closed()) || session.is_answered != was_answered {
            session.sent.shorten(timer);
            session.received.shorten(timer);
            let mapping = self.mappings.get_mut(&session.port).unwrap();
            if mapping.sessions == 1 {
                mapping.used.shorten(timer);
            }
        }
        if changed {
            (session.sent, session.received) = (timer, timer);
        } else if from == Side::Outside {
            session.received.extend(timer);
        }
        if changed || (from == Side::Inside && !segment.resets()) {
            session.sent.extend(timer);
            let mapping = self.mappings.get_mut(&session.port).unwrap();
            if established { &mut mapping.used_by_connections } else { &mut mapping.used }.extend(timer);
            if !session.by_claim {
                mapping.contacts.entry(*pair.1.ip()).or_default().extend(timer);
            }
        }
        session.port
    }

    /// The same port for every remote endpoint (RFC 4787 REQ-1), and the host's own if possible.
    fn map(&mut self, internal: SocketAddrV4, drawn: Option<u16>) -> Result<u16, Refusal> {
        if let Some(port) = self.primary(internal) {
            return Ok(port);
        }
        let mut choices = [internal.port()].into_iter().chain(drawn).chain(self.rules.ports.clone());
        let port = choices.find(|&port| self.rules.ports.contains(&port) && self.can_have(internal, port));
        let port = port.ok_or(Refusal::Dropped("ports_exhausted"))?;
        self.take(internal, port);
        self.make_primary(internal, port);
        Ok(port)
    }

    /// Here no port is shared (RFC 4787 REQ-3), nor passed on during a hold-down (RFC 6887 §15).
    fn can_have(&self, internal: SocketAddrV4, port: u16) -> bool {
        self.mappings.get(&port).is_none_or(|mapping| mapping.internal == internal)
            && self.hold_downs.get(&port).is_none_or(|(host, _)| host == internal.ip())
    }

    fn take(&mut self, internal: SocketAddrV4, port: u16) -> &mut Mapping {
        let (primary, terms, explicit, used, used_by_connections, contacts, sessions) = Default::default();
        let new =
            Mapping { internal, primary, terms, explicit, used, used_by_connections, contacts, sessions };
        self.mappings.entry(port).or_insert(new)
    }

    fn primary(&self, internal: SocketAddrV4) -> Option<u16> {
        self.mappings.iter().find(|(_, it)| it.internal == internal && it.primary).map(|(&port, _)| port)
    }

    fn make_primary(&mut self, internal: SocketAddrV4, primary: u16) {
        for (&port, mapping) in self.mappings.iter_mut().filter(|(_, it)| it.internal == internal) {
            mapping.primary = port == primary;
        }
    }

    fn hold(&mut self, internal: SocketAddrV4, port: u16, from: Seconds, terms: Terms) {
        let span = if terms.hold_down { self.rules.established_timeout } else { 0 };
        self.hold_downs.insert(port, (*internal.ip(), Timer::exact(from.saturating_add(span))));
    }

    fn cut(&mut self, port: u16) {
        self.mappings.remove(&port);
        let sessions = self.sessions.extract_if(.., |_, session| session.port == port);
        self.cut.extend(sessions.map(|(pair, session)| (pair, session.sent)));
    }
}
