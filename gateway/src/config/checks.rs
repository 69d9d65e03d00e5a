//! What must hold between keys, and within the ranges that their types allow.

use std::time::Duration;

use gateway_common::settings::HAIRPIN_BITS;

use super::wan::Translation;
use super::{Config, DatapathMode};

/// The kernel keeps ages in a 32-bit count of ticks.
const MAX_TIMEOUT: Duration = Duration::from_secs(7 * 86_400);
const MAX_SESSIONS: u32 = 1 << 24;
/// `IFNAMSIZ`, less the NUL.
const MAX_INTERFACE_NAME: usize = 15;

pub struct Fault {
    /// Dotted, with a number for a place in an array.
    pub key: String,
    pub message: String,
    /// The key that this one is at odds with, if that may be far away.
    pub other: Option<String>,
}

impl Fault {
    pub(super) fn beside(self, other: impl Into<String>) -> Self {
        Self { other: Some(other.into()), ..self }
    }
}

pub(super) fn require(holds: bool, key: &str, problem: impl std::fmt::Display) -> Result<(), Fault> {
    if holds {
        Ok(())
    } else {
        Err(Fault { key: key.to_owned(), message: format!("{key} {problem}"), other: None })
    }
}

impl Config {
    pub(crate) fn check(&self) -> Result<(), Fault> {
        for (key, dir) in
            [("state_dir", &self.state_dir), ("run_dir", &self.run_dir), ("pin_dir", &self.pin_dir)]
        {
            require(!dir.as_os_str().is_empty(), key, "must name a folder")?;
        }
        self.check_interfaces()?;
        self.check_nat()?;
        self.check_pool()?;
        self.check_uplinks()?;
        self.check_exemptions()?;
        let Self { pcp, upnp, .. } = self;
        let key = if pcp.min_lifetime == super::Pcp::default().min_lifetime {
            "pcp.max_lifetime"
        } else {
            "pcp.min_lifetime"
        };
        require(pcp.min_lifetime <= pcp.max_lifetime, key, "leaves the minimum lifetime above the maximum")?;
        require(upnp.port != 0, "upnp.port", "must not be 0: control points remember it")?;
        require(pcp.max_description <= 1016, "pcp.max_description", "must be 1016 or less (RFC 7220)")?;
        let idle_xdp = !self.changes_packets() && self.datapath.mode == DatapathMode::Xdp;
        require(
            !idle_xdp,
            "datapath.mode",
            "cannot be \"xdp\" while wan.mode is \"routed\": nothing is translated",
        )?;
        require(
            self.datapath.mode != DatapathMode::TcFast || self.changes_packets() || self.firewall6.enabled,
            "datapath.mode",
            "cannot be \"tc-fast\" while wan.mode is \"routed\": nothing is translated",
        )?;
        self.check_dslite()?;
        self.check_stateless()?;
        self.check_forwards()?;
        self.check_upstream()
    }

    fn check_dslite(&self) -> Result<(), Fault> {
        let (b4, named) = (self.wan.is_b4(), self.wan.aftr.is_some());
        require(b4 || !named, "wan.aftr", "has no use unless wan.mode is \"b4\"")?;
        let served = self.wan.translation() == Translation::Nat44 || self.nat64.is_none();
        require(served, "wan.mode", "leaves [nat64] without a NAT: set it to \"nat44\"")?;
        let Some(aftr) = self.aftr else { return Ok(()) };
        require(
            self.wan.translation() == Translation::Nat44,
            "aftr.address",
            "needs a NAT: set wan.mode to \"nat44\"",
        )?;
        let translated = self.nat64.as_ref().is_some_and(|nat64| nat64.prefix.contains(&aftr.address));
        require(!translated, "aftr.address", "is inside nat64.prefix")
    }

    fn check_interfaces(&self) -> Result<(), Fault> {
        let (wan, lans) = (&self.wan.interface, &self.lan.interfaces);
        require(!wan.is_empty(), "wan.interface", "is required: name the interface that faces the Internet")?;
        check_name("wan.interface", wan)?;
        require(!lans.is_empty(), "lan.interfaces", "is required: name the interfaces that face your hosts")?;
        for (position, lan) in lans.iter().enumerate() {
            check_name("lan.interfaces", lan)?;
            require(lan != wan, "lan.interfaces", format_args!("names `{lan}`, which is the WAN"))?;
            require(!lans[..position].contains(lan), "lan.interfaces", format_args!("names `{lan}` twice"))?;
        }
        for (position, guest) in self.lan.no_port_mapping.iter().enumerate() {
            let problem = format_args!("names `{guest}`, which is not among lan.interfaces");
            require(lans.contains(guest), &format!("lan.no_port_mapping.{position}"), problem)
                .map_err(|fault| fault.beside("lan.interfaces"))?;
        }
        Ok(())
    }

    fn check_nat(&self) -> Result<(), Fault> {
        let nat = &self.nat;
        require(*self.wan.ports.start() != 0, "wan.ports", "must start at 1 or above")?;
        let usable = self.datapath.mark != 0 && self.datapath.mark & HAIRPIN_BITS == 0;
        require(
            usable,
            "datapath.mark",
            "must have a bit set, and not 0x20000000 or 0x40000000, which hairpins use",
        )?;
        let sessions = (1..=MAX_SESSIONS).contains(&nat.max_sessions);
        require(sessions, "nat.max_sessions", format_args!("must be from 1 to {MAX_SESSIONS}"))?;
        [
            ("nat.udp_timeout", nat.udp_timeout),
            ("nat.tcp_timeout", nat.tcp_timeout),
            ("nat.tcp_transitory_timeout", nat.tcp_transitory_timeout),
            ("nat.tcp_opening_timeout", nat.tcp_opening_timeout()),
            ("nat.tcp_closing_timeout", nat.tcp_closing_timeout()),
            ("nat.dns_timeout", nat.dns_timeout()),
            ("nat.icmp_timeout", nat.icmp_timeout),
        ]
        .into_iter()
        .try_for_each(|(key, timeout)| require(timeout <= MAX_TIMEOUT, key, "must be 7 days or less"))
    }
}

pub(super) fn check_name(key: &str, name: &str) -> Result<(), Fault> {
    let valid = (1..=MAX_INTERFACE_NAME).contains(&name.len())
        && !name.contains(|c: char| c.is_whitespace() || c.is_control() || c == '/' || c == ':');
    require(valid, key, format_args!("has {name:?}, which cannot be an interface's name"))
}
