//! The IPv6 firewall's maps, and its pinholes: the mappings whose external endpoint is their internal one.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, SocketAddrV6};
use std::path::Path;
use std::time::{Duration, Instant};

use gateway_common::control::{
    AdoptSession6, ClaimPinhole, Command, Ending, FindSession6, KeepSession6, ReapContact6, ReapPinhole,
    ReapSession6, ReleasePinhole, ReleaseSession6,
};
use gateway_common::endpoint as raw;
use gateway_common::firewall6::{Annex, Filter6, Filters6, Pinhole, Policy, Session, Tuple};
use gateway_common::ipv6::Address6;
use gateway_common::mapping::{ENABLED, FILTERED};
use gateway_common::session::State;
use gateway_common::settings::Features;
use gateway_common::{NEVER, Plain, Tick};
use ipnet::IpNet;

use super::Datapath;
use super::adoption::is_uncounted;
use super::listing::{self, SessionKey, TcpState};
use super::sys::{Cursor, Scan, Table};
use super::untyped::Untyped;
use crate::config::Firewall6;
use crate::net::{Filter, Host, Internal, Protocol};
use crate::table::{Entry, Held, KernelError, Release, Target};

/// The firewall's state, which goes when it is turned off. While it is off, the tables have room for one entry.
const PINNED: [&str; 6] = ["sessions6", "annexes6", "contacts6", "pinholes6", "filters6", "policy6"];

/// The maps in `folder` that a firewall which is turned on or off does not take over.
pub fn discarded(folder: &Path, features: Features) -> anyhow::Result<&'static [&'static str]> {
    let was_on = Untyped::open_if_pinned(&folder.join("contacts6"))?.is_some_and(|it| it.shape.entries > 1);
    Ok(if was_on && features.any(Features::FIREWALL6) { &[] } else { &PINNED })
}

pub struct Maps {
    policy: Table<u32, u32>,
    pub filters: Table<Tuple, Filters6>,
    contacts: Table<Tuple, Tick>,
    pub annexes: Table<Tuple, Annex>,
    // The rest is only read here.
    pub sessions: Table<Tuple, Session>,
    pub pinholes: Table<Tuple, Pinhole>,
}

impl Maps {
    pub fn open(folder: &Path) -> anyhow::Result<Self> {
        Ok(Self {
            policy: Table::open(&folder.join("policy6"))?,
            filters: Table::open(&folder.join("filters6"))?,
            sessions: Table::open(&folder.join("sessions6"))?,
            annexes: Table::open(&folder.join("annexes6"))?,
            contacts: Table::open(&folder.join("contacts6"))?,
            pinholes: Table::open(&folder.join("pinholes6"))?,
        })
    }

    pub fn publish(&self, config: &Firewall6) -> io::Result<()> {
        let policy = Policy::default()
            .with(Policy::PING, config.ping)
            .with(Policy::IPSEC, config.ipsec)
            .with(Policy::UNIQUE_LOCAL, config.unique_local);
        self.policy.set(&0, policy.0)
    }
}

/// The tables, in the order in which they are swept.
#[derive(Clone, Copy)]
pub enum Stage {
    Sessions,
    Contacts,
    Pinholes,
    Annexes,
}

impl Stage {
    pub fn next(self) -> Option<Self> {
        match self {
            Self::Sessions => Some(Self::Contacts),
            Self::Contacts => Some(Self::Pinholes),
            Self::Pinholes => Some(Self::Annexes),
            Self::Annexes => None,
        }
    }
}

impl Datapath {
    pub(super) fn claim_pinhole(&self, entry: &Entry<'_>, now: Instant) -> Result<(), KernelError> {
        let tuple = tuple_of(entry)?;
        let filtered = !entry.filters.is_empty() && entry.remote.is_none();
        if filtered {
            self.maps.firewall6.filters.set(&tuple, encode(entry.filters)?).map_err(|_| KernelError::Full)?;
        }
        let remaining = |deadline: Instant| self.clock.ticks(deadline.saturating_duration_since(now));
        let lifetime = entry.deadline.map_or(NEVER, remaining);
        let flags = if entry.enabled { ENABLED } else { 0 } | if filtered { FILTERED } else { 0 };
        let reply = match entry.remote {
            None => self.run(ClaimPinhole { key: tuple, lifetime, flags })?,
            Some(_) => self.run(KeepSession6 { tuple, lifetime, padding: 0 })?,
        };
        reply.map_err(|_| KernelError::Full)
    }

