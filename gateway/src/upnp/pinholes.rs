//! The actions of WANIPv6FirewallControl. A control point deals only with pinholes to the address that it calls from,
//! and to that address's siblings.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use gateway_common::firewall6::{has_associations, has_ports};
use gateway_common::ipv6::ICMPV6;
use ipnet::{IpNet, Ipv6Net};

use super::arguments::Arguments;
use super::control::{Context, Effect, Values};
use super::fault::{Fault, PinholeFault};
use super::names::{Family, HostArgument};
use super::schema::Argument;
use super::services::firewall_control::{
    INTERNAL_CLIENT, INTERNAL_PORT, LEASE_TIME, MAX_LEASE, NEW_LEASE_TIME, PROTOCOL, REMOTE_HOST,
    REMOTE_PORT, UNIQUE_ID,
};
use crate::net::{Filter, Internal, Port, Protocol};
use crate::table::{Command, Done, Filters, Kind, Mapping, Outcome, Owner, Request, Shape, Suggestion};

/// FirewallEnabled. The device has this service only while the firewall is on.
pub const ENABLED: &str = "1";
const ANY_PROTOCOL: u16 = u16::MAX;
/// How many addresses one request may have confirmed as siblings. Each can take two seconds.
const MAX_CONFIRMATIONS: usize = 4;

/// InboundPinholeAllowed: whether the policy has any port for this control point.
pub fn allowed(context: &Context) -> &'static str {
    if context.table.view().serves(context.peer.into()) { "1" } else { "0" }
}

/// GetFirewallStatus.
pub fn status(_: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    Ok(Effect::answer([ENABLED, allowed(context)]))
}

/// GetOutboundPinholeTimeout. Only the protocol has a bearing on it; the wildcard gets the least of a transport's.
pub fn outbound_timeout(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let nat = context.nat;
    Flows::read(arguments, arguments.optional(INTERNAL_PORT, Arguments::port)?.unwrap_or(Port::ALL))?;
    let timeout = match arguments.optional(PROTOCOL, protocol)?.unwrap_or(Protocol::ALL) {
        Protocol::ALL => nat.udp_timeout.min(nat.tcp_timeout),
        Protocol(ICMPV6) => nat.icmp_timeout,
        protocol if protocol == Protocol::TCP || has_associations(protocol.0) => nat.tcp_timeout,
        _ => nat.udp_timeout,
    };
    Ok(Effect::answer([timeout.as_secs().to_string()]))
}

/// AddPinhole. A repeat gives the same pinhole a new lease.
pub fn add(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let flows = Flows::read(arguments, arguments.port(INTERNAL_PORT)?)?;
    let (protocol, lease) = (protocol(arguments, PROTOCOL)?, lease(arguments, LEASE_TIME)?);
    if protocol != Protocol::ALL && !has_ports(protocol.0) {
        return Err(PinholeFault::UnsupportedProtocol.into());
    }
    let resolved = &arguments.resolved;
    let names = resolved.missing([flows.client, flows.remote_host]);
    if !names.is_empty() {
        return Ok(Effect::Resolve(names));
    }
    // An empty InternalClient is the wildcard. A control point that leaves it out means itself.
    let caller = Ipv6Addr::of(context.peer);
    let unnamed = caller.filter(|_| arguments.text(INTERNAL_CLIENT).is_err());
    let client = resolved.address(flows.client, caller)?.or(unnamed).ok_or(PinholeFault::WildcardClient)?;
    let remote = resolved.address(flows.remote_host, None)?;
    let addresses = std::iter::once(client).chain(resolved.addresses(flows.client));
    let client = match first_own(arguments, context, addresses.map(|it| (it, it))) {
        Search::Found(client) => IpAddr::V6(client),
        Search::Confirm(address) => return Ok(Effect::Confirm(address)),
        Search::Nothing => return Err(PinholeFault::NotOwnAddress.into()),
    };
    if !context.table.view().serves(client.into()) {
        return Err(PinholeFault::NotAllowed.into());
    }
    let internal = Internal { host: client.into(), port: flows.internal_port };
    let filters = Vec::from_iter(filter(remote, flows.remote_port));
    Ok(Effect::Submit(open(protocol, internal, filters, lease), opened))
}

/// UpdatePinhole.
pub fn update(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let lease = lease(arguments, NEW_LEASE_TIME)?;
    on_pinhole(arguments, context, |pinhole| {
        Effect::Submit(open(pinhole.protocol, pinhole.internal, pinhole.filters.clone(), lease), done)
    })
}

/// DeletePinhole.
pub fn delete(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    on_pinhole(arguments, context, |pinhole| Effect::Submit(Command::CloseAll(vec![pinhole.id]), done))
}

/// GetPinholePackets. The count is ui4, and rolls over.
pub fn packets(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    on_pinhole(arguments, context, |pinhole| {
        Effect::Inspect(pinhole.protocol, pinhole.external(), |packets| {
            Ok(vec![(read(packets)? as u32).to_string()])
        })
    })
}

