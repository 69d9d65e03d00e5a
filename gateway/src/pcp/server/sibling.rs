//! THIRD_PARTY that names another IPv6 address of the client's own host. It needs no trust, and gives only pinholes.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use super::Server;
use crate::wire::pcp::{PcpOption, RequestView};

impl Server<'_> {
    /// The address that the request may use only if it is a sibling of the sender's. The caller finds that out before it
    /// has the request handled.
    pub fn sibling_to_confirm(&self, datagram: &[u8], source: SocketAddr) -> Option<Ipv6Addr> {
        let client = source.ip().to_canonical();
        (client.is_ipv6() && self.config.firewall6.enabled && !self.trusts(client)).then_some(())?;
        let request = RequestView::new(datagram).ok().filter(|it| it.operation.is_some())?;
        request.options().ok()?.map_while(Result::ok).find_map(|option| match option {
            PcpOption::ThirdParty(IpAddr::V6(address)) if address != client => Some(address),
            _ => None,
        })
    }

    pub(super) fn is_sibling(&self, host: IpAddr) -> bool {
        self.sibling.is_some_and(|sibling| sibling == host)
    }
}
