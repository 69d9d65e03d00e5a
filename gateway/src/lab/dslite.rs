//! The `dslite` lab: `home` is a B4, `carrier` its AFTR, and between them there is IPv6 alone.

use std::net::Ipv6Addr;

use super::{CLIENT, HOME_LAN, Scenario, Topology};

pub const AFTR: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1);
/// The tunnel address of `home`.
pub const B4: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 2);

impl Topology {
    /// `client`, `home`, `carrier`, `remote`.
    pub fn dslite() -> Self {
        Scenario::Dslite.as_written()
    }

    /// Adds another B4, with a host that has the same address as `client`.
    pub fn subscriber(self, host: &str, gateway: &str, b4: Ipv6Addr) -> Self {
        let link = &format!("{gateway}-lan");
        self.plug(link, host, "eth0", &[&format!("{CLIENT}/24")])
            .route(host, "0.0.0.0/0", HOME_LAN)
            .plug(link, gateway, "lan", &[&format!("{HOME_LAN}/24")])
            .plug("access", gateway, "wan", &[&format!("{b4}/64")])
            .gateway(gateway, "wan", &["lan"])
            .config(gateway, &format!("wan.mode = 'b4'\nwan.aftr = '{AFTR}'"))
    }
}