/// CheckPinholeWorking. Only a packet that has come in can show that it is.
pub fn check(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    on_pinhole(arguments, context, |pinhole| {
        Effect::Inspect(pinhole.protocol, pinhole.external(), |packets| match read(packets)? {
            0 => Err(PinholeFault::NoTraffic.into()),
            _ => Ok(vec!["1".into()]),
        })
    })
}

/// The ends of the flows that an action is about. Each part may be a wildcard.
struct Flows<'a> {
    remote_host: HostArgument<'a, Ipv6Addr>,
    remote_port: Port,
    client: HostArgument<'a, Ipv6Addr>,
    internal_port: Port,
}

impl<'a> Flows<'a> {
    fn read(arguments: &'a Arguments, internal_port: Port) -> Result<Self, Fault> {
        Ok(Self {
            remote_host: arguments.host(REMOTE_HOST)?,
            remote_port: arguments.optional(REMOTE_PORT, Arguments::port)?.unwrap_or(Port::ALL),
            client: arguments.host(INTERNAL_CLIENT)?,
            internal_port,
        })
    }
}

fn protocol(arguments: &Arguments, argument: Argument) -> Result<Protocol, Fault> {
    match arguments.number(argument)? {
        ANY_PROTOCOL => Ok(Protocol::ALL),
        number @ 1..=255 => Ok(Protocol(number as u8)),
        _ => Err(PinholeFault::UnsupportedProtocol.into()),
    }
}

fn lease(arguments: &Arguments, argument: Argument) -> Result<Duration, Fault> {
    match arguments.number(argument)? {
        seconds @ 1..=MAX_LEASE => Ok(Duration::from_secs(seconds.into())),
        _ => Err(PinholeFault::LeaseOutOfRange.into()),
    }
}

/// `None` admits everyone.
fn filter(host: Option<Ipv6Addr>, port: Port) -> Option<Filter> {
    let port = Some(port).filter(|&port| port != Port::ALL);
    let prefix = host.map_or(IpNet::V6(Ipv6Net::default()), |host| IpAddr::V6(host).into());
    (host.is_some() || port.is_some()).then_some(Filter { prefix, port })
}

/// Acts on the control point's pinhole that the UniqueID names.
fn on_pinhole(
    arguments: &Arguments,
    context: &Context,
    act: impl FnOnce(&Mapping) -> Effect,
) -> Result<Effect, Fault> {
    let named = context.table.view().pinholes(arguments.number(UNIQUE_ID)?);
    let named = named.filter_map(|it| Some((Ipv6Addr::of(it.internal.host.address)?, it)));
    match first_own(arguments, context, named) {
        Search::Found(pinhole) => Ok(act(pinhole)),
        Search::Confirm(address) => Ok(Effect::Confirm(address)),
        Search::Nothing => Err(PinholeFault::NoSuchEntry.into()),
    }
}

enum Search<T> {
    Found(T),
    /// It turns on whether this address is a sibling.
    Confirm(Ipv6Addr),
    Nothing,
}

/// The candidate that has the control point's address, or else the first that has a sibling of it.
fn first_own<T: Copy>(
    arguments: &Arguments,
    context: &Context,
    candidates: impl Iterator<Item = (Ipv6Addr, T)>,
) -> Search<T> {
    let (candidates, asked) = (Vec::from_iter(candidates), &arguments.resolved.siblings);
    let own = candidates.iter().find(|it| it.0 == context.peer);
    if let Some(&(_, found)) = own.or_else(|| candidates.iter().find(|it| asked.contains(&(it.0, true)))) {
        return Search::Found(found);
    }
    let unknown = candidates.iter().map(|it| it.0).find(|&address| !asked.contains(&(address, false)));
    unknown.filter(|_| asked.len() < MAX_CONFIRMATIONS).map_or(Search::Nothing, Search::Confirm)
}

fn open(protocol: Protocol, internal: Internal, filters: Vec<Filter>, lease: Duration) -> Command {
    Command::Open(Request {
        protocol,
        internal,
        kind: Kind::Pinhole,
        suggestion: Suggestion::default(),
        shape: Shape::Single,
        owner: Owner::UPNP,
        description: None,
        filters: Filters::Replace(filters),
        enabled: true,
        lease: Some(lease),
    })
}

fn opened(outcome: Outcome) -> Result<Values, Fault> {
    match outcome.map_err(PinholeFault::Refused)? {
        Done::Opened { mapping, .. } => Ok(vec![mapping.id.unique_id().to_string()]),
        Done::Closed { .. } => Err(Fault::Failed("closed_meanwhile")),
    }
}

fn done(outcome: Outcome) -> Result<Values, Fault> {
    Ok(outcome.map(|_| Values::new()).map_err(PinholeFault::Refused)?)
}

fn read(packets: Option<u64>) -> Result<u64, Fault> {
    packets.ok_or(Fault::Failed("kernel_error"))
}
