//! Takes over the routing rules with which `portgate-guard.service` stops all forwarding at boot.
//!
//! They are the rules of priority 1 and protocol `kernel`. The kernel makes none at that priority, and
//! systemd-networkd deletes foreign rules of any other protocol.

use std::io;

use rtnetlink::packet_route::RouteNetlinkMessage::{DelRule, GetRule, NewRule};
use rtnetlink::packet_route::route::RouteProtocol;
use rtnetlink::packet_route::rule::{RuleAction, RuleAttribute, RuleFlags, RuleMessage};
use rtnetlink::sys::protocols::NETLINK_ROUTE;

use super::netlink::Client;

const MARKS: [RuleAttribute; 2] =
    [RuleAttribute::Priority(1), RuleAttribute::Protocol(RouteProtocol::Kernel)];

/// Lets packets be forwarded again, but for those from the `absent` interfaces that have been guarded so far: such an
/// interface may come up before it has its programs. Returns whether the rule for all interfaces was still there.
pub fn lift(absent: &[&str]) -> io::Result<bool> {
    let client = Client::new(NETLINK_ROUTE)?;
    let mut was_closed = false;
    // The last rule discards packets, and those before it are its exceptions.
    for rule in rules(&client)?.into_iter().rev() {
        let interface = pick!(&rule.attributes, RuleAttribute::Iifname).next();
        if rule.header.flags.contains(RuleFlags::Invert) {
            was_closed = true;
            absent.iter().try_for_each(|name| client.create_exclusively(NewRule(only_for(name, &rule))))?;
        } else if interface.is_some_and(|name| absent.contains(&name.as_str())) {
            continue;
        }
        client.get(DelRule(rule))?;
    }
    Ok(was_closed)
}

/// Whether the rule for all interfaces is there.
pub fn is_closed() -> io::Result<bool> {
    Ok(rules(&Client::new(NETLINK_ROUTE)?)?.iter().any(|rule| rule.header.flags.contains(RuleFlags::Invert)))
}

fn rules(client: &Client) -> io::Result<Vec<RuleMessage>> {
    let is_guards = |rule: &RuleMessage| MARKS.iter().all(|mark| rule.attributes.contains(mark));
    Ok(pick!(client.dump(GetRule(RuleMessage::default()))?, NewRule).filter(is_guards).collect())
}

fn only_for(interface: &str, general: &RuleMessage) -> RuleMessage {
    let mut rule = RuleMessage::default();
    (rule.header.family, rule.header.action) = (general.header.family, RuleAction::Blackhole);
    rule.attributes.extend(MARKS);
    rule.attributes.push(RuleAttribute::Iifname(interface.into()));
    rule
}
