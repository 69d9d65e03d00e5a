//! The firewall at the TC hooks.

use gateway_common::counters::{Counter, DropReason};
use gateway_common::firewall6::{Policy, Session};
use gateway_common::session::Direction;
use zerocopy::{FromBytes, IntoBytes};

use super::packet::{self, Kind, Packet6};
use super::policy::{is_exempt, policy};
use super::session::{self, SESSIONS};
use super::{contact, fragment, icmp, perimeter, pinhole};
use crate::base::context::Context;
use crate::base::kernel::{Skb, lookup};
use crate::base::verdict::Stop;
use crate::net::ipv6::Headers6;
use crate::net::link;
use crate::net::trace::{self, Decision, Outcome};
use crate::state::connection::{self, GRACE, Standing};
use crate::state::uplink::Uplink;

/// A packet, as far as it could be read. The larger structures live here, in one stack frame.
#[derive(Default, FromBytes, IntoBytes)]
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
    fn judge(&self, cx: &Context, skb: &Skb, direction: Direction) -> Standing {
        let Some(session) = self.session() else { return Standing::Over };
        session::judge(cx, &self.packet, session, direction, skb.segments() as u32)
    }
}

global_fn!(
    pub fn wan_ingress(cx: &Context, skb: &Skb) -> Result<(), Stop> {
        let mut case = Case::default();
        let read = case.read(skb, Uplink::of(cx).header_len(), Direction::INBOUND);
        let plain = read.is_ok() && !case.headers.has_fragment_header();
        if !(plain && case.judge(cx, skb, Direction::INBOUND).is_live()?) {
            if !perimeter::is_forwarded(cx, skb, &case.headers.ip) {
                return Ok(());
            }
            read?;
            perimeter::check(cx, skb, &case.headers.ip, Direction::INBOUND)?;
            if case.packet.kind == Kind::LATER_FRAGMENT {
                fragment::follow(cx, skb, &case.headers)?;
            } else if !plain && fragment::release(cx, skb, &case.headers) {
                return Err(Stop::Taken);
            } else {
                let admitted = admit(cx, skb, &mut case, plain);
                if !plain {
                    fragment::lead(cx, &case.headers, admitted.is_ok());
                }
                admitted?;
            }
        }
        cx.admit(skb)?;
        cx.count(Counter::TranslatedByTc, skb.segments());
        Ok(())
    }
);

/// Decides about an inbound packet. `judged` says that it is known to have no live session.
#[inline(always)]
fn admit(cx: &Context, skb: &Skb, case: &mut Case, judged: bool) -> Result<(), DropReason> {
    match case.packet.kind {
        Kind::ERROR => return icmp::check_error(cx, skb, &case.headers, &mut case.packet),
        Kind::DISCOVERY if policy().allows(Policy::PING) => return Ok(()),
        Kind::DISCOVERY => return Err(DropReason::Filtered),
        _ if !judged && case.judge(cx, skb, Direction::INBOUND).is_live()? => return Ok(()),
        _ => {}
    }
    let outcome = begin_inbound(cx, &case.packet);
    trace::flow6(&case.packet.tuple, Direction::INBOUND, outcome);
    if outcome? != Decision::AdmittedByPolicy {
        case.judge(cx, skb, Direction::INBOUND);
    }
    Ok(())
}

global_fn!(
    fn begin_inbound(cx: &Context, packet: &Packet6) -> Outcome {
        connection::may_begin(packet.segment)?;
        let (tuple, mut new) = (&packet.tuple, Session::default());
        let may_be_invited = packet.kind != Kind::ECHO_REPLY;
        let decision = if may_be_invited && pinhole::admit(cx, tuple, &mut new) {
            Decision::AdmittedByPinhole
        } else if may_be_invited && contact::admit(cx, tuple, &new) {
            Decision::AdmittedByFiltering
        } else {
            // An exempt packet gets no session, so a flood of them fills no table.
            return if is_exempt(packet) {
                Ok(Decision::AdmittedByPolicy)
            } else {
                Err(DropReason::Filtered)
            };
        };
        session::begin_outside(cx, tuple, &mut new).map(|()| decision)
    }
);

global_fn!(
    pub fn wan_egress(cx: &Context, skb: &Skb) -> Result<(), DropReason> {
        let mut case = Case::default();
        let read = case.read(skb, Uplink::of(cx).header_len(), Direction::OUTBOUND);
        if !(read.is_ok() && case.judge(cx, skb, Direction::OUTBOUND).is_live()?) {
            if perimeter::is_own(cx, skb, &case.headers.ip) {
                return Ok(());
            }
            read?;
            perimeter::check(cx, skb, &case.headers.ip, Direction::OUTBOUND)?;
            let asks = matches!(case.packet.kind, Kind::TRANSPORT | Kind::ECHO_REQUEST);
            if asks && connection::may_begin(case.packet.segment).is_ok() {
                let outcome = session::begin_inside(cx, &case.packet.tuple, cx.after(GRACE), 0)
                    .map(|()| Decision::BegunInside);
                trace::flow6(&case.packet.tuple, Direction::OUTBOUND, outcome);
                outcome?;
                case.judge(cx, skb, Direction::OUTBOUND);
            }
        }
        if !cx.is_connected() {
            return Err(DropReason::Disconnected);
        }
        offload(&case, Direction::OUTBOUND);
        cx.count(Counter::TranslatedByTc, skb.segments());
        Ok(())
    }
);

global_fn!(
    pub fn lan_ingress(cx: &Context, skb: &Skb) -> Result<(), DropReason> {
        let mut case = Case::default();
        let read = case.read(skb, link::ipv6_start(skb), Direction::OUTBOUND);
        if read.is_err() || case.session().is_none() {
            perimeter::check_lan_source(cx, skb, &case.headers.ip)?;
        }
        // conntrack may have missed or forgotten a flow that it passed. An error stands for the packet that it quotes.
        if read.is_ok()
            && !case.packet.segment.opens()
            && (case.packet.kind != Kind::ERROR
                || icmp::read_quoted(skb, &case.headers, Direction::INBOUND, &mut case.packet))
            && let Some(session) = case.session()
            && session.has_passed(case.packet.tuple.protocol)
            && session::stands(cx, &case.packet.tuple, session)
        {
            cx.mark(skb);
        }
        Ok(())
    }
);

global_fn!(
    /// For an admitted packet, which has now passed the host's firewall too.
    pub fn lan_egress(skb: &Skb) {
        let mut case = Case::default();
        if case.read(skb, link::ipv6_start(skb), Direction::INBOUND).is_ok() {
            offload(&case, Direction::INBOUND);
        }
    }
);

#[inline(always)]
fn offload(case: &Case, direction: Direction) {
    if let Some(session) = case.session() {
        session::offload(session, case.packet.tuple.protocol, direction);
    }
}