    /// No other host can have a pinhole's port, so none is held down.
    pub(super) fn release_pinhole(
        &mut self,
        entry: &Entry<'_>,
        how: Release,
    ) -> Result<Duration, KernelError> {
        // A firewall that was turned off has taken its pinholes with it.
        if !self.features.any(Features::FIREWALL6) {
            return Ok(Duration::ZERO);
        }
        let (tuple, ending) = (tuple_of(entry)?, super::explicit::ending(how));
        let remaining = match entry.remote {
            None => {
                let pinhole = self.maps.firewall6.pinholes.get(&tuple).ok().filter(|_| how == Release::Cut);
                pinhole.filter(|it| it.sessions.get() > 0).inspect(|it| self.cuts.note_pinhole(it.id));
                self.run(ReleasePinhole { key: tuple, ending, padding: 0 })?.unwrap_or(0)
            }
            Some(_) => self.remove(ReleaseSession6 { tuple, ending, padding: 0 }).map(|()| 0)?,
        };
        Ok(self.clock.duration(remaining))
    }

    pub(super) fn session6(
        &self,
        protocol: Protocol,
        internal: Internal,
        remote: SocketAddr,
    ) -> Option<(SocketAddr, Duration)> {
        let host = SocketAddr::new(internal.host.address, internal.port.0);
        let tuple = tuple(protocol, host, Some(remote))?;
        Some((host, self.clock.duration(self.run(FindSession6 { tuple }).ok()?.ok()?)))
    }

    pub(super) fn pinholes(&self) -> io::Result<Vec<Held>> {
        let (now, mut found) = (self.now()?, Vec::new());
        self.maps.firewall6.pinholes.for_each(|key, pinhole| {
            let host = SocketAddr::from((Ipv6Addr::from(key.host), key.host_port.number()));
            found
                .extend(pinhole.is_open(now).then(|| (Protocol(key.protocol), host.into(), Target::Pinhole)));
        })?;
        Ok(found)
    }

