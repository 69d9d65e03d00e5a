//! What a command asks of the daemon, on the control socket.

use std::net::{IpAddr, SocketAddrV4};

use serde::{Deserialize, Serialize};

use super::{Failover, NewMapping, PublicPort, Selection};

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "query", rename_all = "snake_case")]
pub enum Query {
    Status,
    /// Answered with [`Pages`](super::Pages) of [`MappingRow`].
    ListMappings(Selection),
    /// Answered with pages of [`SessionRow`](super::SessionRow).
    ListSessions(Selection),
    /// Answered with pages of [`Event`](super::Event), for as long as they are read. The first is empty.
    Monitor(Selection),
    AddMapping(NewMapping),
    DeleteMapping(PublicPort),
    Forget {
        address: IpAddr,
    },
    /// The servers in [`dhcp`](super::dhcp) have changed.
    RereadDhcp,
    Whois {
        external: SocketAddrV4,
    },
    Failover {
        step: Failover,
    },
}
