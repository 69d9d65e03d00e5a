//! Says through aya-log what the slow path has decided about a new flow or a dropped packet, and why.
//!
//! Unless the daemon logs at the trace level, the programs are loaded without this code.

use core::net::{Ipv4Addr, Ipv6Addr};

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use aya_log_ebpf::trace;
use gateway_common::Shared;
use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Endpoint, ICMP, Port, TCP, UDP};
use gateway_common::firewall6::Tuple;
use gateway_common::ipv6::{Address6, ICMPV6};
use gateway_common::session::{Direction, FlowKey};
use gateway_common::settings::Features;

use super::ipv4::{Headers, ICMP_LEN, Ipv4};
use super::ipv6::{IPV6_LEN, Ipv6};
use super::link;
use super::packet::is_icmp_error;
use crate::base::context::Context;
use crate::base::kernel::global_fn::SmallWord;
use crate::base::kernel::{Bytes, ETHERNET_LEN, Skb, atomic_add, is_on, only, opaque};
use crate::base::maps::FLOWS;
use crate::base::table::Table;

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
    PortShared = "on the port of another mapping, as ports are short",
    PortlessMapping = "its protocol has no ports, so all hosts have one mapping",
    AdmittedByMapping = "admitted by an explicit mapping",
    AdmittedByWildcard = "admitted by a mapping of all ports",
    AdmittedByFiltering = "admitted by nat.filtering, as the host has sent from this port",
    AdmittedByPinhole = "admitted by a pinhole",
    AdmittedByPolicy = "admitted without a session, by the firewall's settings",
    BegunInside = "passed, as a host inside began it",
    Tunnelled = "passed untranslated, through the tunnel",
    PortSharedByGateway = "the gateway's own, which keeps its port beside a host's flows",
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

/// Traces an IPv4 flow that may go on. If it has a session, the line says what its near end becomes.
///
/// A failure is left to [`dropped`], because the hook may yet let the packet pass, or drop it for another reason.
#[inline(always)]
pub fn flow(key: &FlowKey, outcome: Outcome) {
    if is_on(Features::TRACE)
        && let Ok(decision) = outcome
    {
        log_flow(key, decision as u32);
    }
}

/// Traces an IPv6 flow that may go on, and likewise leaves a failure to [`dropped`].
#[inline(always)]
pub fn flow6(tuple: &Tuple, direction: Direction, outcome: Outcome) {
    if is_on(Features::TRACE)
        && let Ok(decision) = outcome
    {
        log_flow6(tuple, direction, decision as u32);
    }
}

/// Traces a packet whose drop is being counted. One without a readable IP header gets no line.
#[inline(always)]
pub fn dropped(cx: &Context, skb: &Skb, reason: DropReason) {
    if is_on(Features::TRACE) {
        if skb.is_ipv6() {
            log_packet6(skb, header_len(cx, skb), reason)
        } else {
            log_packet(skb, header_len(cx, skb), reason)
        }
    }
}

#[inline(always)]
fn row_of(reason: DropReason) -> u32 {
    Decision::TEXTS.len() as u32 + reason as u32
}

/// Whether NAT64 answers a drop for this reason. It builds the ICMP error in the dropped packet's place, so the
/// trace must name the packet that the error quotes.
#[inline(always)]
fn is_answered(reason: DropReason) -> bool {
    use DropReason::{ExtensionHeaders, HostQuota, HostsFull, IpOptions, NotGlobal, UnsupportedProtocol};
    is_on(Features::NAT64)
        && matches!(
            reason,
            ExtensionHeaders | HostQuota | HostsFull | IpOptions | NotGlobal | UnsupportedProtocol
        )
}

/// How many lines the programs have tried to write. The daemon finds from this count what a full ring has lost.
#[map(name = "trace_lines")]
static LINES: Array<Shared<u64>> = Array::with_max_entries(1, 0);

#[inline(always)]
fn count_line() {
    if let Some(lines) = only(&LINES) {
        atomic_add(lines, 1);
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
        match FLOWS.get(&{ *key }).filter(|_| translated) {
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
        count_line();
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
        count_line();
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

/// The ports at `offset`, or zeros where the packet has none.
#[inline(always)]
fn ports(skb: &Skb, protocol: u8, offset: usize) -> [Port; 2] {
    skb.load(offset).filter(|_| matches!(protocol, TCP | UDP)).unwrap_or_default()
}

global_fn!(
    /// The offset of the IP header, at any hook.
    fn header_len(cx: &Context, skb: &Skb) -> u32 {
        match skb.interface() {
            index if let Some(uplink) = cx.settings.uplinks.iter().find(|it| it.index == index) => {
                uplink.header_len.into()
            }
            index if index == cx.settings.detour_far => ETHERNET_LEN as u32,
            _ => link::header_len(cx, skb) as u32,
        }
    }
);

global_fn!(
    fn log_packet(skb: &Skb, start: u32, reason: DropReason) {
        let mut headers = Headers::default();
        if !skb.is_ipv4() || headers.read(skb, start as usize).is_err() {
            return;
        }
        if is_answered(reason) && is_icmp_error(skb, &headers) {
            let (start, mut quoted) = (headers.transport() + ICMP_LEN, Ipv4::default());
            if skb.load_into(start, &mut quoted) {
                headers = Headers::at(quoted, start);
            }
        }
        let (ip, is_first) = (&headers.ip, headers.ip.fragment_offset() == 0);
        let [port, remote_port] =
            if is_first { ports(skb, ip.protocol, headers.transport()) } else { Default::default() };
        let near = Endpoint::new(ip.protocol, ip.source, port);
        let key =
            FlowKey { near, remote_address: ip.destination, remote_port, direction: Direction::OUTBOUND };
        log_flow(&key, row_of(reason));
    }
);

global_fn!(
    /// The line gives a packet's first extension header as its protocol, since a walk over them would take stack.
    fn log_packet6(skb: &Skb, start: u32, reason: DropReason) {
        let (mut start, mut ip) = (start as usize, Ipv6::default());
        if !skb.load_into(start, &mut ip) {
            return;
        }
        let is_error = ip.next_header == ICMPV6 && matches!(skb.load::<u8>(start + IPV6_LEN), Some(..128));
        if is_answered(reason) && is_error {
            start += IPV6_LEN + ICMP_LEN;
            if !skb.load_into(start, &mut ip) {
                return;
            }
        }
        let protocol = ip.next_header;
        let [host_port, remote_port] = ports(skb, protocol, start + IPV6_LEN);
        let tuple = Tuple {
            host: ip.source,
            remote: ip.destination,
            host_port,
            remote_port,
            protocol,
            padding: [0; 3],
        };
        log_flow6(&tuple, Direction::OUTBOUND, row_of(reason));
    }
);
