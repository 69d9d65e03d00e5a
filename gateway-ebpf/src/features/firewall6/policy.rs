//! What the configuration lets through without a session.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use gateway_common::endpoint::{Port, UDP};
use gateway_common::firewall6::Policy;
use gateway_common::ipv6::ICMPV6;

use super::packet::{Kind, Packet6};
use crate::base::kernel::only;

const ESP: u8 = 50;
const AH: u8 = 51;
const HIP: u8 = 139;
const IKE: Port = Port::new(500);

#[map(name = "policy6")]
static POLICY: Array<u32> = Array::pinned(1, 0);

#[inline(always)]
pub fn policy() -> Policy {
    Policy(only(&POLICY).copied().unwrap_or(0))
}

/// What passes unsolicited: RFC 4890 §4.3.1; REC-21, REC-22, REC-24 and REC-26.
#[inline(always)]
pub fn is_exempt(packet: &Packet6) -> bool {
    match packet.tuple.protocol {
        ICMPV6 => packet.kind == Kind::ECHO_REQUEST && policy().allows(Policy::PING),
        UDP => packet.tuple.host_port == IKE && policy().allows(Policy::IPSEC),
        protocol => matches!(protocol, ESP | AH | HIP) && policy().allows(Policy::IPSEC),
    }
}
