//! The IPv6 firewall (RFC 6092), at the TC hooks. "REC" numbers are that RFC's.
//!
//! It judges only what crosses the WAN and is forwarded. The gateway's own packets, which include those of
//! a DS-Lite tunnel, pass as they are.

mod contact;
pub mod control;
pub mod fast;
mod fragment;
mod icmp;
mod packet;
mod perimeter;
mod pinhole;
mod session;

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use gateway_common::counters::{Counter, DropReason};
use gateway_common::endpoint::{Port, UDP};
use gateway_common::firewall6::{Policy, Session, Tuple};
use gateway_common::ipv6::ICMPV6;
use gateway_common::session::{Direction, TcpFlags};

use self::packet::{Kind, Packet6};
use self::session::SESSIONS;
use crate::alone::{alone, plain};
use crate::kernel::{Skb, lookup, only};
use crate::maps::Nat;
use crate::packet6::Headers6;
use crate::session::Verdict;
use crate::{Stop, ipv6, relief};

plain!(Tuple, Session);

const ESP: u8 = 50;
const AH: u8 = 51;
const HIP: u8 = 139;
const IKE: Port = Port::new(500);

#[map(name = "policy6")]
static POLICY: Array<u32> = Array::pinned(1, 0);

#[inline(always)]
fn policy() -> Policy {
    Policy(only(&POLICY).copied().unwrap_or(0))
}

/// A packet, as far as it could be read. The larger structures live here, in one stack frame.
#[derive(Default)]
#[repr(C)]
struct Case {
    headers: Headers6,
    packet: Packet6,
}

impl Case {
    #[inline(always)]
    fn read(&mut self, skb: &Skb, start: usize, direction: Direction) -> Result<(), DropReason> {
        self.headers.read(skb, start)?;
        packet::read(skb, &self.headers, direction, &mut self.packet)
    }

    #[inline(always)]
    fn session(&self) -> Option<&'static Session> {
        if self.packet.is_of_flow() { lookup(&SESSIONS, &self.packet.tuple) } else { None }
    }

    #[inline(always)]
    fn judge(&self, nat: &Nat, skb: &Skb, direction: Direction) -> Verdict {
        let Some(session) = self.session() else { return Verdict::Over };
        session::judge(nat, &self.packet, session, direction, skb.segments() as u32)
    }
}

/// Whether the packet has a live session. If not, it may begin one.
#[inline(always)]
fn is_live(verdict: Verdict) -> Result<bool, DropReason> {
    match verdict {
        Verdict::Live => Ok(true),
        Verdict::Over => Ok(false),
        Verdict::Filtered => Err(DropReason::Filtered),
        Verdict::Cut => Err(DropReason::NoSession),
    }
}

alone!(pub fn wan_ingress(nat, skb: &Skb) -> Result<(), Stop> = guard_inbound);

#[inline(always)]
fn guard_inbound(nat: &Nat, skb: &Skb) -> Result<(), Stop> {
    let mut case = Case::default();
    let read = case.read(skb, nat.settings.wan_header_len.into(), Direction::INBOUND);
    let plain = read.is_ok() && !case.headers.has_fragment_header();
    if !(plain && is_live(case.judge(nat, skb, Direction::INBOUND))?) {
        if !perimeter::is_forwarded(nat, skb, &case.headers.ip) {
            return Ok(());
        }
        read?;
        perimeter::check(nat, skb, &case.headers.ip, Direction::INBOUND)?;
        if case.packet.kind == Kind::LATER_FRAGMENT {
            fragment::follow(nat, skb, &case.headers)?;
        } else if !plain && fragment::release(nat, skb, &case.headers) {
            return Err(Stop::Taken);
        } else {
            let admitted = admit(nat, skb, &mut case, plain);
            if !plain {
                fragment::lead(nat, &case.headers, admitted.is_ok().into());
            }
            admitted?;
        }
    }
    nat.admit(skb)?;
    nat.count(Counter::TranslatedByTc, skb.segments());
    Ok(())
}

/// Decides about an inbound packet. `judged` says that it is known to have no live session.
#[inline(always)]
fn admit(nat: &Nat, skb: &Skb, case: &mut Case, judged: bool) -> Result<(), DropReason> {
    match case.packet.kind {
        Kind::ERROR => return icmp::check_error(nat, skb, &case.headers, &mut case.packet),
        Kind::DISCOVERY if policy().allows(Policy::PING) => return Ok(()),
        Kind::DISCOVERY => return Err(DropReason::Filtered),
        _ if !judged && is_live(case.judge(nat, skb, Direction::INBOUND))? => return Ok(()),
        _ if case.packet.segment.any(TcpFlags::RST) => return Err(DropReason::NoSession),
        _ => {}
    }
    match begin_inbound(nat, &case.packet) {
        Ok(()) => case.judge(nat, skb, Direction::INBOUND),
        // These need no session, and so a flood of them fills no table.
        Err(DropReason::Filtered) if is_exempt(&case.packet) => return Ok(()),
        refused => return refused,
    };
    Ok(())
}

