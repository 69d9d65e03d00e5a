//! The PEER opcode (RFC 6887 §12.3). The table finds, makes and extends the session.

use std::net::SocketAddr;

use super::response::Pending;
use super::{Failure, Job, Server};
use crate::net::{Port, Protocol, is_host};
use crate::table::{Command, Shape};
use crate::wire::pcp::{Map, Operation, PcpOption, RequestView, ResultCode, WireError};

impl Server<'_> {
    pub(super) fn peer(
        &self,
        request: &RequestView,
        map: Map,
        remote: SocketAddr,
        datagram: &[u8],
        source: SocketAddr,
    ) -> Result<Job, Failure> {
        // §12.1: PEER has no wildcards.
        if map.protocol == Protocol::ALL || map.internal_port == Port::ALL || remote.port() == 0 {
            return Err(Failure::new(ResultCode::MALFORMED_REQUEST, "peer_wildcard"));
        }
        let options = self.options(request, judge)?;
        // §12.3: no packet to such a peer would make a session.
        let peer = remote.ip();
        if !is_host(peer) || peer.is_ipv4() != options.host(source).is_ipv4() || self.is_inside(peer) {
            return Err(Failure::new(ResultCode::MALFORMED_REQUEST, "peer_unreachable"));
        }
        let command = Command::Open(options.request(map, Shape::Peer(remote), request.lifetime, source));
        let operation = Operation::Peer { map, remote };
        Ok(Pending { request: datagram.to_vec(), operation, options: options.processed }.after(command))
    }
}

fn judge(option: &PcpOption) -> Result<bool, Failure> {
    match option {
        PcpOption::ThirdParty(_) | PcpOption::Description(_) | PcpOption::Unknown(_) => Ok(true),
        PcpOption::PortSet(_) => Ok(false),
        // §12.1: it is implied, and not allowed.
        PcpOption::PreferFailure => Err(Failure::new(ResultCode::MALFORMED_REQUEST, "peer_prefer_failure")),
        PcpOption::Filter(_) | PcpOption::ClearFilters => Err(WireError::UnsupportedOption.into()),
    }
}
