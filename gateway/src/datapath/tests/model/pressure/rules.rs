//! A plain NAT for one protocol that is short of ports and of room, after docs/features/ports-and-sessions.md. Nothing in it expires.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::RangeInclusive;

pub const PORTS: RangeInclusive<u16> = 3000..=3031;
const RESERVE: usize = 4;
pub const EVENTS: [&str; 13] = [
    "whole port",
    "whole port from the reserve",
    "shared with the same host",
    "shared with another host",
    "five-tuple given up",
    "gave way to its host's own",
    "gave way to its host's visitor",
    "gave way in a full table",
    "session_quota",
    "visitor_quota",
    "sessions_full",
    "port_quota",
    "ports_exhausted",
];

/// An internal and a remote endpoint.
pub type Pair = (SocketAddrV4, SocketAddrV4);

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub sessions: usize,
    /// These three are for each host.
    pub own: usize,
    pub visitors: usize,
    pub ports: usize,
    pub shares: bool,
    /// There is a port log.
    pub traces: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Stage {
    Opened,
    Answered,
    Confirmed,
    Closed,
}

#[derive(Clone, Copy, Debug)]
pub struct Session {
    pub port: u16,
    pub stage: Stage,
    pub is_visitor: bool,
    is_sharer: bool,
    /// The numbers of its first and its latest packet, among all packets.
    first: u32,
    latest: u32,
}

impl Session {
    fn may_give_way(&self) -> bool {
        self.stage != Stage::Confirmed
    }
}

struct Mapping {
    internal: SocketAddrV4,
    is_explicit: bool,
    /// How many sessions of its own it has had.
    sessions: u32,
}

pub struct Scarce {
    limits: Limits,
    sessions: BTreeMap<Pair, Session>,
    mappings: BTreeMap<u16, Mapping>,
    packets: u32,
    /// Packets up to this number are some seconds old.
    aged: u32,
    /// The first packet of each pair since the clock last moved. A session that is begun again within one tick has the
    /// stamp of the last one, whose ticket is thus good for it too.
    begun: BTreeMap<Pair, u32>,
    pub events: Vec<&'static str>,
}

impl Scarce {
    pub fn new(limits: Limits) -> Self {
        let (sessions, mappings, packets, aged, begun, events) = Default::default();
        Self { limits, sessions, mappings, packets, aged, begun, events }
    }

    pub fn forward(&mut self, internal: SocketAddrV4, port: u16) {
        self.mappings.insert(port, Mapping { internal, is_explicit: true, sessions: 0 });
    }

    pub fn pairs(&self) -> BTreeSet<Pair> {
        self.sessions.keys().copied().collect()
    }

    pub fn session(&self, pair: Pair) -> Option<Session> {
        self.sessions.get(&pair).copied()
    }

    pub fn port_of_endpoint(&self, internal: SocketAddrV4) -> Option<u16> {
        self.mappings.iter().find(|(_, mapping)| mapping.internal == internal).map(|(&port, _)| port)
    }

    pub fn wait(&mut self) {
        self.aged = self.packets;
        self.begun.clear();
    }

    pub fn advance(&mut self, pair: Pair, stage: Stage) {
        self.packets += 1;
        let session = self.sessions.get_mut(&pair).unwrap();
        (session.stage, session.latest) = (stage, self.packets);
    }

    /// Checks and follows what the gateway made of a flow's first packet: its port or the reason for its drop, and
    /// the sessions that are `gone` since.
    pub fn open(
        &mut self,
        pair: Pair,
        is_visitor: bool,
        outcome: Result<u16, String>,
        mut gone: BTreeSet<Pair>,
    ) {
        self.packets += 1;
        let holder = outcome.as_ref().ok().and_then(|&port| self.holder(port, pair.1));
        let verdict =
            self.make_room(*pair.0.ip(), is_visitor, &mut gone, holder).and_then(|()| match outcome {
                Ok(port) if is_visitor => Ok((port, false)),
                _ => self
                    .take_port(pair, outcome.clone().ok(), &mut gone)
                    .map(|is_sharer| (outcome.clone().unwrap(), is_sharer)),
            });
        assert_eq!(verdict.map(|(port, _)| port).map_err(String::from), outcome, "{pair:?}");
        assert!(gone.is_empty(), "{gone:?} gave way to {pair:?} for no reason");
        match verdict {
            Ok((port, is_sharer)) => {
                let (stage, latest) = (Stage::Opened, self.packets);
                let first = *self.begun.entry(pair).or_insert(latest);
                self.sessions.insert(pair, Session { port, stage, is_visitor, is_sharer, first, latest });
            }
            Err(reason) => self.events.push(reason),
        }
    }

