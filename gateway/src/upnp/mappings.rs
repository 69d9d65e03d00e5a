//! The actions that change mappings (§5.6.16 to §5.6.19).

use std::net::IpAddr;
use std::time::Duration;

use super::access::{may_change, public_port, remote_host};
use super::arguments::{Arguments, Key};
use super::control::{Context, Effect, Values};
use super::fault::{Attempt, Fault};
use super::services::ip_connection::{
    DESCRIPTION, ENABLED, INTERNAL_CLIENT, INTERNAL_PORT, LEASE_DURATION, MAX_LEASE,
};
use super::version::Version;
use crate::net::{Filter, Internal, Port};
use crate::table::{Command, Done, Filters, Outcome, Owner, Request, Shape, Wish};

/// In bytes: as much as PCP can carry upstream (RFC 7220 §3).
const MAX_DESCRIPTION: usize = 1016;

/// AddPortMapping.
pub fn add(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let (key, request) = read_request(arguments, context, true)?;
    // §5.6.16.2 lets a gateway refuse a second RemoteHost on one port, but not overwrite the first.
    let held = context.table.by_public_port(key.protocol, key.port);
    if held.is_some_and(|held| may_change(held) && remote_host(held) != key.remote_host) {
        return Err(Fault::OtherRemoteHost);
    }
    Ok(Effect::Submit(Command::Open(request), added))
}

/// AddAnyPortMapping. Its callers mean "choose one" by external port 0, not "all".
pub fn add_any(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let (key, mut request) = read_request(arguments, context, false)?;
    // §5.6.17: the host's own mapping on that port is overwritten, even to another internal port.
    request.wish.exact = context.find(key).is_ok_and(may_change);
    Ok(Effect::Submit(Command::Open(request), reserved))
}

/// DeletePortMapping.
pub fn delete(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let mapping = context.find(arguments.key()?)?;
    if !may_change(mapping) {
        return Err(Fault::NotAuthorized(Attempt::Reach));
    }
    Ok(Effect::Submit(Command::CloseAll(vec![mapping.id]), deleted))
}

/// DeletePortMappingRange.
pub fn delete_range(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let mappings = context.find_range(&arguments.range()?, may_change)?;
    Ok(Effect::Submit(Command::CloseAll(mappings.iter().map(|mapping| mapping.id).collect()), deleted))
}

/// Checks the arguments first, and the control point's rights after them.
fn read_request(arguments: &Arguments, context: &Context, exact: bool) -> Result<(Key, Request), Fault> {
    let internal_port = arguments.port(INTERNAL_PORT)?;
    // §5.6.16.6 has 715 for an empty InternalClient, but games send one and mean themselves.
    let client = arguments.host(INTERNAL_CLIENT)?.unwrap_or(context.peer);
    let enabled = arguments.boolean(ENABLED)?;
    let description = arguments.text(DESCRIPTION)?;
    let lease = lease(arguments.number(LEASE_DURATION)?, arguments.version);
    let key = arguments.key()?;
    if description.len() > MAX_DESCRIPTION {
        return Err(Fault::DescriptionTooLong);
    }
    if exact && key.port == Port::ALL {
        return Err(Fault::WildcardExternalPort);
    }
    if internal_port == Port::ALL {
        return Err(Fault::WildcardInternalPort);
    }
    if client != context.peer {
        return Err(Fault::NotAuthorized(Attempt::Add));
    }
    if !enabled && context.table.is_relaying() {
        return Err(Fault::DisabledWhileRelaying);
    }
    let filter = key.remote_host.map(|host| Filter { prefix: IpAddr::V4(host).into(), port: None });
    let request = Request {
        protocol: key.protocol,
        internal: Internal { host: client.into(), port: internal_port },
        wish: Wish { address: None, port: (key.port != Port::ALL).then_some(key.port), exact },
        shape: Shape::Single,
        owner: Owner::Upnp,
        description: Some(description.to_owned()),
        filters: Filters::Replace(filter.into_iter().collect()),
        enabled,
        lease,
    };
    Ok((key, request))
}

/// §5.4.15: 0 lasts until deleted in version 1. Version 2 has no lease beyond a week.
fn lease(seconds: u32, version: Version) -> Option<Duration> {
    let seconds = match (version, seconds) {
        (Version::V1, 0) => return None,
        (Version::V1, _) | (Version::V2, 1..=MAX_LEASE) => seconds,
        (Version::V2, _) => MAX_LEASE,
    };
    Some(Duration::from_secs(seconds.into()))
}

fn added(outcome: Outcome) -> Result<Values, Fault> {
    reserved(outcome).map(|_| Values::new())
}

fn reserved(outcome: Outcome) -> Result<Values, Fault> {
    match outcome.map_err(|refusal| Fault::Refused(Attempt::Add, refusal))? {
        Done::Opened { mapping, .. } => Ok(vec![public_port(&mapping).to_string()]),
        Done::Closed { .. } => Err(Fault::Failed("closed_meanwhile")),
    }
}

fn deleted(outcome: Outcome) -> Result<Values, Fault> {
    outcome.map(|_| Values::new()).map_err(|refusal| Fault::Refused(Attempt::Reach, refusal))
}
