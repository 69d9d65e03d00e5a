//! The PEER opcode (RFC 6887 §12.3). The table finds, makes and extends the session.

use std::net::{IpAddr, SocketAddr};

use super::response::Pending;
use super::{Failure, Job, Sender, Server};
use crate::net::{Host, Port, Protocol, is_host};
use crate::table::{Command, Kind, Owner, Shape};
use crate::wire::pcp::{Map, Operation, PcpOption, RequestView, ResultCode, WireError};

impl Server<'_> {
    pub(super) fn peer(
        &self,
        request: &RequestView,
        map: Map,
        remote: SocketAddr,
        datagram: &[u8],
        sender: Sender,
    ) -> Result<Job, Failure> {
        // §12.1: PEER has no wildcards.
        if map.protocol == Protocol::ALL || map.internal_port == Port::ALL || remote.port() == 0 {
            return Err(Failure::new(ResultCode::MALFORMED_REQUEST, "peer_wildcard"));
        }
        let mut options = self.options(request, sender, judge)?;
        let peer = self.outer_peer(remote);
        // §12.3: no packet to such a peer would make a session.
        if !self.is_reachable(options.host(sender.endpoint), peer.ip()) {
            return Err(Failure::new(ResultCode::MALFORMED_REQUEST, "peer_unreachable"));
        }
        options.set_kind(if peer.is_ipv6() { Kind::Pinhole } else { Kind::Nat })?;
        options.check_unknown_leave()?;
        let mut asked = options.request(map, Shape::Peer(peer), request.lifetime, sender.endpoint);
        if let Owner::Pcp(pcp) = &mut asked.owner {
            pcp.embedded_remote = (peer != remote).then_some(remote);
        }
        let operation = Operation::Peer { map, remote };
        Ok(Pending { request: datagram.to_vec(), operation, options: options.processed }
            .after(Command::Open(asked)))
    }

    fn is_reachable(&self, host: Host, peer: IpAddr) -> bool {
        let has_way = match (host.address, peer) {
            (IpAddr::V4(_), _) => peer.is_ipv4(),
            (IpAddr::V6(_), IpAddr::V4(peer)) => self.translates_to(peer),
            (IpAddr::V6(_), IpAddr::V6(peer)) => !peer.is_unicast_link_local(),
        };
        has_way && is_host(peer) && !self.is_inside(peer)
    }
}

fn judge(option: &PcpOption) -> Result<bool, Failure> {
    match option {
        PcpOption::ThirdParty(_) | PcpOption::Description(_) | PcpOption::Unknown(_) => Ok(true),
        PcpOption::PortSet(_) | PcpOption::Prefix64(_) => Ok(false),
        // §12.1: it is implied, and not allowed.
        PcpOption::PreferFailure => Err(Failure::new(ResultCode::MALFORMED_REQUEST, "peer_prefer_failure")),
        PcpOption::Filter(_) | PcpOption::ClearFilters => Err(WireError::UnsupportedOption.into()),
    }
}
