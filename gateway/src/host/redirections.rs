//! Finds the ports of the gateway that nftables rules give to someone by `dnat` or `redirect`, as Docker's do.
//!
//! No socket has such a port, so nothing else tells that a host's flow must leave its visitors alone. A condition that is
//! not understood is taken to hold, since a port too many costs a flow only that port.

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::ops::RangeInclusive;

use ipnet::Ipv4Net;

use super::Link;
use super::netlink::Client;
use super::nft_rule::{self, Conditions, Input, Verdict};
use super::raw::{self, Message};
use crate::net::Protocol;

// From <linux/netfilter/nf_tables.h>.
const NFT_MSG_GETCHAIN: u16 = 4;
const NFT_MSG_GETRULE: u16 = 7;
const NFT_MSG_DELRULE: u16 = 8;
const NFT_MSG_NEWSETELEM: u16 = 12;
const NFT_MSG_GETSETELEM: u16 = 13;
const NFT_MSG_DELSETELEM: u16 = 14;
const NFTA_TABLE: u16 = 1;
const NFTA_SET_ELEM_LIST_SET: u16 = 2;
const NFTA_CHAIN_NAME: u16 = 3;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_CHAIN_TYPE: u16 = 7;
const NFTA_HOOK_HOOKNUM: u16 = 1;
/// The kernel's own bound on jumps, `NFT_JUMP_STACK_SIZE`.
const MAX_DEPTH: usize = 16;
/// Chains that jump to each other many times over would take for ever.
const MAX_STEPS: usize = 1 << 16;

/// One rule, with the conditions of the jumps that lead to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Redirection {
    /// Names the rule as `nft --handle` lists it.
    pub place: String,
    pub protocols: Vec<Protocol>,
    pub ports: Vec<RangeInclusive<u16>>,
    inputs: Vec<(Input, bool)>,
    destination: Option<Ipv4Net>,
}

impl Redirection {
    /// Whether it may take a packet for `address` that comes in by `link`.
    pub fn concerns(&self, link: &Link, address: Ipv4Addr) -> bool {
        self.destination.is_none_or(|net| net.contains(&address))
            && self.inputs.iter().all(|(input, holds)| input.names(link) == *holds)
    }
}

fn dump(netfilter: &Client, kind: u16, family: u8, names: &[(u16, &str)]) -> Vec<Message> {
    let request = Message::new((libc::NFNL_SUBSYS_NFTABLES as u16) << 8 | kind, &[family, 0, 0, 0]);
    let request = names.iter().fold(request, |it, (kind, name)| it.with(*kind, &raw::terminated(name)));
    // A table may go between two requests, and its notification then brings another reading.
    netfilter.dump(request).unwrap_or_default()
}

/// The rules that name their ports. A kernel without nftables has none.
pub(super) fn read(netfilter: &Client) -> Vec<Redirection> {
    let chains = dump(netfilter, NFT_MSG_GETCHAIN, libc::NFPROTO_UNSPEC as u8, &[]);
    let mut found = Vec::new();
    for (family, table, chain) in chains.iter().filter_map(|it| parse_base_chain(&it.payload)) {
        let ports_of_set = |set: &str, offset| {
            let names = [(NFTA_TABLE, table.as_str()), (NFTA_SET_ELEM_LIST_SET, set)];
            nft_rule::parse_port_set(
                dump(netfilter, NFT_MSG_GETSETELEM, family, &names).iter().map(|it| &it.payload[..]),
                offset,
            )
        };
        let mut rules = HashMap::<_, Vec<_>>::new();
        for message in dump(netfilter, NFT_MSG_GETRULE, family, &[(NFTA_TABLE, &table)]) {
            if let Some(rule) = nft_rule::parse(&message.payload, ports_of_set) {
                rules.entry(rule.chain.clone()).or_default().push(rule);
            }
        }
        let mut waiting = vec![(&chain, Conditions::default(), 0)];
        for _ in 0..MAX_STEPS {
            let Some((chain, before, depth)) = waiting.pop() else { break };
            for rule in rules.get(chain).into_iter().flatten() {
                let conditions = before.and(&rule.conditions);
                match (&rule.verdict, conditions) {
                    (Verdict::Jump(target), conditions) if depth < MAX_DEPTH => {
                        waiting.push((target, conditions, depth + 1))
                    }
                    (Verdict::Redirect, Conditions { protocol, ports: Some(ports), inputs, destination }) => {
                        let family = if family == libc::NFPROTO_IPV4 as u8 { "ip" } else { "inet" };
                        let place =
                            format!("the rule with handle {} in chain {family} {table} {chain}", rule.handle);
                        let both = [Protocol::TCP, Protocol::UDP].into_iter();
                        let protocols = both.filter(|it| protocol.is_none_or(|own| own == it.0)).collect();
                        found.push(Redirection { place, protocols, ports, inputs, destination });
                    }
                    _ => {}
                }
            }
        }
    }
    found
}

fn sees_ipv4(family: u8) -> bool {
    matches!(family.into(), libc::NFPROTO_IPV4 | libc::NFPROTO_INET)
}

/// The family, the table and the name of a chain that translates destinations of IPv4 packets.
pub(super) fn parse_base_chain(payload: &[u8]) -> Option<(u8, String, String)> {
    let (&[family, ..], attributes) = payload.split_first_chunk::<4>()?;
    let hook = u32::from_be_bytes(raw::number(raw::value(attributes, NFTA_CHAIN_HOOK)?, NFTA_HOOK_HOOKNUM)?);
    let translates =
        hook == libc::NF_INET_PRE_ROUTING as u32 && raw::text(attributes, NFTA_CHAIN_TYPE)? == "nat";
    (sees_ipv4(family) && translates).then_some(())?;
    Some((family, raw::text(attributes, NFTA_TABLE)?, raw::text(attributes, NFTA_CHAIN_NAME)?))
}

/// Whether this notification may change what [`read`] finds. A block list's busy set of addresses does not.
pub(super) fn are_concerned(kind: u16, payload: &[u8]) -> bool {
    payload.first().is_some_and(|&family| sees_ipv4(family))
        && match kind & 0xff {
            ..=NFT_MSG_DELRULE => true,
            NFT_MSG_NEWSETELEM | NFT_MSG_DELSETELEM => nft_rule::may_have_ports(payload),
            _ => false,
        }
}
