//! Says through aya-log what the slow path has decided about a new flow, and why.
//!
//! Unless the daemon logs at the trace level, the programs are loaded without this code.

use core::net::{Ipv4Addr, Ipv6Addr};

use aya_log_ebpf::trace;
use gateway_common::counters::DropReason;
use gateway_common::endpoint::{ICMP, Port, TCP, UDP};
use gateway_common::firewall6::Tuple;
use gateway_common::ipv6::{Address6, ICMPV6};
use gateway_common::session::{Direction, FlowKey};
use gateway_common::settings::Features;

use super::ipv6::Headers6;
use crate::base::kernel::global_fn::SmallWord;
use crate::base::kernel::{Bytes, Skb, is_on, lookup, opaque};
use crate::base::maps::FLOWS;

/// Declares the decisions, each with the words that the log gives it.
macro_rules! decisions {
    ($($name:ident = $text:literal,)*) => {
        /// What has become of a new flow that was not dropped.
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub enum Decision {
            $(#[doc = $text] $name,)*
        }

        impl Decision {
            const TEXTS: &[&str] = &[$($text,)*];

            #[inline(always)]
            fn from_number(number: u32) -> Self {
                $(if number == Self::$name as u32 {
                    return Self::$name;
                })*
                Self::LeftToGateway
            }
        }
    };
}

decisions! {
    LeftToGateway = "left to the gateway itself, as no mapping has the port",
    ExplicitMapping = "its source has an explicit mapping",
    ImplicitMapping = "its source has an implicit mapping already",
    PortKept = "a new mapping, which keeps the source's port",
    PortTaken = "a new mapping, on another port, as the source's is taken",
    PortOutOfRange = "a new mapping, on another port, as the source's is out of range",
    SharedMapping = "its protocol has no ports, so all hosts share one mapping",
    AdmittedByMapping = "admitted by an explicit mapping",
    AdmittedByWildcard = "admitted by a mapping of all ports",
    AdmittedByFiltering = "admitted by nat.filtering, as the host has sent from this port",
    AdmittedByPinhole = "admitted by a pinhole",
    AdmittedByPolicy = "admitted without a session, by the firewall's settings",
    BegunInside = "passed, as a host inside began it",
    Tunnelled = "passed untranslated, through the tunnel",
}

words! {
    Decision: |decision| decision as u32, |word| Self::from_number(word);
    Option<Decision>: |decision| decision.map_or(0, |it| it as u32 + 1),
        |word| word.checked_sub(1).map(Decision::from_number);
}

impl SmallWord for Decision {}
impl SmallWord for Option<Decision> {}

pub type Outcome = Result<Decision, DropReason>;

/// The verifier needs each text to have a length that it knows, so texts are rows of one width, filled with
/// spaces. The daemon takes those out.
const OUTCOME_WIDTH: usize = 64;
const PROTOCOL_WIDTH: usize = 12;

const OUTCOMES: &str = as_text(&OUTCOME_ROWS);
const OUTCOME_ROWS: [u8; (Decision::TEXTS.len() + DropReason::ALL.len()) * OUTCOME_WIDTH] = {
    let (decisions, reasons) = (Decision::TEXTS.len(), DropReason::ALL.len());
    let mut rows = [b' '; _];
    let mut row = 0;
    while row < decisions + reasons {
        let parts = match row.checked_sub(decisions) {
            None => ["", Decision::TEXTS[row]],
            Some(reason) => ["dropped: ", DropReason::ALL[reason].name()],
        };
        fill(&mut rows, OUTCOME_WIDTH, row, [parts[0].as_bytes(), parts[1].as_bytes()]);
        row += 1;
    }
    rows
};

const PROTOCOLS: &str = as_text(&PROTOCOL_ROWS);
const PROTOCOL_ROWS: [u8; 256 * PROTOCOL_WIDTH] = {
    let (mut rows, mut row) = ([b' '; _], 0);
    while row < 256 {
        let number = row as u8;
        let digits = [b'0' + number / 100, b'0' + number / 10 % 10, b'0' + number % 10];
        let parts: [&[u8]; 2] = match number {
            TCP => [b"tcp", b""],
            UDP => [b"udp", b""],
            ICMP | ICMPV6 => [b"icmp", b""],
            _ => [b"protocol ", digits.split_at((number < 100) as usize + (number < 10) as usize).1],
        };
        fill(&mut rows, PROTOCOL_WIDTH, row, parts);
        row += 1;
    }
    rows
};

const fn fill(rows: &mut [u8], width: usize, row: usize, [first, second]: [&[u8]; 2]) {
    let row = rows.split_at_mut(row * width).1.split_at_mut(width).0;
    let (start, rest) = row.split_at_mut(first.len());
    start.copy_from_slice(first);
    rest.split_at_mut(second.len()).0.copy_from_slice(second);
}

const fn as_text(bytes: &'static [u8]) -> &'static str {
    match str::from_utf8(bytes) {
        Ok(text) => text,
        Err(_) => panic!("a text is not UTF-8"),
    }
}

#[inline(always)]
fn row(rows: &'static str, width: usize, row: u32) -> Option<&'static str> {
    let row = opaque(row.into()) as usize;
    (row < rows.len() / width).then_some(())?;
    rows.get(row * width..(row + 1) * width)
}

/// The texts of a protocol and of the outcome in this row; `None` while tracing is off.
#[inline(always)]
fn texts(protocol: u8, outcome: u32) -> Option<(&'static str, &'static str)> {
    is_on(Features::TRACE).then_some(())?;
    row(PROTOCOLS, PROTOCOL_WIDTH, protocol.into()).zip(row(OUTCOMES, OUTCOME_WIDTH, outcome))
}

#[inline(always)]
fn row_of(outcome: Outcome) -> u32 {
    outcome.map_or_else(|reason| Decision::TEXTS.len() as u32 + reason as u32, |decision| decision as u32)
}

/// Traces an IPv4 flow. If it has a session, the line says what its near end becomes.
#[inline(always)]
pub fn flow(key: &FlowKey, outcome: Outcome) {
    if is_on(Features::TRACE) {
        log_flow(key, row_of(outcome));
    }
}

/// Traces an IPv6 flow.
#[inline(always)]
pub fn flow6(tuple: &Tuple, direction: Direction, outcome: Outcome) {
    if is_on(Features::TRACE) {
        log_flow6(tuple, direction, row_of(outcome));
    }
}

/// Traces an outbound IPv6 packet that was dropped before it had a flow.
#[inline(always)]
pub fn dropped6(skb: &Skb, headers: &Headers6, reason: DropReason) {
    if is_on(Features::TRACE) {
        log_packet6(skb, headers, row_of(Err(reason)));
    }
}

global_fn!(
    fn log_flow(key: &FlowKey, outcome: u32) {
        let Some((protocol, why)) = texts(key.near.protocol, outcome) else { return };
        let (near, remote) = ((key.near.address, key.near.port), (key.remote_address, key.remote_port));
        let (from, to) = if key.is_outbound() { (near, remote) } else { (remote, near) };
        let is_dropped = outcome as usize >= Decision::TEXTS.len();
        let translated = !is_dropped && outcome != Decision::LeftToGateway as u32;
        let (from, from_port, to, to_port) =
            (Ipv4Addr::from(from.0), from.1.number(), Ipv4Addr::from(to.0), to.1.number());
        match lookup(&FLOWS, &{ *key }).filter(|_| translated) {
            Some(flow) => trace!(
                (),
                "{} {}:{} > {}:{} via {}:{}: {}",
                protocol,
                from,
                from_port,
                to,
                to_port,
                Ipv4Addr::from(flow.address),
                flow.port.number(),
                why
            ),
            None => trace!((), "{} {}:{} > {}:{}: {}", protocol, from, from_port, to, to_port, why),
        }
    }
);

global_fn!(
    fn log_flow6(tuple: &Tuple, direction: Direction, outcome: u32) {
        if !is_on(Features::TRACE) {
            return;
        }
        // The macro makes a closure of its arguments. Locals that it captured would take stack twice.
        trace!(
            (),
            "{} [{}]:{} > [{}]:{}: {}",
            row(PROTOCOLS, PROTOCOL_WIDTH, tuple.protocol.into())?,
            Ipv6Addr::from(*source6(tuple, direction).0),
            source6(tuple, direction).1.number(),
            Ipv6Addr::from(*source6(tuple, direction.reversed()).0),
            source6(tuple, direction.reversed()).1.number(),
            row(OUTCOMES, OUTCOME_WIDTH, outcome)?
        );
    }
);

/// The end of the flow that sends in `direction`.
#[inline(always)]
fn source6(tuple: &Tuple, direction: Direction) -> (&Address6, Port) {
    if direction == Direction::OUTBOUND {
        (&tuple.host, tuple.host_port)
    } else {
        (&tuple.remote, tuple.remote_port)
    }
}

global_fn!(
    fn log_packet6(skb: &Skb, headers: &Headers6, outcome: u32) {
        let (ip, protocol) = (&headers.ip, headers.protocol);
        let has_ports = matches!(protocol, TCP | UDP) && headers.fragment.offset() == 0;
        let [host_port, remote_port] =
            skb.load::<[Port; 2]>(headers.transport()).filter(|_| has_ports).unwrap_or_default();
        let tuple = Tuple {
            host: ip.source,
            remote: ip.destination,
            host_port,
            remote_port,
            protocol,
            padding: [0; 3],
        };
        log_flow6(&tuple, Direction::OUTBOUND, outcome);
    }
);
