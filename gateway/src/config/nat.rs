//! `[nat]`: how many sessions there may be, how they share ports, and how long they last.

use std::num::NonZeroU32;
use std::time::Duration;

use ipnet::Ipv4Net;
use serde::Deserialize;

use super::values::{self, keywords};

const DNS_TIMEOUT: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Nat {
    pub filtering: Filtering,
    pub port_sharing: PortSharing,
    pub max_sessions: u32,
    /// Those that it opens itself. Without the key, half of all sessions.
    pub sessions_per_subscriber: Option<NonZeroU32>,
    /// The sessions that are opened from outside. Without the key, `sessions_per_subscriber` if that is set.
    pub visitors_per_subscriber: Option<NonZeroU32>,
    /// For each protocol. Without the key, fifteen sixteenths of `wan.ports`.
    pub ports_per_subscriber: Option<NonZeroU32>,
    /// The addresses in use in one /64, or behind one B4.
    pub hosts_per_subscriber: NonZeroU32,
    #[serde(deserialize_with = "values::duration")]
    pub udp_timeout: Duration,
    #[serde(deserialize_with = "values::optional_duration")]
    pub dns_timeout: Option<Duration>,
    #[serde(deserialize_with = "values::duration")]
    pub tcp_timeout: Duration,
    /// Stands for each of the next two that is not set.
    #[serde(deserialize_with = "values::duration")]
    pub tcp_transitory_timeout: Duration,
    #[serde(deserialize_with = "values::optional_duration")]
    pub tcp_opening_timeout: Option<Duration>,
    #[serde(deserialize_with = "values::optional_duration")]
    pub tcp_closing_timeout: Option<Duration>,
    #[serde(deserialize_with = "values::duration")]
    pub icmp_timeout: Duration,
    /// The internal hosts whose packets pass untouched, both ways.
    #[serde(deserialize_with = "super::carrier::prefixes")]
    pub exempt_sources: Vec<Ipv4Net>,
    /// The same for remote hosts.
    #[serde(deserialize_with = "super::carrier::prefixes")]
    pub exempt_destinations: Vec<Ipv4Net>,
}

impl Default for Nat {
    /// The timeouts are those of RFC 4787 REQ-5, RFC 5382 REQ-5 and RFC 5508 REQ-2.
    fn default() -> Self {
        Self {
            filtering: Filtering::default(),
            port_sharing: PortSharing::default(),
            max_sessions: 262_144,
            sessions_per_subscriber: None,
            visitors_per_subscriber: None,
            ports_per_subscriber: None,
            hosts_per_subscriber: const { NonZeroU32::new(4096).unwrap() },
            udp_timeout: Duration::from_mins(5),
            dns_timeout: None,
            tcp_timeout: Duration::from_mins(124),
            tcp_transitory_timeout: Duration::from_mins(4),
            tcp_opening_timeout: None,
            tcp_closing_timeout: None,
            icmp_timeout: Duration::from_mins(1),
            exempt_sources: Vec::new(),
            exempt_destinations: Vec::new(),
        }
    }
}

/// Each of these is the value that is in force, whether its key is set or not.
impl Nat {
    pub(crate) fn session_quota(&self) -> u32 {
        self.sessions_per_subscriber.map_or(self.max_sessions.div_ceil(2), NonZeroU32::get)
    }

    /// The room that all visitors together may have. The rest is kept for what the hosts open.
    pub(crate) fn max_visitors(&self) -> u32 {
        self.max_sessions - self.max_sessions / 4
    }

    pub(crate) fn visitor_quota(&self) -> u32 {
        let quota = self.visitors_per_subscriber.or(self.sessions_per_subscriber);
        quota.map_or(u32::MAX, NonZeroU32::get).min(self.max_visitors())
    }

    pub(crate) fn dns_timeout(&self) -> Duration {
        self.dns_timeout.unwrap_or(DNS_TIMEOUT.min(self.udp_timeout))
    }

    pub(crate) fn tcp_opening_timeout(&self) -> Duration {
        self.tcp_opening_timeout.unwrap_or(self.tcp_transitory_timeout)
    }

    pub(crate) fn tcp_closing_timeout(&self) -> Duration {
        self.tcp_closing_timeout.unwrap_or(self.tcp_transitory_timeout)
    }
}

keywords!(Filtering {
    AddressDependent = "address-dependent",
    EndpointIndependent = "endpoint-independent",
    AddressAndPortDependent = "address-and-port-dependent",
});

keywords!(PortSharing { WhenShort = "when-short", Never = "never" });
