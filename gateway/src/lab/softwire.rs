//! The `map-e`, `map-t` and `lw4o6` labs: `home` has a share of an IPv4 address, and `carrier` is the stateless other end.
//!
//! The rule, the prefixes and the PSID are those of RFC 7597, Appendix A, and RFC 7599, Appendix A. The addresses and ports
//! here are worked out without the gateway's code, so that a test checks one against the other.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::{HOME_WAN6, Scenario, Topology};
pub use crate::config::Method;

/// The address of the MAP-E BR and of the lwAFTR.
pub const BR: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1);
/// The prefix of MAP-T's default rule.
pub const BR_PREFIX: &str = "2001:db8:ffff::/64";
/// The keys of the one MAP rule, for an inline table.
pub const MAP_RULE: &str = "ipv6 = '2001:db8::/40', ipv4 = '192.0.2.0/24', ea_bits = 16";
/// The IPv4 address that [`Customer::HOME`] and [`Customer::NEIGHBOUR`] share.
pub const SHARED: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 18);

/// One customer of the carrier. Its address lies in 192.0.2.0/24.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Customer {
    pub ipv4: Ipv4Addr,
    pub psid: u8,
    /// Its gateway's address on the access link.
    pub wan: Ipv6Addr,
}

impl Customer {
    pub const HOME: Self = Self { ipv4: SHARED, psid: 0x34, wan: HOME_WAN6 };
    pub const NEIGHBOUR: Self =
        Self { ipv4: SHARED, psid: 0x35, wan: Ipv6Addr::new(0x2001, 0xdb8, 0xacce, 0, 0, 0, 0, 3) };

    /// The delegated prefix. That of `home` is 2001:db8:12:3400::/56.
    pub fn prefix(self) -> String {
        format!("{}/56", Ipv6Addr::from_bits(self.ipv6().to_bits() >> 64 << 64))
    }

    /// Its MAP address or tunnel address. That of `home` is 2001:db8:12:3400:0:c000:212:34.
    pub fn ipv6(self) -> Ipv6Addr {
        let [a, b, c, d] = self.ipv4.octets();
        [0x20, 0x01, 0x0d, 0xb8, 0, d, self.psid, 0, 0, 0, a, b, c, d, 0, self.psid].into()
    }

    /// Its ports, ascending. `home` has 1232 to 1235, 2256 to 2259 and so on, or by lw4o6 53248 to 54271.
    pub fn ports(self, method: Method) -> Vec<u16> {
        let psid = u16::from(self.psid);
        let is_its = |port: &u16| match method {
            Method::Lw4o6 => port >> 10 == psid,
            Method::MapE | Method::MapT => port >> 2 & 0xff == psid,
        };
        (1024..=u16::MAX).filter(is_its).collect()
    }

    /// Its row of an lwAFTR's `br.bindings`.
    pub fn binding(self) -> String {
        self.provisioned(&self.ipv6().to_string())
    }

    /// The configuration of its gateway.
    pub fn config(self, method: Method) -> String {
        let prefix = self.prefix();
        let rule =
            if method == Method::Lw4o6 { self.provisioned(&prefix) } else { format!("{{ {MAP_RULE} }}") };
        let (mode, br) = (mode(method), far_end(method));
        format!("wan.mode = '{mode}'\n[softwire]\nprefix = '{prefix}'\nbr = '{br}'\nrules = [{rule}]")
    }

    fn provisioned(self, ipv6: &str) -> String {
        format!("{{ ipv6 = '{ipv6}', ipv4 = '{}', psid = {}, psid_len = 6 }}", self.ipv4, self.psid)
    }
}

/// The address under [`BR_PREFIX`] (RFC 6052 §2.2).
pub fn under_br_prefix(address: Ipv4Addr) -> Ipv6Addr {
    Ipv6Addr::from_bits(0x2001_0db8_ffff << 80 | u128::from(address.to_bits()) << 24)
}

fn mode(method: Method) -> &'static str {
    match method {
        Method::MapE => "map-e",
        Method::MapT => "map-t",
        Method::Lw4o6 => "lw4o6",
    }
}

fn far_end(method: Method) -> String {
    if method == Method::MapT { BR_PREFIX.into() } else { BR.to_string() }
}

impl Topology {
    /// `client`, `home`, `carrier`, `remote`.
    pub fn map_e() -> Self {
        Self::softwire(Method::MapE)
    }

    /// `client`, `home`, `carrier`, `remote`.
    pub fn map_t() -> Self {
        Self::softwire(Method::MapT)
    }

    /// `client`, `home`, `carrier`, `remote`. The lwAFTR has bindings for [`Customer::HOME`] and [`Customer::NEIGHBOUR`].
    pub fn lw4o6() -> Self {
        Self::softwire(Method::Lw4o6)
    }

    /// One of the three above.
    pub fn softwire(method: Method) -> Self {
        match method {
            Method::MapE => Scenario::MapE.as_written(),
            Method::MapT => Scenario::MapT.as_written(),
            Method::Lw4o6 => Scenario::Lw4o6.as_written(),
        }
    }

    /// Adds another customer's gateway, with a host that has the same address as `client`.
    pub fn customer(self, method: Method, host: &str, gateway: &str, customer: Customer) -> Self {
        self.with_premises(host, gateway, customer.wan)
            .route("carrier", &customer.prefix(), customer.wan)
            .gateway(gateway, "wan", &["lan"])
            .config(gateway, &customer.config(method))
    }
}
