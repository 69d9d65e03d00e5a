//! The actions that change mappings (§5.6.16 to §5.6.19).

use std::net::IpAddr;
use std::time::Duration;

use super::access::{may_change, own_hosts};
use super::arguments::{Arguments, Key};
use super::control::{Context, Effect, Values};
use super::entry::Entry;
use super::fault::{Attempt, Fault};
use super::names::{HostArgument, Resolved};
use super::services::ip_connection::{
    DESCRIPTION, ENABLED, EXTERNAL_PORT, INTERNAL_CLIENT, INTERNAL_PORT, LEASE_DURATION, MAX_LEASE,
};
use super::version::Version;
use crate::net::{Filter, Internal, Port};
use crate::table::{
    Command, Done, Filters, Kind, Mechanism, Outcome, Owner, Request, Shape, Suggestion, UpnpData,
};

/// In bytes: as much as PCP can carry upstream (RFC 7220 §3). A longer description is cut.
const MAX_DESCRIPTION: usize = 1016;

/// AddPortMapping.
pub fn add(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let new = NewEntry::read(arguments, arguments.port(EXTERNAL_PORT)?)?;
    let wildcard = new.key.port == Port::ALL;
    if wildcard && !context.table.view().offers_every_port(new.key.protocol, context.peer.into()) {
        return Err(Fault::WildcardExternalPort);
    }
    if let Some(lookups) = new.check()? {
        return Ok(lookups);
    }
    let mut request = new.request(context)?;
    request.suggestion = Suggestion::exactly(new.key.port);
    if wildcard {
        // §5.4.17: each port goes to the same port, and InternalPort is ignored.
        request.internal.port = Port::ALL;
        request.owner = Owner::Upnp(UpnpData { ignored_port: Some(new.internal_port), ..new.names() });
    }
    Ok(Effect::Submit(Command::Open(request), added))
}

/// AddAnyPortMapping. Its callers mean "choose one" by external port 0, or by none, and not "all".
pub fn add_any(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let port = arguments.optional(EXTERNAL_PORT, Arguments::port)?;
    let new = NewEntry::read(arguments, port.unwrap_or(Port::ALL))?;
    if let Some(lookups) = new.check()? {
        return Ok(lookups);
    }
    let mut request = new.request(context)?;
    if new.key.port != Port::ALL {
        if !context.may_name(new.key.port) {
            return Err(Fault::NotAuthorized(Attempt::Add));
        }
        // §5.6.17: the client's own mapping on that port is overwritten, even to another internal port.
        // Another mechanism's lease on it rules that out.
        let gives_way = |held: Entry| held.mapping.joint.is_none() || request.can_join(held.mapping);
        let held = context.find(new.key).ok().filter(|&held| may_change(held) && gives_way(held));
        let exact = held.is_some_and(|held| held.mapping.internal.host == request.internal.host);
        request.suggestion = Suggestion { address: None, port: Some(new.key.port), exact };
    }
    Ok(Effect::Submit(Command::Open(request), reserved))
}

/// DeletePortMapping.
pub fn delete(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let entry = context.find(arguments.key()?)?;
    if !may_change(entry) {
        return Err(Fault::NotAuthorized(Attempt::Reach));
    }
    Ok(Effect::Submit(Command::EndLeases(Mechanism::Upnp, vec![entry.mapping.id]), deleted))
}

/// DeletePortMappingRange.
pub fn delete_range(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let entries = context.find_range(&arguments.range()?, may_change)?;
    let ids = entries.iter().map(|entry| entry.mapping.id).collect();
    Ok(Effect::Submit(Command::EndLeases(Mechanism::Upnp, ids), deleted))
}

/// The arguments of an add. They are checked first, and the control point's rights after them.
struct NewEntry<'a> {
    key: Key<'a>,
    internal_port: Port,
    client: HostArgument<'a>,
    enabled: bool,
    description: &'a str,
    lease: Option<Duration>,
    resolved: &'a Resolved,
}

impl<'a> NewEntry<'a> {
    fn read(arguments: &'a Arguments, port: Port) -> Result<Self, Fault> {
        let seconds = arguments.optional(LEASE_DURATION, Arguments::lease)?.unwrap_or(0);
        let description = arguments.text(DESCRIPTION).unwrap_or_default();
        Ok(Self {
            internal_port: arguments.port(INTERNAL_PORT)?,
            client: arguments.host(INTERNAL_CLIENT)?,
            enabled: arguments.optional(ENABLED, Arguments::boolean)?.unwrap_or(true),
            description: &description[..description.floor_char_boundary(MAX_DESCRIPTION)],
            key: arguments.key_on(port)?,
            lease: lease(seconds, arguments.version),
            resolved: &arguments.resolved,
        })
    }

    /// Returns the lookups that the request still needs, if it is worth them.
    fn check(&self) -> Result<Option<Effect>, Fault> {
        if self.internal_port == Port::ALL {
            return Err(Fault::WildcardInternalPort);
        }
        let names = self.resolved.missing([self.client, self.key.remote_host]);
        Ok((!names.is_empty()).then_some(Effect::Resolve(names)))
    }

    fn names(&self) -> UpnpData {
        UpnpData {
            client_name: self.client.name().map(str::to_owned),
            remote_host_name: self.key.remote_host.name().map(str::to_owned),
            ignored_port: None,
        }
    }

    /// A request that suggests no port yet.
    fn request(&self, context: &Context) -> Result<Request, Fault> {
        let Key { remote_host, port, protocol } = self.key;
        // Over IPv6, nothing shows which IPv4 address is the control point's.
        let IpAddr::V4(peer) = context.peer else { return Err(Fault::NotAuthorized(Attempt::Add)) };
        // §5.6.16.6 has 715 for an empty InternalClient, but games send one and mean themselves.
        let client = self.resolved.address(self.client, Some(peer))?.unwrap_or(peer);
        // A renewal keeps its peer for as long as the name has that address among others.
        let admitted = Entry::at(context.table, context.peer, protocol, port).and_then(Entry::remote_address);
        let remote = self.resolved.address(remote_host, admitted)?;
        if !own_hosts(context.peer).contains(&client.into()) {
            return Err(Fault::NotAuthorized(Attempt::Add));
        }
        if !self.enabled && context.table.view().is_relaying() {
            return Err(Fault::DisabledWhileRelaying);
        }
        let filter = remote.map(|host| Filter { prefix: IpAddr::V4(host).into(), port: None });
        Ok(Request {
            protocol,
            internal: Internal { host: client.into(), port: self.internal_port },
            kind: Kind::Nat,
            suggestion: Suggestion::default(),
            shape: Shape::Single,
            owner: Owner::Upnp(self.names()),
            description: Some(self.description.to_owned()),
            filters: Filters::Replace(filter.into_iter().collect()),
            enabled: self.enabled,
            lease: self.lease,
        })
    }
}

/// §5.4.15: 0 lasts until deleted in version 1. Version 2 has no lease beyond a week, and gives a week for any longer one.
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
        Done::Opened { mapping, .. } => Ok(vec![mapping.public().port().to_string()]),
        Done::Closed { .. } => Err(Fault::Failed("closed_meanwhile")),
    }
}

fn deleted(outcome: Outcome) -> Result<Values, Fault> {
    outcome.map(|_| Values::new()).map_err(|refusal| Fault::Refused(Attempt::Reach, refusal))
}
