//! Which servers there are (RFC 6887 §8.1), and how each of their addresses is reached (RFC 7488 §3).

use std::net::{IpAddr, Ipv6Addr};

use gateway_common::dslite;
use sha2::{Digest, Sha256};

use crate::admin::ServerSource;
use crate::net::Nonce;

/// One way to reach a server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Contact {
    pub own: IpAddr,
    pub server: IpAddr,
    /// The same for all of a server's addresses.
    pub nonce: Nonce,
    /// The gateway's IPv4 address, where `own` is the end of a tunnel.
    pub inner: Option<IpAddr>,
}

/// What is known of the servers. Each is a list of addresses.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Servers {
    pub configured: Vec<Vec<IpAddr>>,
    pub from_dhcp: Vec<Vec<IpAddr>>,
    /// The default router, or a B4's AFTR.
    pub router: Option<IpAddr>,
    pub is_b4: bool,
    /// The WAN's addresses that may ask an IPv6 server.
    pub ipv6_sources: Vec<Ipv6Addr>,
}

impl Servers {
    /// The servers of the best source that has any, with each one's addresses in the order to try them.
    pub fn contacts(&self, ipv4: Option<IpAddr>, secret: &[u8; 32]) -> (ServerSource, Vec<Vec<Contact>>) {
        let reach = |servers: &[Vec<IpAddr>]| -> Vec<_> {
            servers.iter().filter_map(|addresses| self.reach(addresses, ipv4, secret)).collect()
        };
        if !self.configured.is_empty() {
            return (ServerSource::Configuration, reach(&self.configured));
        }
        match reach(&self.from_dhcp) {
            usable if !usable.is_empty() => (ServerSource::Dhcp, usable),
            _ => {
                let source = if self.is_b4 { ServerSource::Aftr } else { ServerSource::Router };
                (source, reach(&[self.router.into_iter().collect()]))
            }
        }
    }

    fn reach(&self, addresses: &[IpAddr], ipv4: Option<IpAddr>, secret: &[u8; 32]) -> Option<Vec<Contact>> {
        // DHCP may list the addresses in another order each time.
        let nonce = nonce_for(*addresses.iter().min()?, secret);
        let source = |server| match server {
            // The server knows a B4 by its IPv6 address.
            IpAddr::V4(_) => ipv4.filter(|_| !self.is_b4),
            IpAddr::V6(server) => self.ipv6_source(server).map(IpAddr::V6),
        };
        let inner = self.is_b4.then_some(dslite::B4.into());
        let mut contacts: Vec<_> = addresses
            .iter()
            .filter_map(|&server| Some(Contact { own: source(server)?, server, nonce, inner }))
            .collect();
        // As in §5: the mappings are IPv4, and so IPv4 comes first.
        contacts.sort_by_key(|contact| contact.server.is_ipv6());
        (!contacts.is_empty()).then_some(contacts)
    }

    /// RFC 6724 §5, rules 2 and 8: the server's scope, and then the longest common prefix.
    fn ipv6_source(&self, server: Ipv6Addr) -> Option<Ipv6Addr> {
        let in_scope = |own: &Ipv6Addr| own.is_unicast_link_local() == server.is_unicast_link_local();
        self.ipv6_sources.iter().copied().filter(in_scope).min_by_key(|own| own.to_bits() ^ server.to_bits())
    }
}

/// Unguessable, different for each server (RFC 6887 §11.2), and the same after a restart.
fn nonce_for(server: IpAddr, secret: &[u8; 32]) -> Nonce {
    let digest =
        Sha256::new().chain_update(secret).chain_update(format!("PCP nonce for {server}")).finalize();
    Nonce(std::array::from_fn(|index| digest[index]))
}