    /// `holder` has the five-tuple that the new flow gets, and so may be gone for that reason.
    fn make_room(
        &mut self,
        host: Ipv4Addr,
        is_visitor: bool,
        gone: &mut BTreeSet<Pair>,
        holder: Option<Pair>,
    ) -> Result<(), &'static str> {
        let is_alike =
            |pair: &Pair, session: &Session| *pair.0.ip() == host && session.is_visitor == is_visitor;
        let alike = self.sessions.iter().filter(|(pair, session)| is_alike(pair, session)).count();
        let is_over = if is_visitor { self.has_had_its_visitors(alike) } else { alike >= self.limits.own };
        let (reason, event) = match (is_over, is_visitor) {
            (true, false) => ("session_quota", "gave way to its host's own"),
            (true, true) => ("visitor_quota", "gave way to its host's visitor"),
            _ if self.sessions.len() >= self.limits.sessions => ("sessions_full", "gave way in a full table"),
            _ => return Ok(()),
        };
        let mut candidates = self.sessions.clone();
        candidates.retain(|pair, session| session.may_give_way() && (!is_over || is_alike(pair, session)));
        if candidates.is_empty() {
            return Err(reason);
        }
        let victim =
            gone.iter().copied().find(|&pair| Some(pair) != holder).or(holder).expect("one gives way");
        let chosen = *candidates.get(&victim).unwrap_or_else(|| panic!("{victim:?} must not give way"));
        for (pair, other) in &candidates {
            let is_older = other.is_visitor == chosen.is_visitor && other.latest < chosen.first;
            let is_old_visitor = other.is_visitor && !chosen.is_visitor && other.latest <= self.aged;
            assert!(!is_older && !is_old_visitor, "{pair:?} should give way before {victim:?}");
        }
        gone.remove(&victim);
        self.sessions.remove(&victim);
        // A port is free at once if this was the only session that it ever had, and nothing shares it.
        let (mapping, is_used) =
            (&self.mappings[&chosen.port], self.sessions.values().any(|it| it.port == chosen.port));
        if !chosen.is_sharer && !mapping.is_explicit && mapping.sessions == 1 && !is_used {
            self.mappings.remove(&chosen.port);
        }
        self.events.push(event);
        Ok(())
    }

    /// Each host has one forward, so its visitors are all in one lane.
    fn has_had_its_visitors(&self, own: usize) -> bool {
        let room = self.limits.sessions - self.limits.sessions / 4;
        let left = room.saturating_sub(self.sessions.values().filter(|session| session.is_visitor).count());
        let budget = self.limits.visitors.min(room);
        own >= 2 * left || own >= budget - budget / 8
    }

    fn holder(&self, port: u16, remote: SocketAddrV4) -> Option<Pair> {
        self.sessions
            .iter()
            .find(|(pair, session)| session.port == port && pair.1 == remote)
            .map(|(&pair, _)| pair)
    }

    /// Checks the gateway's choice of a port, and says whether the flow shares it.
    fn take_port(
        &mut self,
        pair: Pair,
        port: Option<u16>,
        gone: &mut BTreeSet<Pair>,
    ) -> Result<bool, &'static str> {
        let (host, limits) = (*pair.0.ip(), self.limits);
        let is_open =
            |port: u16| self.holder(port, pair.1).is_none_or(|it| self.sessions[&it].may_give_way());
        let own = self.port_of_endpoint(pair.0);
        let held = Vec::from_iter(self.mappings.iter().filter(|(_, mapping)| *mapping.internal.ip() == host));
        let (free, is_at_quota) = (PORTS.len() - self.mappings.len(), held.len() >= limits.ports);
        let sessions =
            self.sessions.iter().filter(|(pair, it)| *pair.0.ip() == host && !it.is_visitor).count();
        // The quieter a host is, the further it may go into the reserve.
        let kept_free = if limits.shares { RESERVE.min(held.len() + sessions / 16 + RESERVE / 4) } else { 0 };
        let is_owed_whole = own.is_none() && !is_at_quota && free > kept_free;
        let can_share =
            limits.shares && held.iter().any(|&(&port, mapping)| !mapping.is_explicit && is_open(port));
        let Some(port) = port else {
            assert!(
                !own.is_some_and(is_open) && !is_owed_whole && !can_share,
                "{pair:?} could have had a port"
            );
            return Err(if is_at_quota { "port_quota" } else { "ports_exhausted" });
        };
        assert!(PORTS.contains(&port) && is_open(port), "a confirmed session has port {port} to {}", pair.1);
        let is_sharer = match (own.filter(|&own| is_open(own)), self.mappings.get(&port)) {
            (Some(own), _) => {
                assert_eq!(port, own, "the mapping of {} depends on the endpoint", pair.0);
                false
            }
            (None, None) => {
                // A host may use what is left of the reserve only in place of ending a session.
                let is_untaken = |&(&port, mapping): &(&u16, &Mapping)| {
                    !mapping.is_explicit && self.holder(port, pair.1).is_none()
                };
                let is_needed = own.is_none() && !is_at_quota && !held.iter().any(is_untaken);
                assert!(is_owed_whole || is_needed, "{pair:?} took one of the last {free} ports");
                self.events.push(if free > RESERVE { "whole port" } else { "whole port from the reserve" });
                self.mappings.insert(port, Mapping { internal: pair.0, is_explicit: false, sessions: 0 });
                false
            }
            (None, Some(mapping)) => {
                let is_own = *mapping.internal.ip() == host;
                assert!(
                    limits.shares && !is_owed_whole && !mapping.is_explicit,
                    "{pair:?} shares port {port}"
                );
                assert!(is_own || !(limits.traces || is_at_quota), "{pair:?} shares another host's port");
                self.events.push(if is_own {
                    "shared with the same host"
                } else {
                    "shared with another host"
                });
                true
            }
        };
        if let Some(holder) = self.holder(port, pair.1) {
            assert!(gone.remove(&holder), "two sessions have one five-tuple");
            self.sessions.remove(&holder);
            self.events.push("five-tuple given up");
        }
        self.mappings.get_mut(&port).unwrap().sessions += u32::from(!is_sharer);
        Ok(is_sharer)
    }
}
