//! Reads from an nftables rule which ports it is about, and whether it redirects them. iptables-nft's rules count too.

use std::net::Ipv4Addr;
use std::ops::RangeInclusive;

use ipnet::Ipv4Net;

use super::{Link, raw};

// From <linux/netfilter/nf_tables.h>. An expression's own attributes are named where they are read.
const NFTA_RULE_CHAIN: u16 = 2;
const NFTA_RULE_HANDLE: u16 = 3;
const NFTA_RULE_EXPRESSIONS: u16 = 4;
const NFTA_EXPR_NAME: u16 = 1;
const NFTA_EXPR_DATA: u16 = 2;
const NFTA_DATA_VALUE: u16 = 1;
const NFTA_DATA_VERDICT: u16 = 2;
const NFTA_VERDICT_CHAIN: u16 = 2;
const NFTA_SET_ELEM_LIST_ELEMENTS: u16 = 3;
const NFTA_SET_ELEM_KEY: u16 = 1;
const NFTA_SET_ELEM_FLAGS: u16 = 3;
const NFTA_SET_ELEM_KEY_END: u16 = 10;
/// The length of `struct nfgenmsg`.
const HEADER_LEN: usize = 4;

pub type Ports = Vec<RangeInclusive<u16>>;

pub struct Rule {
    pub chain: String,
    pub handle: u64,
    pub conditions: Conditions,
    pub verdict: Verdict,
}

pub enum Verdict {
    Redirect,
    Jump(String),
    Other,
}

/// `None` is no condition.
#[derive(Clone, Default)]
pub struct Conditions {
    pub protocol: Option<u8>,
    pub ports: Option<Ports>,
    /// Each with whether it must name the interface of entry, or must not.
    pub inputs: Vec<(Input, bool)>,
    pub destination: Option<Ipv4Net>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Input {
    Index(u32),
    /// The start of a name. A whole one ends with NUL.
    Name(Vec<u8>),
}

impl Input {
    pub fn names(&self, link: &Link) -> bool {
        match self {
            Self::Index(index) => *index == link.index,
            Self::Name(start) => {
                start.iter().zip(link.name.bytes().chain(std::iter::repeat(0))).all(|(&a, b)| a == b)
            }
        }
    }
}

impl Conditions {
    /// These, and those of a rule in the chain that they lead to.
    pub fn and(&self, next: &Self) -> Self {
        let mut both = Self {
            protocol: next.protocol.or(self.protocol),
            ports: self.ports.clone(),
            inputs: [&self.inputs[..], &next.inputs].concat(),
            destination: next.destination.or(self.destination),
        };
        next.ports.iter().for_each(|ports| both.narrow(ports));
        both
    }

    fn narrow(&mut self, ports: &[RangeInclusive<u16>]) {
        let before = self.ports.take().unwrap_or_else(|| vec![1..=u16::MAX]);
        let pairs = before.iter().flat_map(|a| ports.iter().map(move |b| (a, b)));
        let common = pairs.map(|(a, b)| *a.start().max(b.start())..=*a.end().min(b.end()));
        self.ports = Some(common.filter(|range| !range.is_empty()).collect());
    }

    fn compare(&mut self, loaded: Loaded, operator: i32, value: &[u8]) -> Option<()> {
        let is_equal = operator == libc::NFT_CMP_EQ;
        match loaded {
            Loaded::Port => {
                let port = u16::from_be_bytes(value.try_into().ok()?);
                self.narrow(&[match operator {
                    libc::NFT_CMP_EQ => port..=port,
                    libc::NFT_CMP_LT => 0..=port.saturating_sub(1),
                    libc::NFT_CMP_LTE => 0..=port,
                    libc::NFT_CMP_GT => port.saturating_add(1)..=u16::MAX,
                    libc::NFT_CMP_GTE => port..=u16::MAX,
                    _ => return None,
                }]);
            }
            Loaded::Protocol if is_equal => self.protocol = value.first().copied(),
            Loaded::InputIndex => {
                self.inputs.push((Input::Index(u32::from_ne_bytes(value.try_into().ok()?)), is_equal))
            }
            Loaded::InputName => self.inputs.push((Input::Name(value.to_vec()), is_equal)),
            Loaded::Destination(len) if is_equal => {
                let octets = std::array::from_fn::<_, 4, _>(|place| value.get(place).copied().unwrap_or(0));
                self.destination = Ipv4Net::new(Ipv4Addr::from(octets), len).ok();
            }
            _ => {}
        }
        Some(())
    }

