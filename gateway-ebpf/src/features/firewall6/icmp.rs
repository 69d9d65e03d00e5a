//! Inbound ICMPv6 errors, which pass only if they are about a flow (REC-10, REC-18). None ends one (REC-19).

use gateway_common::counters::DropReason;
use gateway_common::firewall6::Policy;
use gateway_common::session::Direction;

use super::packet::{Kind, Packet6};
use super::policy::policy;
use super::session::{self, SESSIONS};
use crate::base::context::Context;
use crate::base::kernel::Skb;
use crate::base::table::Table;
use crate::net::ipv4::ICMP_LEN;
use crate::net::ipv6::Headers6;

/// `packet` becomes the one that the error quotes.
#[inline(always)]
pub fn check_error(
    cx: &Context,
    skb: &Skb,
    headers: &Headers6,
    packet: &mut Packet6,
) -> Result<(), DropReason> {
    // An answer to a ping has no session, and may be too big like any other packet.
    let known = read_quoted(skb, headers, Direction::OUTBOUND, packet)
        && ((packet.kind == Kind::ECHO_REPLY && policy().allows(Policy::PING))
            || SESSIONS.get(&packet.tuple).is_some_and(|it| session::stands(cx, &packet.tuple, it)));
    if known { Ok(()) } else { Err(DropReason::IcmpError) }
}

global_fn!(
    /// `direction` is that of the quoted packet.
    pub fn read_quoted(skb: &Skb, headers: &Headers6, direction: Direction, packet: &mut Packet6) -> bool {
        let mut quoted = Headers6::default();
        quoted.read(skb, headers.transport() + ICMP_LEN).is_ok()
            && quoted.fragment.offset() == 0
            && quoted.ip.source == headers.ip.destination
            && packet.identify(skb, &quoted.ip, (quoted.protocol, quoted.transport()), direction).is_some()
            && packet.is_of_flow()
    }
);
