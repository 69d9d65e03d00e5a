//! The firewall at the TC hooks.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use gateway_common::counters::{Counter, DropReason};
use gateway_common::firewall6::{Policy, Session};
use gateway_common::session::{Direction, State};
use zerocopy::{FromBytes, IntoBytes};

use super::packet::{self, Kind, Packet6};
use super::policy::{is_exempt, policy};
use super::session::{self, SESSIONS};
use super::terms::Terms;
use super::{annex, contact, fragment, icmp, open, perimeter, pinhole};
use crate::base::context::Context;
use crate::base::kernel::{Scratch, Skb, with_blank};
use crate::base::table::Table;
use crate::base::verdict::Stop;
use crate::net::ipv6::{Headers6, IPV6_LEN};
use crate::net::link;
use crate::net::mangling;
use crate::net::trace::{self, Decision, Outcome};
use crate::state::connection::{self, GRACE, Standing};
use crate::state::uplink::Uplink;
use crate::state::usage;

/// A packet, as far as it could be read.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
struct Case {
    headers: Headers6,
    packet: Packet6,
}

/// At the WAN's hooks, the calls that begin a session leave no stack for the packet.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Docket {
    case: Case,
    terms: Terms,
}

#[map(name = "docket6")]
static DOCKET: PerCpuArray<Scratch<Docket>> = PerCpuArray::with_max_entries(1, 0);

impl Case {
    #[inline(always)]
    fn read(&mut self, skb: &Skb, start: usize, direction: Direction) -> Result<(), DropReason> {
        self.headers.read(skb, start)?;
        packet::read(skb, &self.headers, direction, &mut self.packet)
    }

    /// From the IP header on.
    #[inline(always)]
    fn len(&self) -> u32 {
        IPV6_LEN as u32 + u32::from(self.headers.ip.payload_len())
    }

    #[inline(always)]
    fn session(&self) -> Option<&'static Session> {
        if self.packet.is_of_flow() { SESSIONS.get(&self.packet.tuple) } else { None }
    }

    #[inline(always)]
    fn judge(&self, cx: &Context, skb: &Skb, direction: Direction) -> Standing {
        let Some(session) = self.session() else { return Standing::Over };
        let standing = session::judge(cx, &self.packet, session, direction, skb.segments() as u32);
        count_if_live(skb, self, direction, standing)
    }
}

global_fn!(
    /// Hands `standing` back, so that the caller need not keep it on its stack.
    fn count_if_live(skb: &Skb, case: &Case, direction: Direction, standing: Standing) -> Standing {
        if standing == Standing::Live {
            annex::count(&{ case.packet.tuple }, direction, skb.segments() as u32, case.len());
        }
        standing
    }
);

global_fn!(
    pub fn wan_ingress(cx: &Context, skb: &Skb) -> Result<(), Stop> {
        with_blank(
            &DOCKET,
            #[inline(always)]
            |docket| receive(cx, skb, docket),
        )
    }
);

#[inline(always)]
fn receive(cx: &Context, skb: &Skb, Docket { case, terms }: &mut Docket) -> Result<(), Stop> {
    let read = case.read(skb, Uplink::at(cx, skb).header_len(), Direction::INBOUND);
    let plain = read.is_ok() && !case.headers.has_fragment_header();
    if !(plain && case.judge(cx, skb, Direction::INBOUND).is_live()?) {
        if !perimeter::is_forwarded(cx, skb, &case.headers.ip) {
            return Ok(());
        }
        read?;
        perimeter::check(cx, skb, &case.headers.ip, Direction::INBOUND)?;
        if case.packet.kind == Kind::LATER_FRAGMENT {
            fragment::follow(cx, skb, &case.headers)?;
            usage::count_fragment6(&case.headers.ip.destination, Direction::INBOUND, case.len());
        } else if !plain && fragment::release(cx, skb, &case.headers) {
            return Err(Stop::Taken);
        } else {
            let admitted = admit(cx, skb, case, terms, plain);
            if !plain {
                fragment::lead(cx, skb, &case.headers, admitted.is_ok());
            }
            admitted?;
        }
    }
    cx.admit(skb)?;
    cx.count(Counter::TranslatedByTc, skb.segments());
    Ok(())
}

