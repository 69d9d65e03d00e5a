//! One WAN: what the configuration asks of it, and what the host has for it at this moment.
//!
//! The daemon, `doctor` and the data path all take their view of the WAN from [`Uplink::resolve`], so they
//! cannot disagree about its link or its address.

use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;

use gateway_common::dslite::B4;

pub use crate::config::wan::{Translation, Transport};
use crate::config::{AftrLocation, Wan};
use crate::host::{Link, Network, detour};

/// A snapshot. Resolve it again after a reload, and after any change of the network.
#[derive(Clone, Debug)]
pub struct Uplink {
    wan: Wan,
    link: Option<Link>,
    router: Option<IpAddr>,
}

impl Uplink {
    pub fn resolve(wan: &Wan, network: &Network) -> Self {
        let link = network.link(&wan.interface);
        Self { wan: wan.clone(), link: link.cloned(), router: link.and_then(|it| network.default_router(it)) }
    }

    pub fn translation(&self) -> Translation {
        self.wan.translation()
    }

    pub fn transport(&self) -> Transport {
        self.wan.transport()
    }

    /// Whether IPv4 packets are translated or tunnelled.
    pub fn changes_packets(&self) -> bool {
        self.wan.changes_packets()
    }

    /// The far end of a [`Transport::Tunnel`], as the configuration names it.
    pub fn aftr(&self) -> Option<&AftrLocation> {
        self.wan.aftr.as_ref()
    }

    /// The external ports that the NAT chooses from.
    pub fn ports(&self) -> &RangeInclusive<u16> {
        &self.wan.ports
    }

    /// The interface's name, whether or not the host has such an interface.
    pub fn interface(&self) -> &str {
        &self.wan.interface
    }

    /// The interface that IPv4 is routed into, which is the one that the host's firewall sees.
    pub fn ipv4_interface(&self) -> &str {
        match self.transport() {
            Transport::Native => self.interface(),
            Transport::Tunnel => detour::ROUTED,
        }
    }

    /// `None` while the interface is absent, as PPP's is between calls.
    pub fn link(&self) -> Option<&Link> {
        self.link.as_ref()
    }

    pub fn index(&self) -> Option<u32> {
        self.link().map(|link| link.index)
    }

    /// The link's MTU, before a tunnel's header is taken off.
    pub fn mtu(&self) -> Option<u32> {
        self.link().map(|link| link.mtu)
    }

    /// The IPv4 default router on the link.
    pub fn router(&self) -> Option<IpAddr> {
        self.router
    }

    /// The IPv4 address that stands for the gateway on the link: the pool's first, or else the link's own.
    pub fn native_address(&self) -> Option<Ipv4Addr> {
        let link = self.link()?;
        self.wan.pool().next().or(link.ipv4())
    }

    /// The gateway's address as the next router sees it. Every B4 has the same one (RFC 6333 §5.7).
    pub fn external_address(&self) -> Option<Ipv4Addr> {
        match self.transport() {
            Transport::Native => self.native_address(),
            Transport::Tunnel => Some(B4),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;
    use crate::host::Route;

    const OWN: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 2);
    const ROUTER: IpAddr = IpAddr::V4(Ipv4Addr::new(100, 64, 0, 1));
    const B4_KEYS: &str = "wan.mode = 'b4'\nwan.aftr = '2001:db8::1'";
    const POOL_KEYS: &str = "wan.addresses = ['203.0.113.8/30']";

    fn network() -> Network {
        let addresses = vec![IpAddr::V4(OWN).into()];
        Network {
            routes_by_mark: false,
            links: vec![Link { index: 7, name: "wan".into(), mtu: 1492, addresses, ..Link::default() }],
            routes: vec![Route { destination: "0.0.0.0/0".parse().unwrap(), router: Some(ROUTER), link: 7 }],
        }
    }

    fn resolve(keys: &str, network: &Network) -> Uplink {
        let file = format!("wan.interface = 'wan'\nlan.interfaces = ['lan']\n{keys}");
        Uplink::resolve(&Config::parse("test", file.as_bytes()).unwrap().wan, network)
    }

    #[test]
    fn each_mode_names_a_translation_and_a_transport() {
        for (keys, expected) in [
            ("", (Translation::Nat44, Transport::Native, true, "wan")),
            ("wan.mode = 'routed'", (Translation::None, Transport::Native, false, "wan")),
            (B4_KEYS, (Translation::None, Transport::Tunnel, true, detour::ROUTED)),
        ] {
            let it = resolve(keys, &network());
            let found = (it.translation(), it.transport(), it.changes_packets(), it.ipv4_interface());
            assert_eq!(found, expected, "{keys}");
        }
    }

    #[test]
    fn the_external_address_is_the_tunnels_the_pools_or_the_links() {
        let first = Ipv4Addr::new(203, 0, 113, 8);
        for (keys, native, external) in [("", OWN, OWN), (POOL_KEYS, first, first), (B4_KEYS, OWN, B4)] {
            let it = resolve(keys, &network());
            assert_eq!(
                (it.native_address(), it.external_address()),
                (Some(native), Some(external)),
                "{keys}"
            );
            assert_eq!((it.index(), it.mtu(), it.router()), (Some(7), Some(1492), Some(ROUTER)), "{keys}");
        }
    }

    #[test]
    fn without_its_interface_only_a_tunnel_has_an_external_address() {
        for (keys, external) in [("", None), (POOL_KEYS, None), (B4_KEYS, Some(B4))] {
            let it = resolve(keys, &Network::default());
            assert_eq!((it.external_address(), it.index(), it.router()), (external, None, None), "{keys}");
        }
    }
}
