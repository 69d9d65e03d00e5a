//! Gives conntrack the entries of flows that it has not seen for a while.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use rtnetlink::sys::protocols::NETLINK_NETFILTER;

use super::netlink::Client;
use super::raw::{Message, attribute};
use super::sysctl;
use crate::net::Protocol;

// From <linux/netfilter/nfnetlink_conntrack.h>.
const IPCTNL_MSG_CT_NEW: u16 = 0;
const CTA_TUPLE_ORIG: u16 = 1;
const CTA_TUPLE_REPLY: u16 = 2;
const CTA_STATUS: u16 = 3;
const CTA_PROTOINFO: u16 = 4;
const CTA_TIMEOUT: u16 = 7;
const CTA_TUPLE_IP: u16 = 1;
const CTA_TUPLE_PROTO: u16 = 2;
const CTA_IP_V4_SRC: u16 = 1;
const CTA_IP_V6_SRC: u16 = 3;
const CTA_PROTO_NUM: u16 = 1;
const CTA_PROTO_SRC_PORT: u16 = 2;
const CTA_PROTO_DST_PORT: u16 = 3;
const CTA_PROTOINFO_TCP: u16 = 1;
const CTA_PROTOINFO_TCP_STATE: u16 = 1;
// From <linux/netfilter/nf_conntrack_common.h> and <linux/netfilter/nf_conntrack_tcp.h>.
const IPS_SEEN_REPLY: u32 = 1 << 1;
const IPS_ASSURED: u32 = 1 << 2;
const IPS_CONFIRMED: u32 = 1 << 3;
const TCP_CONNTRACK_ESTABLISHED: u8 = 3;
const NESTED: u16 = libc::NLA_F_NESTED as u16;

/// A TCP connection that is established, or a flow of UDP, as the host's firewall sees it.
#[derive(Clone, Copy, Debug)]
pub struct Tracked {
    pub protocol: Protocol,
    pub opener: SocketAddr,
    pub called: SocketAddr,
    pub is_answered: bool,
    pub timeout: Duration,
}

pub struct Conntrack(Client);

impl Conntrack {
    /// `None` while the kernel has not loaded conntrack, which no rule then uses.
    pub fn open() -> Option<Self> {
        setting("count").and_then(|_| Client::new(NETLINK_NETFILTER).ok()).map(Self)
    }

    /// False from three quarters on. A full table would refuse new flows.
    pub fn has_room(&self) -> bool {
        setting("count").zip(setting("max")).is_some_and(|(count, max)| max == 0 || count < max - max / 4)
    }

    /// Makes the flow's entry, or gives the one that it has the timeout.
    pub fn keep(&self, flow: &Tracked) -> io::Result<()> {
        let &Tracked { protocol, opener, called, is_answered, timeout } = flow;
        let family = if opener.is_ipv4() { libc::NFPROTO_IPV4 } else { libc::NFPROTO_IPV6 };
        let status = IPS_CONFIRMED | if is_answered { IPS_SEEN_REPLY | IPS_ASSURED } else { 0 };
        let seconds = u32::try_from(timeout.as_secs()).unwrap_or(u32::MAX);
        let kind = (libc::NFNL_SUBSYS_CTNETLINK as u16) << 8 | IPCTNL_MSG_CT_NEW;
        let mut request = Message::new(kind, &[family as u8, 0, 0, 0])
            .with(CTA_TUPLE_ORIG | NESTED, &tuple(protocol, opener, called))
            .with(CTA_TUPLE_REPLY | NESTED, &tuple(protocol, called, opener))
            .with(CTA_TIMEOUT, &seconds.to_be_bytes())
            .with(CTA_STATUS, &status.to_be_bytes());
        if protocol == Protocol::TCP {
            let state = attribute(CTA_PROTOINFO_TCP_STATE, &[TCP_CONNTRACK_ESTABLISHED]);
            request = request.with(CTA_PROTOINFO | NESTED, &attribute(CTA_PROTOINFO_TCP | NESTED, &state));
        }
        match self.0.create(request) {
            // The entry is there, and has seen more than this one would have.
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => Ok(()),
            outcome => outcome,
        }
    }
}

fn setting(name: &str) -> Option<u64> {
    sysctl::get(&format!("net/netfilter/nf_conntrack_{name}")).ok()?.parse().ok()
}

fn tuple(protocol: Protocol, source: SocketAddr, destination: SocketAddr) -> Vec<u8> {
    // In both families, the destination's attribute follows the source's.
    let address = |end: SocketAddr, place: u16| match end.ip() {
        IpAddr::V4(ip) => attribute(CTA_IP_V4_SRC + place, &ip.octets()),
        IpAddr::V6(ip) => attribute(CTA_IP_V6_SRC + place, &ip.octets()),
    };
    let ports = [
        attribute(CTA_PROTO_NUM, &[protocol.0]),
        attribute(CTA_PROTO_SRC_PORT, &source.port().to_be_bytes()),
        attribute(CTA_PROTO_DST_PORT, &destination.port().to_be_bytes()),
    ];
    let addresses = [address(source, 0), address(destination, 1)];
    [
        attribute(CTA_TUPLE_IP | NESTED, &addresses.concat()),
        attribute(CTA_TUPLE_PROTO | NESTED, &ports.concat()),
    ]
    .concat()
}
