//! The ready-made labs. Each is a file in `scenarios/`, and the constants here name what those files say.

use std::net::Ipv4Addr;

use super::{Topology, TopologyFile};

pub const CLIENT: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 10);
pub const HOME_LAN: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 1);
/// The home gateway's WAN address in the cascade, from the shared space of RFC 6598.
pub const HOME_WAN: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 2);
pub const CARRIER_LAN: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 1);
/// The WAN address of the outermost gateway, from a documentation range (RFC 5737).
pub const PUBLIC: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);
pub const REMOTE: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 10);

const DEFAULT_ROUTE: &str = "0.0.0.0/0";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Scenario {
    /// One gateway, with a public address
    Home,
    /// A home gateway behind a carrier's NAT
    Cascade,
    /// An IPv6-only host behind a NAT64
    Nat64,
    /// A home gateway with no NAT, which tunnels IPv4 to the carrier's
    Dslite,
    /// A home gateway that routes IPv6 through its firewall
    Firewall6,
    /// One gateway with two uplinks, of which the second stands by
    Uplinks,
    /// A home gateway behind a provider's router that serves UPnP alone
    UpnpRouter,
    /// A home gateway that translates IPv4 to IPv6, behind the carrier's NAT64
    Clat,
    /// An IPv6-only server, published under an IPv4 address
    Siit,
    /// A home gateway with a share of an IPv4 address, tunnelled to the carrier by rule
    MapE,
    /// The same, translated to IPv6 and back
    MapT,
    /// The same, tunnelled by a binding for each customer
    Lw4o6,
}

impl Scenario {
    pub fn name(self) -> &'static str {
        match self {
            Self::Home => "home",
            Self::Cascade => "cascade",
            Self::Nat64 => "nat64",
            Self::Dslite => "dslite",
            Self::Firewall6 => "firewall6",
            Self::Uplinks => "uplinks",
            Self::UpnpRouter => "upnp-router",
            Self::Clat => "clat",
            Self::Siit => "siit",
            Self::MapE => "map-e",
            Self::MapT => "map-t",
            Self::Lw4o6 => "lw4o6",
        }
    }

    pub fn file(self) -> TopologyFile {
        let text = match self {
            Self::Home => include_str!("scenarios/home.toml"),
            Self::Cascade => include_str!("scenarios/cascade.toml"),
            Self::Nat64 => include_str!("scenarios/nat64.toml"),
            Self::Dslite => include_str!("scenarios/dslite.toml"),
            Self::Firewall6 => include_str!("scenarios/firewall6.toml"),
            Self::Uplinks => include_str!("scenarios/uplinks.toml"),
            Self::UpnpRouter => include_str!("scenarios/upnp-router.toml"),
            Self::Clat => include_str!("scenarios/clat.toml"),
            Self::Siit => include_str!("scenarios/siit.toml"),
            Self::MapE => include_str!("scenarios/map-e.toml"),
            Self::MapT => include_str!("scenarios/map-t.toml"),
            Self::Lw4o6 => include_str!("scenarios/lw4o6.toml"),
        };
        TopologyFile { name: self.name().into(), text: text.into() }
    }

    /// As the demo runs it. The links take XDP redirects, but before Linux 6.3 `auto` has no way to learn that.
    pub fn topology(self) -> Topology {
        self.as_written().config_all("datapath.mode = 'xdp'")
    }

    pub(super) fn as_written(self) -> Topology {
        self.file().parse().expect("a test reads each scenario")
    }
}

impl Topology {
    /// `client`, `home`, `remote`.
    pub fn home() -> Self {
        Scenario::Home.as_written()
    }

    /// `client`, `home`, `carrier`, `remote`.
    pub fn cascade() -> Self {
        Scenario::Cascade.as_written()
    }

    /// Adds a host beside `client`, in the home network's /24.
    pub fn lan_host(self, host: &str, address: Ipv4Addr) -> Self {
        self.plug("lan", host, "eth0", &[&format!("{address}/24")]).route(host, DEFAULT_ROUTE, HOME_LAN)
    }
}