    /// Takes in a match of iptables: `struct xt_tcp`, `xt_udp` or `xt_multiport_v1`.
    fn match_extension(&mut self, name: &str, info: &[u8]) -> Option<()> {
        const INVERTS_DESTINATION: u8 = 2;
        const SOURCE_PORTS: u8 = 0;
        let port = |offset: usize| Some(u16::from_ne_bytes(*info.get(offset..)?.first_chunk()?));
        match name {
            "tcp" | "udp" => {
                let (ports, inverts) = (port(4)?..=port(6)?, *info.get(if name == "tcp" { 11 } else { 8 })?);
                (inverts & INVERTS_DESTINATION == 0 && ports != (0..=u16::MAX)).then(|| self.narrow(&[ports]))
            }
            "multiport" if *info.first()? != SOURCE_PORTS && *info.get(47)? == 0 => {
                let range = |place: usize| {
                    let goes_on = usize::from(*info.get(32 + place)? != 0);
                    Some(port(2 + 2 * place)?..=port(2 + 2 * (place + goes_on))?)
                };
                self.narrow(&(0..usize::from(*info.get(1)?)).map(range).collect::<Option<Ports>>()?);
                Some(())
            }
            _ => None,
        }
    }
}

/// What the last expression has put in a register, for the next to compare.
#[derive(Clone, Copy)]
enum Loaded {
    Port,
    Protocol,
    InputIndex,
    InputName,
    /// So many leading bits of the address.
    Destination(u8),
    Other,
}

/// Where the register that this attribute names begins, in bytes. Registers have two sets of numbers.
fn offset_of_register(data: &[u8], kind: u16) -> Option<usize> {
    let number = u32::from_be_bytes(raw::number(data, kind)?) as usize;
    let short = number.checked_sub(libc::NFT_REG32_00 as usize);
    short.map_or(number.checked_sub(libc::NFT_REG_1 as usize)?.checked_mul(16), |it| it.checked_mul(4))
}

/// The ports of a `lookup` whose key has the port that lies at this offset of the registers, alone or in a concatenation.
fn look_up(
    data: &[u8],
    port_at: usize,
    ports_of_set: impl Fn(&str, usize) -> Option<Ports>,
) -> Option<Ports> {
    // The flags, of which the only one inverts; the set; and the key's register.
    raw::number::<4>(data, 5).is_none_or(|flags| flags == [0; 4]).then_some(())?;
    ports_of_set(&raw::text(data, 1)?, port_at.checked_sub(offset_of_register(data, 2)?)?)
}

/// `ports_of_set` gives the ports at an offset of a named or anonymous set's keys.
pub fn parse(payload: &[u8], ports_of_set: impl Fn(&str, usize) -> Option<Ports>) -> Option<Rule> {
    let attributes = payload.get(HEADER_LEN..)?;
    let mut rule = Rule {
        chain: raw::text(attributes, NFTA_RULE_CHAIN)?,
        handle: u64::from_be_bytes(raw::number(attributes, NFTA_RULE_HANDLE)?),
        conditions: Conditions::default(),
        verdict: Verdict::Other,
    };
    let (mut loaded, mut port_at) = (Loaded::Other, None);
    for (_, expression) in raw::values(raw::value(attributes, NFTA_RULE_EXPRESSIONS)?) {
        let (name, data) = (raw::text(expression, NFTA_EXPR_NAME)?, raw::value(expression, NFTA_EXPR_DATA));
        let data = data.unwrap_or_default();
        if let Some(ports) =
            port_at.filter(|_| name == "lookup").and_then(|at| look_up(data, at, &ports_of_set))
        {
            rule.conditions.narrow(&ports);
        }
        loaded = rule.take_in(&name, data, loaded).unwrap_or(Loaded::Other);
        // The parts of a concatenation are loaded one after the other.
        port_at = match (&*name, loaded) {
            ("payload", Loaded::Port) => offset_of_register(data, 1),
            ("payload" | "meta" | "ct", _) => port_at,
            _ => None,
        };
    }
    Some(rule)
}

impl Rule {
    /// Returns what the register holds afterwards.
    fn take_in(&mut self, name: &str, data: &[u8], loaded: Loaded) -> Option<Loaded> {
        let number = |kind| raw::number(data, kind).map(i32::from_be_bytes);
        let value = |kind| raw::value(raw::value(data, kind)?, NFTA_DATA_VALUE);
        let port = |kind| Some(u16::from_be_bytes(value(kind)?.try_into().ok()?));
        match (name, loaded) {
            // The base, the offset and the length.
            ("payload", _) => {
                return match (number(2)?, number(3)?, number(4)?) {
                    (libc::NFT_PAYLOAD_TRANSPORT_HEADER, 2, 2) => Some(Loaded::Port),
                    (libc::NFT_PAYLOAD_NETWORK_HEADER, 9, 1) => Some(Loaded::Protocol),
                    (libc::NFT_PAYLOAD_NETWORK_HEADER, 16, len @ 1..=4) => {
                        Some(Loaded::Destination(8 * len as u8))
                    }
                    _ => None,
                };
            }
            // The key.
            ("meta", _) => {
                return match number(2)? {
                    libc::NFT_META_L4PROTO => Some(Loaded::Protocol),
                    libc::NFT_META_IIF => Some(Loaded::InputIndex),
                    libc::NFT_META_IIFNAME => Some(Loaded::InputName),
                    _ => None,
                };
            }
            // The mask.
            ("bitwise", Loaded::Destination(_)) => {
                return Some(Loaded::Destination(
                    u32::from_be_bytes(value(4)?.try_into().ok()?).leading_ones() as u8,
                ));
            }
            // The operator and the value.
            ("cmp", _) => self.conditions.compare(loaded, number(2)?, value(3)?)?,
            // The operator and the two ends.
            ("range", Loaded::Port) if number(2)? == libc::NFT_RANGE_EQ => {
                self.conditions.narrow(&[port(3)?..=port(4)?])
            }
            // The name and the structure.
            ("match", _) => self.conditions.match_extension(&raw::text(data, 1)?, raw::value(data, 3)?)?,
            ("immediate", _) => {
                self.verdict = Verdict::Jump(raw::text(
                    raw::value(raw::value(data, 2)?, NFTA_DATA_VERDICT)?,
                    NFTA_VERDICT_CHAIN,
                )?);
            }
            // The type.
            ("nat", _) if number(1)? == libc::NFT_NAT_DNAT => self.verdict = Verdict::Redirect,
            ("redir", _) => self.verdict = Verdict::Redirect,
            ("target", _) if matches!(&*raw::text(data, 1)?, "DNAT" | "REDIRECT") => {
                self.verdict = Verdict::Redirect
            }
            _ => return None,
        }
        Some(loaded)
    }
}

fn elements(payload: &[u8]) -> impl Iterator<Item = &[u8]> {
    let list = payload.get(HEADER_LEN..).and_then(|it| raw::value(it, NFTA_SET_ELEM_LIST_ELEMENTS));
    raw::values(list.unwrap_or_default()).map(|(_, element)| element)
}

fn key(element: &[u8], kind: u16) -> Option<&[u8]> {
    raw::value(raw::value(element, kind)?, NFTA_DATA_VALUE)
}

/// Whether the message's elements may have ports. Those that are as long as one address do not.
pub fn may_have_ports(payload: &[u8]) -> bool {
    elements(payload).filter_map(|it| key(it, NFTA_SET_ELEM_KEY)).any(|key| !matches!(key.len(), 4 | 16))
}

/// The ports at this offset of the keys, in the messages that list a set's elements.
pub fn parse_port_set<'a>(payloads: impl IntoIterator<Item = &'a [u8]>, offset: usize) -> Option<Ports> {
    let all = Vec::from_iter(payloads.into_iter().flat_map(elements));
    let port = |element, kind| Some(u16::from_be_bytes(*key(element, kind)?.get(offset..)?.first_chunk()?));
    // An element of a concatenation has both ends of its interval.
    if all.iter().any(|it| key(it, NFTA_SET_ELEM_KEY_END).is_some()) {
        let ends = |element| Some((port(element, NFTA_SET_ELEM_KEY)?, port(element, NFTA_SET_ELEM_KEY_END)));
        return all
            .into_iter()
            .map(|it| ends(it).map(|(first, last)| first..=last.unwrap_or(first)))
            .collect();
    }
    let bound = |element| {
        let flags = raw::number(element, NFTA_SET_ELEM_FLAGS).map_or(0, i32::from_be_bytes);
        Some((port(element, NFTA_SET_ELEM_KEY)?, flags & libc::NFT_SET_ELEM_INTERVAL_END == 0))
    };
    let mut bounds = all.into_iter().map(bound).collect::<Option<Vec<_>>>()?;
    bounds.sort_unstable();
    // A set of intervals has an element for the first port of each, and one for the first port past it.
    let has_intervals = bounds.iter().any(|&(_, begins)| !begins);
    let last = |place: usize, first: u16| match bounds.get(place + 1) {
        _ if !has_intervals => first,
        Some(&(next, _)) => next.saturating_sub(1),
        None => u16::MAX,
    };
    let firsts = bounds.iter().enumerate().filter(|(_, (_, begins))| *begins);
    Some(firsts.map(|(place, &(first, _))| first..=last(place, first)).collect())
}
