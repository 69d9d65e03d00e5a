//! Changes one end of an IPv4 packet at a TC hook, and the checksums that cover it.

use aya_ebpf::bindings::{BPF_F_MARK_ENFORCE, BPF_F_MARK_MANGLED_0, BPF_F_PSEUDO_HDR};
use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Address, Endpoint, ICMP, Port, SCTP, UDP, UDP_LITE, has_ports};

use super::ipv4::{End, Headers, IP_CHECKSUM};
use super::sctp;
use crate::base::kernel::{Bytes, Skb};

/// Changes one address of the IP header, and nothing behind it.
#[inline(never)]
pub fn set_address(skb: &Skb, headers: &Headers, end: End, to: Address) -> Result<(), DropReason> {
    let (start, from) = (headers.start(), headers.ip.address(end));
    skb.update_ip_checksum(start + IP_CHECKSUM, from.0, to.0)
        .and_then(|()| skb.store(start + end.address(), &to))
        .ok_or(DropReason::RewriteFailed)
}

global_fn!(
    /// Changes one end's address and port, in a packet that has its transport header.
    pub fn set_endpoint(skb: &Skb, headers: &Headers, end: End, to: &Endpoint) -> Result<(), DropReason> {
        if to.protocol == SCTP {
            sctp::set_port(skb, headers, end, to)?;
        } else if has_ports(to.protocol) {
            set_transport(skb, headers, end, to).ok_or(DropReason::RewriteFailed)?;
        }
        set_address(skb, headers, end, to.address)
    }
);

#[inline(always)]
fn set_transport(skb: &Skb, headers: &Headers, end: End, to: &Endpoint) -> Option<()> {
    let (protocol, transport) = (to.protocol, headers.transport());
    let (checksum, port) = (transport + End::checksum(protocol), transport + end.port(protocol));
    let zero = zero_flags(protocol, to.port);
    if protocol != ICMP {
        let from = headers.ip.address(end);
        skb.update_transport_checksum(checksum, from.0, to.address.0, zero | BPF_F_PSEUDO_HDR | 4)?;
    }
    let from = skb.load::<u16>(port)?;
    if from != to.port.0 {
        skb.update_transport_checksum(checksum, from.into(), to.port.0.into(), zero | 2)?;
        skb.store(port, &to.port)?;
    }
    Some(())
}

/// The flags that tell the checksum helper what zero means, in a packet that gets this port.
#[inline(always)]
pub fn zero_flags(protocol: u8, port: Port) -> u32 {
    match protocol {
        // A checksum of zero means none and stays so; a computed zero is sent as ones (RFC 768).
        UDP | UDP_LITE => BPF_F_MARK_MANGLED_0,
        // This echo reply may be all zeros, for which only ones are right (RFC 1624 §3).
        ICMP if port == Port::ANY => BPF_F_MARK_MANGLED_0 | BPF_F_MARK_ENFORCE,
        _ => 0,
    }
}
