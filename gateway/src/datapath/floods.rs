//! Reports the ports that the programs have noted as flooded with visitors.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;
use std::{fmt, io};

use gateway_common::Tick;
use gateway_common::flood::{self, FloodKey};
use gateway_common::ipv6::Address6;
use serde::{Deserialize, Serialize};

use super::Datapath;
use super::sys::Scan;
use crate::net::{Internal, Protocol};

/// A flood is over, and is reported no longer, when it has been quiet for this long.
const QUIET: Duration = Duration::from_mins(1);
/// While visitors have no room, each is noted. So many at one port are more than passers-by.
const FEWEST_FLOWS: u64 = 32;

/// More new flows from outside to one port than its host has room for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Flood {
    pub protocol: String,
    /// Its port is zero for a mapping or a pinhole of every port.
    pub external: SocketAddr,
    /// Whom the port leads to; null once its mapping has ended.
    pub internal: Option<String>,
    /// Those that have come since it was noticed, whether they got a session or not.
    pub flows: u64,
    /// From its first flow to its latest.
    pub seconds: u64,
    /// Since its latest flow.
    pub quiet_seconds: u64,
}

impl Flood {
    /// The port and its host, in words.
    pub fn target(&self) -> String {
        let Self { protocol, external, internal, .. } = self;
        let port = match external.port() {
            0 => format!("{protocol} ports of {}", external.ip()),
            _ => format!("{protocol} {external}"),
        };
        let host = internal.as_ref().filter(|_| external.is_ipv4());
        host.map_or_else(|| port.clone(), |host| format!("{port} (to {host})"))
    }
}

impl fmt::Display for Flood {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {} new flows in {} s", self.target(), self.flows, self.seconds.max(1))?;
        match self.quiet_seconds {
            0 | 1 => f.write_str(", and going on"),
            quiet => write!(f, ", the last {quiet} s ago"),
        }
    }
}

/// The floods whose start is in the log.
#[derive(Default)]
pub struct Logged(BTreeSet<(String, SocketAddr)>);

impl Datapath {
    /// The largest first.
    pub(super) fn floods(&self) -> io::Result<Vec<Flood>> {
        let (now, mut floods) = (self.now()?, Vec::new());
        self.maps.floods.for_each(|key, note| floods.push(self.describe(&key, &note, now)))?;
        floods.retain(|flood| flood.flows >= FEWEST_FLOWS && flood.quiet_seconds < QUIET.as_secs());
        floods.sort_by_key(|flood| std::cmp::Reverse(flood.flows));
        Ok(floods)
    }

    /// Logs the start and the end of each flood, and removes the notes of those that are over.
    pub(super) fn log_floods(&mut self, now: Tick) -> io::Result<()> {
        let mut logged = std::mem::take(&mut self.logged_floods);
        let outcome = self.maps.floods.try_for_each(|key, note| {
            let flood = self.describe(&key, &note, now);
            let name = (flood.protocol.clone(), flood.external);
            if flood.quiet_seconds >= QUIET.as_secs() {
                if logged.0.remove(&name) {
                    tracing::info!("the flood is over at {flood}");
                }
                return self.maps.floods.remove(&key);
            } else if flood.flows >= FEWEST_FLOWS && logged.0.insert(name) {
                let target = flood.target();
                tracing::warn!("a flood of new flows at {target}: its visitors are held to their budget");
            }
            Ok(())
        });
        self.logged_floods = logged;
        outcome
    }

    fn describe(&self, key: &FloodKey, note: &flood::Flood, now: Tick) -> Flood {
        let (endpoint, last_seen) = (key.endpoint, note.last_seen.get().max(note.began));
        let (external, internal) = if key.host == Address6::UNSPECIFIED {
            let internal = self.maps.mappings.get(&endpoint).ok().map(|it| self.internal_at(it.internal));
            let in_words = |it: Internal| match it.port.0 {
                0 => it.host.address.to_string(),
                _ => it.to_string(),
            };
            ((Ipv4Addr::from(endpoint.address), endpoint.port.number()).into(), internal.map(in_words))
        } else {
            let host = SocketAddr::from((Ipv6Addr::from(key.host), endpoint.port.number()));
            (host, Some(host.to_string()))
        };
        Flood {
            protocol: Protocol(endpoint.protocol).to_string(),
            external,
            internal,
            flows: note.flows.get(),
            seconds: self.clock.duration(last_seen - note.began).as_secs(),
            quiet_seconds: self.clock.duration(now.saturating_sub(last_seen)).as_secs(),
        }
    }
}