alone!(fn begin_inbound(nat, packet: &Packet6) -> Result<(), DropReason> = begin_if_invited);

#[inline(always)]
fn begin_if_invited(nat: &Nat, packet: &Packet6) -> Result<(), DropReason> {
    let (tuple, mut new) = (&packet.tuple, Session::default());
    let invited = packet.kind != Kind::ECHO_REPLY
        && (pinhole::admit(nat, tuple, &mut new) || contact::admit(nat, tuple, &new));
    if invited { session::begin(nat, tuple, &mut new) } else { Err(DropReason::Filtered) }
}

/// What passes unsolicited: RFC 4890 §4.3.1; REC-21, REC-22, REC-24 and REC-26.
#[inline(always)]
fn is_exempt(packet: &Packet6) -> bool {
    match packet.tuple.protocol {
        ICMPV6 => packet.kind == Kind::ECHO_REQUEST && policy().allows(Policy::PING),
        UDP => packet.tuple.host_port == IKE && policy().allows(Policy::IPSEC),
        protocol => matches!(protocol, ESP | AH | HIP) && policy().allows(Policy::IPSEC),
    }
}

alone!(pub fn wan_egress(nat, skb: &Skb) -> Result<(), DropReason> = guard_outbound);

#[inline(always)]
fn guard_outbound(nat: &Nat, skb: &Skb) -> Result<(), DropReason> {
    let mut case = Case::default();
    let read = case.read(skb, nat.settings.wan_header_len.into(), Direction::OUTBOUND);
    if !(read.is_ok() && is_live(case.judge(nat, skb, Direction::OUTBOUND))?) {
        if perimeter::is_own(nat, skb, &case.headers.ip) {
            return Ok(());
        }
        read?;
        perimeter::check(nat, skb, &case.headers.ip, Direction::OUTBOUND)?;
        let asks = matches!(case.packet.kind, Kind::TRANSPORT | Kind::ECHO_REQUEST);
        if asks && !case.packet.segment.any(TcpFlags::RST) {
            begin_outbound(nat, &case.packet.tuple)?;
            case.judge(nat, skb, Direction::OUTBOUND);
        }
    }
    if nat.settings.disconnected != 0 {
        return Err(DropReason::Disconnected);
    }
    offload(&case, Direction::OUTBOUND);
    nat.count(Counter::TranslatedByTc, skb.segments());
    Ok(())
}

alone!(fn begin_outbound(nat, tuple: &Tuple) -> Result<(), DropReason> = begin_solicited);

#[inline(always)]
fn begin_solicited(nat: &Nat, tuple: &Tuple) -> Result<(), DropReason> {
    let mut new = Session::default();
    new.sent_until.set(nat.after(session::GRACE));
    session::begin(nat, tuple, &mut new)
}

alone!(pub fn lan_ingress(nat, skb: &Skb) -> Result<(), DropReason> = receive_from_lan);

#[inline(always)]
fn receive_from_lan(nat: &Nat, skb: &Skb) -> Result<(), DropReason> {
    let mut case = Case::default();
    let read = case.read(skb, ipv6::start_on_lan(skb), Direction::OUTBOUND);
    if read.is_err() || case.session().is_none() {
        perimeter::check_lan_source(nat, skb, &case.headers.ip)?;
    }
    // For the reasons in `conntrack`. An error stands for the packet that it quotes.
    if read.is_ok()
        && !case.packet.segment.opens()
        && (case.packet.kind != Kind::ERROR
            || icmp::read_quoted(skb, &case.headers, Direction::INBOUND, &mut case.packet))
        && let Some(session) = case.session()
        && session.has_passed(case.packet.tuple.protocol)
        && session::stands(nat, &case.packet.tuple, session)
    {
        skb.set_mark(skb.mark() | nat.settings.mark);
    }
    Ok(())
}

alone!(
    /// For an admitted packet, which has now passed the host's firewall too.
    pub fn lan_egress(skb: &Skb) -> () = deliver_to_lan
);

#[inline(always)]
fn deliver_to_lan(skb: &Skb) {
    let mut case = Case::default();
    if case.read(skb, ipv6::start_on_lan(skb), Direction::INBOUND).is_ok() {
        offload(&case, Direction::INBOUND);
    }
}

#[inline(always)]
fn offload(case: &Case, direction: Direction) {
    if let Some(session) = case.session() {
        session::offload(session, case.packet.tuple.protocol, direction);
    }
}

/// Removes expired entries, and says whether more may be left.
#[inline(always)]
pub fn make_room(nat: &Nat) -> bool {
    relief::reap(&SESSIONS, |tuple, session| session::remove_if_over(nat, tuple, session))
        | relief::reap(&contact::CONTACTS, |key, expiry| contact::remove_if_over(nat, key, expiry))
}