    /// The contacts go first, so that they let no peer begin anew. A pinhole's sessions are left to it.
    pub(super) fn cut_solicited6(&self, host: Ipv6Addr) -> io::Result<()> {
        let Maps { sessions, contacts, .. } = &self.maps.firewall6;
        let (host, mut invited, mut begun) = (Address6::from(host), Vec::new(), Vec::new());
        contacts.for_each(|key, _| invited.extend((key.host == host).then_some(key)))?;
        for key in invited {
            // The programs remove expired ones too.
            match contacts.remove(&key) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        sessions.for_each(|key, it| begun.extend((key.host == host && it.pinhole == 0).then_some(key)))?;
        for tuple in begun {
            self.remove(ReleaseSession6 { tuple, ending: Ending::CUT, padding: 0 })?;
        }
        Ok(())
    }

    /// How many packets have come in through a pinhole since it was opened.
    pub fn pinhole_packets(&self, protocol: Protocol, host: SocketAddr) -> Option<u64> {
        Some(self.maps.firewall6.pinholes.get(&tuple(protocol, host, None)?).ok()?.packets.get())
    }

    /// A few hundred live sessions, and where the next ones are.
    pub(super) fn sessions6(
        &self,
        from: Cursor,
        picks: impl Fn(Host, IpAddr) -> bool,
    ) -> io::Result<(Vec<listing::Session>, Option<Cursor>)> {
        let (now, batch) = (self.now()?, self.maps.firewall6.sessions.batch(from)?);
        let address = |address: Address6| IpAddr::V6(address.into());
        let picked =
            batch.entries.iter().filter(|(it, _)| picks(address(it.host).into(), address(it.remote)));
        let live = picked.filter_map(|(tuple, session)| self.live_session6(tuple, session, now));
        Ok((live.collect(), batch.next))
    }

    /// A session whose pinhole has been replaced or removed is cut.
    pub(super) fn live_session6(
        &self,
        tuple: &Tuple,
        session: &Session,
        now: Tick,
    ) -> Option<listing::Session> {
        (!session.state().has(State::CUT)).then_some(())?;
        let deadline = match session.pinhole {
            0 => NEVER,
            id => {
                let pinhole = self.maps.firewall6.pinholes.get(&tuple.pinhole(session.scope)).ok();
                pinhole.filter(|it| it.id == id)?.deadline.get()
            }
        };
        let (until, host) = (
            session.live_until(deadline),
            SocketAddr::from((Ipv6Addr::from(tuple.host), tuple.host_port.number())),
        );
        (now < until).then_some(())?;
        let traffic = self.maps.firewall6.annexes.get(tuple).unwrap_or_default().traffic;
        Some(listing::Session {
            protocol: Protocol(tuple.protocol),
            internal: host.into(),
            external: host,
            remote: (Ipv6Addr::from(tuple.remote), tuple.remote_port.number()).into(),
            state: TcpState::of(tuple.protocol, session.state()),
            remaining: self.clock.duration(until - now),
            sent: (&traffic.sent).into(),
            received: (&traffic.received).into(),
            key: Some(SessionKey::Firewall6(*tuple)),
        })
    }

    pub(super) fn reap_batch6(&self, stage: Stage, from: Cursor, now: Tick) -> io::Result<Option<Cursor>> {
        let Maps { sessions, contacts, pinholes, .. } = &self.maps.firewall6;
        match stage {
            Stage::Sessions => {
                let batch = sessions.batch(from)?;
                for (tuple, session) in batch.entries {
                    if session.live_until(0) <= now {
                        self.remove(ReapSession6 { tuple })?;
                    }
                    if is_uncounted(session.state()) {
                        self.run(AdoptSession6 { tuple }).map(drop)?;
                    }
                }
                Ok(batch.next)
            }
            Stage::Contacts => {
                self.reap6(contacts, from, |key| ReapContact6 { key }, |&expiry| expiry <= now)
            }
            Stage::Pinholes => self.reap6(pinholes, from, |key| ReapPinhole { key }, |it| it.is_spent(now)),
            Stage::Annexes if self.sweep.looks_for_orphans() => self.reap_annexes(from),
            Stage::Annexes => Ok(None),
        }
    }

    /// A packet can make an annex just after another CPU has removed its session.
    fn reap_annexes(&self, from: Cursor) -> io::Result<Option<Cursor>> {
        let Maps { sessions, annexes, .. } = &self.maps.firewall6;
        let batch = annexes.batch(from)?;
        for (tuple, _) in batch.entries.iter().filter(|(tuple, _)| sessions.get(tuple).is_err()) {
            // The programs may have removed it meanwhile.
            let _ = annexes.remove(tuple);
        }
        Ok(batch.next)
    }

    fn reap6<V: Plain, C: Command>(
        &self,
        table: &Table<Tuple, V>,
        from: Cursor,
        reap: impl Fn(Tuple) -> C,
        may_be_over: impl Fn(&V) -> bool,
    ) -> io::Result<Option<Cursor>> {
        let batch = table.batch(from)?;
        for &(tuple, _) in batch.entries.iter().filter(|(_, value)| may_be_over(value)) {
            self.remove(reap(tuple))?;
        }
        Ok(batch.next)
    }
}

fn tuple_of(entry: &Entry<'_>) -> io::Result<Tuple> {
    tuple(entry.protocol, entry.internal.endpoint(), entry.remote)
        .ok_or_else(|| io::Error::new(io::ErrorKind::Unsupported, "a pinhole is for IPv6 alone"))
}

/// `None` unless both are IPv6.
fn tuple(protocol: Protocol, host: SocketAddr, remote: Option<SocketAddr>) -> Option<Tuple> {
    let anyone = SocketAddrV6::new(Ipv6Addr::UNSPECIFIED, 0, 0, 0).into();
    let (SocketAddr::V6(host), SocketAddr::V6(remote)) = (host, remote.unwrap_or(anyone)) else {
        return None;
    };
    Some(Tuple {
        host: (*host.ip()).into(),
        remote: (*remote.ip()).into(),
        host_port: raw::Port::new(host.port()),
        remote_port: raw::Port::new(remote.port()),
        protocol: protocol.0,
        padding: [0; 3],
    })
}

/// An IPv4 prefix matches no peer of a pinhole, so it is left out.
fn encode(filters: &[Filter]) -> Result<Filters6, KernelError> {
    let mut encoded = Filters6::default();
    for filter in filters {
        let IpNet::V6(prefix) = filter.prefix else { continue };
        *encoded.entries.get_mut(encoded.len as usize).ok_or(KernelError::Full)? = Filter6 {
            prefix: prefix.addr().into(),
            mask: prefix.netmask().into(),
            port: filter.port.map_or(raw::Port::ANY, |port| raw::Port::new(port.0)),
            padding: [0; 3],
        };
        encoded.len += 1;
    }
    Ok(encoded)
}
