//! What can stand between the sender and the sink.

use std::fmt;
use std::net::SocketAddr;

use anyhow::{Result, ensure};
use gateway::lab::{CLIENT, Namespace, PUBLIC, Topology};
use ipnet::{IpNet, Ipv4Net};
use serde::Serialize;

use crate::nat_file::NatFile;

const MASQUERADE: &str = "table ip nat {
    chain postrouting {
        type nat hook postrouting priority srcnat;
        oif wan masquerade;
    };
}";

const FLOWTABLE: &str = "table ip fast {
    flowtable flows {
        hook ingress priority filter;
        devices = { lan, wan };
    };
    chain forward {
        type filter hook forward priority filter;
        meta l4proto { tcp, udp } flow add @flows;
    };
}";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Contender {
    /// Drops everything in XDP, which leaves the cost of the sender.
    Drop,
    /// The least that any gateway could do.
    Redirect,
    /// The kernel forwards, and nothing translates.
    Routing,
    Xdp,
    TcFast,
    Tc,
    /// portgate chooses its hook.
    Auto,
    Nftables,
    /// Masquerade, with established flows in a flowtable.
    Flowtable,
    Tayga,
    /// Someone else's NAT, from `--nat`.
    #[serde(untagged)]
    Foreign(&'static NatFile),
}

/// The context of an error that is one contender's. If that is foreign, the others are measured without it.
#[derive(Debug)]
pub struct Blame {
    pub contender: Contender,
    message: String,
}

impl Blame {
    /// The error without its blame, for a place that names the contender already.
    pub fn reason(error: &anyhow::Error) -> String {
        let blame = error.downcast_ref().map(|Self { message, .. }| message);
        let causes = error.chain().map(ToString::to_string).filter(|cause| Some(cause) != blame);
        Vec::from_iter(causes).join(": ")
    }
}

impl fmt::Display for Blame {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl Contender {
    /// A flowtable, if the kernel has them.
    pub fn flowtable() -> Result<Option<Self>> {
        let probe = "table ip probe { flowtable flows { hook ingress priority filter; }; }";
        Ok(Namespace::new()?.output("nft", &[probe]).is_ok().then_some(Self::Flowtable))
    }

    /// Whether the rig has a row of this name itself.
    pub fn is_built_in(name: &str) -> bool {
        use Contender::*;
        [Drop, Redirect, Routing, Xdp, TcFast, Tc, Auto, Nftables, Flowtable, Tayga]
            .iter()
            .any(|it| it.to_string() == name)
    }

    pub fn failed(self) -> Blame {
        self.blame(format!("{self} failed"))
    }

    pub fn blame(self, message: String) -> Blame {
        Blame { contender: self, message }
    }

    /// For portgate on a path that is named: its `datapath.mode`.
    fn mode(self) -> Option<&'static str> {
        if self == Self::TcFast { Some("tc-fast") } else { self.hook() }
    }

    /// For the same: the counter of the packets that are translated there.
    pub fn hook(self) -> Option<&'static str> {
        match self {
            Self::Xdp => Some("xdp"),
            Self::TcFast => Some("tc_fast"),
            Self::Tc => Some("tc"),
            _ => None,
        }
    }

    /// The external addresses of a foreign NAT that names them.
    pub fn pool(self) -> Option<Ipv4Net> {
        if let Self::Foreign(nat) = self { nat.pool } else { None }
    }

    pub fn may_use_conntrack(self) -> bool {
        matches!(self, Self::Nftables | Self::Flowtable | Self::Foreign(_))
    }

    pub fn translates(self) -> bool {
        !matches!(self, Self::Drop | Self::Redirect | Self::Routing)
    }

    /// Puts this contender in the place of the topology's gateways `hosts`.
    pub fn take_over(self, topology: Topology, hosts: &[&str]) -> Topology {
        match self.mode() {
            Some(mode) => topology.config_all(&format!("datapath.mode = {mode:?}")),
            None if self == Self::Auto => topology,
            None => hosts.iter().fold(topology, |topology, host| topology.router(host)),
        }
    }

    /// Fails unless the remote host has seen the address that this contender should give the client.
    pub fn check_source(self, seen: SocketAddr) -> Result<()> {
        let expected = self.pool().unwrap_or(if self.translates() { PUBLIC } else { CLIENT }.into());
        ensure!(IpNet::from(expected).contains(&seen.ip()), "{self}: a packet came from {seen}");
        Ok(())
    }

    /// Sets a peer in the kernel to work. The daemons start with the lab.
    pub fn start(self, host: &Namespace) -> Result<()> {
        match self {
            Self::Nftables => masquerade(host),
            Self::Flowtable => masquerade(host).and_then(|()| host.output("nft", &[FLOWTABLE])).map(drop),
            _ => Ok(()),
        }
    }
}

fn masquerade(host: &Namespace) -> Result<()> {
    host.output("nft", &[MASQUERADE]).map(drop)
}

/// No session may end during a measure (RFC 9693 §4.4). These are portgate's defaults too. A foreign NAT starts later,
/// so a timeout that it sets stands.
pub fn lengthen_conntrack_timeouts(host: &Namespace) -> Result<()> {
    let lengthen = |name| host.sysctl(&format!("net/netfilter/nf_conntrack_{name}"), "300");
    if lengthen("udp_timeout").is_err() {
        // The settings appear with the module. A rule in `host` would load it too, but would turn tracking on there.
        Namespace::new()?.output("nft", &["table ip probe { chain probe { ct state new; }; }"])?;
    }
    ["udp_timeout", "udp_timeout_stream"].into_iter().try_for_each(lengthen)
}

impl fmt::Display for Contender {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Drop => "drop (the baseline)",
            Self::Redirect => "bare XDP redirect",
            Self::Routing => "routing, no NAT",
            Self::Auto => "portgate, auto",
            Self::Xdp => "portgate, XDP",
            Self::TcFast => "portgate, TC fast path",
            Self::Flowtable => "nftables flowtable",
            Self::Tc => "portgate, TC",
            Self::Nftables => "nftables masquerade",
            Self::Tayga => "tayga",
            Self::Foreign(nat) => &nat.name,
        })
    }
}
