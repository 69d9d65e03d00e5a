//! The actions that read mappings (§5.6.14, §5.6.15 and §5.6.21).

use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::time::Instant;

use super::access::{public_port, remote_host};
use super::arguments::Arguments;
use super::control::{Context, Effect};
use super::fault::Fault;
use super::services::ip_connection::{INDEX, MAX_LEASE, NUMBER_OF_PORTS};
use super::version::Version;
use crate::table::{Mapping, MappingId};
use crate::wire::soap::{XML_DECLARATION, element};

/// The children of a PortMappingEntry (§5.4.24), in the order of [`fields`].
const ENTRY_ELEMENTS: [&str; 8] = [
    "p:NewRemoteHost",
    "p:NewExternalPort",
    "p:NewProtocol",
    "p:NewInternalPort",
    "p:NewInternalClient",
    "p:NewEnabled",
    "p:NewDescription",
    "p:NewLeaseTime",
];

/// The array that each control point sees, kept until the table changes so that walking it is linear.
///
/// It holds no empty array, and so never more ids than the table has mappings.
#[derive(Debug, Default)]
pub struct Listings {
    generation: u64,
    arrays: HashMap<Ipv4Addr, Vec<MappingId>>,
}

fn id_at(index: usize, context: &mut Context) -> Option<MappingId> {
    let generation = context.table.generation();
    if context.listings.generation != generation {
        *context.listings = Listings { generation, arrays: HashMap::new() };
    }
    if let Some(array) = context.listings.arrays.get(&context.peer) {
        return array.get(index).copied();
    }
    let mut array: Vec<_> = context.visible().map(|mapping| mapping.id).collect();
    // Oldest first, so that a new mapping moves no other.
    array.sort_unstable();
    let id = array.get(index).copied();
    if !array.is_empty() {
        context.listings.arrays.insert(context.peer, array);
    }
    id
}

/// GetGenericPortMappingEntry.
pub fn generic_entry(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let index = arguments.number::<u16>(INDEX)?;
    let mapping =
        id_at(index.into(), context).and_then(|id| context.table.get(id)).ok_or(Fault::EndOfList)?;
    Ok(Effect::answer(fields(mapping, arguments.version, context.now)))
}

/// GetSpecificPortMappingEntry.
pub fn specific_entry(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let mapping = context.find(arguments.key()?)?;
    let [_remote_host, _port, _protocol, rest @ ..] = fields(mapping, arguments.version, context.now);
    Ok(Effect::answer(rest))
}

/// GetListOfPortMappings.
pub fn list(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let limit = match arguments.number::<u16>(NUMBER_OF_PORTS)? {
        0 => u16::MAX,
        limit => limit,
    };
    let mut xml = format!(
        "{XML_DECLARATION}<p:PortMappingList xmlns:p=\"urn:schemas-upnp-org:gw:WANIPConnection\" \
         xmlns:xsi=\"http://www.w3.org/2001/XMLSchema-instance\" \
         xsi:schemaLocation=\"urn:schemas-upnp-org:gw:WANIPConnection \
         http://www.upnp.org/schemas/gw/WANIPConnection-v2.xsd\">"
    );
    for mapping in context.find_range(&arguments.range()?, |_| true)?.into_iter().take(limit.into()) {
        let values = fields(mapping, arguments.version, context.now);
        xml.push_str("<p:PortMappingEntry>");
        xml.extend(ENTRY_ELEMENTS.iter().zip(&values).map(|(name, value)| element(name, value)));
        xml.push_str("</p:PortMappingEntry>");
    }
    Ok(Effect::answer([xml + "</p:PortMappingList>"]))
}

fn fields(mapping: &Mapping, version: Version, now: Instant) -> [String; 8] {
    let longest = if version == Version::V1 { u32::MAX } else { MAX_LEASE };
    // Rounded up, since 0 would say that the mapping never ends.
    let lease =
        mapping.remaining(now).map_or(0, |left| left.as_millis().div_ceil(1000).clamp(1, longest.into()));
    [
        remote_host(mapping).map(|host| host.to_string()).unwrap_or_default(),
        public_port(mapping).to_string(),
        mapping.protocol.to_string().to_ascii_uppercase(),
        mapping.internal.port.to_string(),
        mapping.internal.host.address.to_string(),
        u8::from(mapping.enabled).to_string(),
        mapping.description.clone(),
        lease.to_string(),
    ]
}
