//! Finds the nftables chains on a device's own hooks that forward packets elsewhere, as to a shaper's IFB.

use std::collections::HashSet;

use super::netlink::Client;
use super::raw::{self, Message};

// From <linux/netfilter/nf_tables.h>. Tables are named by the first attribute of both kinds of message.
const NFT_MSG_GETCHAIN: u16 = 4;
const NFT_MSG_GETRULE: u16 = 7;
const NFTA_TABLE: u16 = 1;
const NFTA_RULE_EXPRESSIONS: u16 = 4;
const NFTA_EXPR_NAME: u16 = 1;
const NFTA_CHAIN_HOOK: u16 = 4;
const NFTA_HOOK_HOOKNUM: u16 = 1;
const NFTA_HOOK_DEV: u16 = 3;
const NFTA_HOOK_DEVS: u16 = 4;
/// `struct nfgenmsg`, for the family `netdev`.
const HEADER: [u8; 4] = [libc::NFPROTO_NETDEV as u8, 0, 0, 0];

/// A hook of a device, by the device's name and whether it is the egress.
pub type DeviceHook = (String, bool);

/// The hooks of every table that has a `fwd` statement. A kernel without nftables has none.
pub(super) fn forwarding_hooks(netfilter: &Client) -> HashSet<DeviceHook> {
    let dump = |kind| {
        netfilter
            .dump(Message::new((libc::NFNL_SUBSYS_NFTABLES as u16) << 8 | kind, &HEADER))
            .unwrap_or_default()
    };
    let tables: HashSet<String> =
        dump(NFT_MSG_GETRULE).iter().filter_map(|it| parse_rule(&it.payload)).collect();
    let chains = if tables.is_empty() { Vec::new() } else { dump(NFT_MSG_GETCHAIN) };
    let chains = chains.iter().filter_map(|it| parse_chain(&it.payload));
    chains.filter(|(table, _)| tables.contains(table)).flat_map(|(_, hooks)| hooks).collect()
}

/// Whether a notification with this payload may change those hooks.
pub(super) fn concerns_devices(payload: &[u8]) -> bool {
    payload.first() == HEADER.first()
}

/// The table of a rule that forwards.
pub(super) fn parse_rule(payload: &[u8]) -> Option<String> {
    let attributes = payload.get(HEADER.len()..)?;
    let mut expressions = raw::values(raw::value(attributes, NFTA_RULE_EXPRESSIONS)?);
    expressions.find(|(_, it)| raw::text(it, NFTA_EXPR_NAME).is_some_and(|name| name == "fwd"))?;
    raw::text(attributes, NFTA_TABLE)
}

/// The table of a base chain, and its hooks.
pub(super) fn parse_chain(payload: &[u8]) -> Option<(String, Vec<DeviceHook>)> {
    let attributes = payload.get(HEADER.len()..)?;
    let hook = raw::value(attributes, NFTA_CHAIN_HOOK)?;
    let is_egress = raw::number(hook, NFTA_HOOK_HOOKNUM)? != [0; 4];
    let several = raw::values(raw::value(hook, NFTA_HOOK_DEVS).unwrap_or_default())
        .map(|(_, name)| raw::until_nul(name));
    let names = several.chain(raw::text(hook, NFTA_HOOK_DEV));
    Some((raw::text(attributes, NFTA_TABLE)?, names.map(|name| (name, is_egress)).collect()))
}