/// Decides about an inbound packet. `judged` says that it is known to have no live session.
#[inline(always)]
fn admit(
    cx: &Context,
    skb: &Skb,
    case: &mut Case,
    terms: &mut Terms,
    judged: bool,
) -> Result<(), DropReason> {
    match case.packet.kind {
        Kind::ERROR => return icmp::check_error(cx, skb, &case.headers, &mut case.packet),
        Kind::DISCOVERY if policy().allows(Policy::PING) => return Ok(()),
        Kind::DISCOVERY => return Err(DropReason::Filtered),
        _ if !judged && case.judge(cx, skb, Direction::INBOUND).is_live()? => return Ok(()),
        _ => {}
    }
    let tuple = &case.packet.tuple;
    let outcome = match decide(cx, &case.packet, terms) {
        // An exempt packet gets no session, so a flood of them fills no table.
        Ok(decision) if decision != Decision::AdmittedByPolicy => {
            open::begin(cx, tuple, State::new(tuple.protocol, 0), terms).map(|()| decision)
        }
        outcome => outcome,
    };
    trace::flow6(&case.packet.tuple, Direction::INBOUND, outcome);
    if outcome? != Decision::AdmittedByPolicy {
        case.judge(cx, skb, Direction::INBOUND);
    }
    Ok(())
}

global_fn!(
    /// Finds what admits a new inbound flow, and notes that in `terms`.
    fn decide(cx: &Context, packet: &Packet6, terms: &mut Terms) -> Outcome {
        connection::may_begin(packet.segment)?;
        let may_be_invited = packet.kind != Kind::ECHO_REPLY;
        if may_be_invited && pinhole::admit(cx, &packet.tuple, terms) {
            Ok(Decision::AdmittedByPinhole)
        } else if may_be_invited && contact::admit(cx, &packet.tuple, terms) {
            Ok(Decision::AdmittedByFiltering)
        } else if is_exempt(packet) {
            Ok(Decision::AdmittedByPolicy)
        } else {
            Err(DropReason::Filtered)
        }
    }
);

global_fn!(
    pub fn wan_egress(cx: &Context, skb: &Skb) -> Result<(), DropReason> {
        with_blank(
            &DOCKET,
            #[inline(always)]
            |docket| send(cx, skb, docket),
        )
    }
);

#[inline(always)]
fn send(cx: &Context, skb: &Skb, Docket { case, terms }: &mut Docket) -> Result<(), DropReason> {
    let read = case.read(skb, Uplink::at(cx, skb).header_len(), Direction::OUTBOUND);
    if !(read.is_ok() && case.judge(cx, skb, Direction::OUTBOUND).is_live()?) {
        if perimeter::is_own(cx, skb, &case.headers.ip) {
            return Ok(());
        }
        read?;
        perimeter::check(cx, skb, &case.headers.ip, Direction::OUTBOUND)?;
        if case.packet.kind == Kind::LATER_FRAGMENT {
            usage::count_fragment6(&case.headers.ip.source, Direction::OUTBOUND, case.len());
        }
        let asks = matches!(case.packet.kind, Kind::TRANSPORT | Kind::ECHO_REQUEST);
        if asks && connection::may_begin(case.packet.segment).is_ok() {
            // A server repeats its answers to a flood after their sessions have given way.
            let bits = if case.packet.segment.answers() { 0 } else { State::SOLICITED };
            let tuple = &case.packet.tuple;
            terms.sent_until = cx.after(GRACE);
            let outcome = open::begin(cx, tuple, State::new(tuple.protocol, bits), terms)
                .map(|()| Decision::BegunInside);
            trace::flow6(&case.packet.tuple, Direction::OUTBOUND, outcome);
            outcome?;
            case.judge(cx, skb, Direction::OUTBOUND);
        }
    }
    if !cx.is_connected() {
        return Err(DropReason::Disconnected);
    }
    if !mangling::is_mangled(cx, skb, Uplink::at(cx, skb).header_len()) {
        offload(cx, case, Direction::OUTBOUND);
    }
    cx.count(Counter::TranslatedByTc, skb.segments());
    Ok(())
}

global_fn!(
    pub fn lan_ingress(cx: &Context, skb: &Skb) -> Result<(), DropReason> {
        let mut case = Case::default();
        let read = case.read(skb, link::header_len(cx, skb), Direction::OUTBOUND);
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
    pub fn lan_egress(cx: &Context, skb: &Skb) {
        let mut case = Case::default();
        if case.read(skb, link::header_len(cx, skb), Direction::INBOUND).is_ok() {
            offload(cx, &case, Direction::INBOUND);
        }
    }
);

#[inline(always)]
fn offload(cx: &Context, case: &Case, direction: Direction) {
    if let Some(session) = case.session() {
        session::offload(cx, session, &case.packet, direction);
        annex::note_passed(cx, &case.packet.tuple, direction);
    }
}
