//! The `dslite` lab: `home` is a B4, `carrier` its AFTR, and between them there is IPv6 alone.

use std::net::Ipv6Addr;

use super::{CLIENT, HOME_LAN, Topology};

pub const AFTR: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1);
/// The tunnel address of `home`.
pub const B4: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 2);

impl Topology {
    /// `client`, `home`, `carrier`, `remote`.
    pub fn dslite() -> Self {
        Self::new().b4_network("lan", "client", "home", B4).with_aftr().b4_gateway("home")
    }

    /// Adds another B4, with a host that has the same address as `client`.
    pub fn subscriber(self, host: &str, gateway: &str, b4: Ipv6Addr) -> Self {
        self.b4_network(&format!("{gateway}-lan"), host, gateway, b4).b4_gateway(gateway)
    }

    fn with_aftr(self) -> Self {
        self.plug("access", "carrier", "lan", &[&format!("{AFTR}/64")])
            .with_internet_behind("carrier")
            .gateway("carrier", "wan", &["lan"])
            .config("carrier", &format!("aftr.address = '{AFTR}'"))
    }

    fn b4_network(self, network: &str, host: &str, gateway: &str, b4: Ipv6Addr) -> Self {
        self.plug(network, host, "eth0", &[&format!("{CLIENT}/24")])
            .route(host, "0.0.0.0/0", HOME_LAN)
            .plug(network, gateway, "lan", &[&format!("{HOME_LAN}/24")])
            .plug("access", gateway, "wan", &[&format!("{b4}/64")])
    }

    fn b4_gateway(self, gateway: &str) -> Self {
        self.gateway(gateway, "wan", &["lan"])
            .config(gateway, &format!("wan.mode = 'b4'\nwan.aftr = '{AFTR}'"))
    }
}
