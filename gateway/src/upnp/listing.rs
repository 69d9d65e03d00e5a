//! The actions that read mappings (§5.6.14, §5.6.15 and §5.6.21).

use std::collections::HashMap;
use std::net::IpAddr;

use super::access::{entries_of, own_hosts};
use super::arguments::Arguments;
use super::control::{Context, Effect, Values};
use super::entry::Entry;
use super::fault::{Attempt, Fault};
use super::services::ip_connection::{INDEX, NUMBER_OF_PORTS};
use crate::net::{Host, Port, Protocol};
use crate::table::{Command, MappingId, Outcome, Refusal, Table};
use crate::wire::soap::{XML_DECLARATION, element};

/// The children of a PortMappingEntry (§5.4.24), in the order of [`Entry::fields`].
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

/// Each host's array, kept until its entries come, go or move, so that a walk sorts it once.
///
/// Only hosts that have mappings get one, and stale ones go whenever one is made.
#[derive(Debug, Default)]
pub struct Listings {
    arrays: HashMap<Host, Array>,
    #[cfg(test)]
    pub(super) sorted: usize,
}

#[derive(Debug)]
struct Array {
    layout: u64,
    entries: Vec<(MappingId, Protocol, Port)>,
}

impl Listings {
    fn array(&mut self, table: &Table, host: Host) -> &[(MappingId, Protocol, Port)] {
        let Some(layout) = table.view().layout_of(host) else { return &[] };
        if self.arrays.get(&host).is_none_or(|array| array.layout != layout) {
            self.arrays.retain(|&host, array| table.view().layout_of(host) == Some(array.layout));
        }
        let array = self.arrays.entry(host).or_insert_with(|| {
            let mut entries: Vec<_> =
                entries_of(table, host).map(|entry| (entry.mapping.id, entry.protocol, entry.port)).collect();
            // Oldest first, so that a new mapping moves no other.
            entries.sort_unstable();
            #[cfg(test)]
            {
                self.sorted += entries.len();
            }
            Array { layout, entries }
        });
        &array.entries
    }

    fn entry<'a>(&mut self, table: &'a Table, peer: IpAddr, mut index: usize) -> Option<Entry<'a>> {
        for host in own_hosts(peer) {
            let array = self.array(table, host);
            if let Some(&(id, protocol, port)) = array.get(index) {
                return Some(Entry { mapping: table.get(id)?, protocol, port });
            }
            index -= array.len();
        }
        None
    }
}

/// GetGenericPortMappingEntry.
pub fn generic_entry(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let index = arguments.number::<u16>(INDEX)?;
    let entry = context.listings.entry(context.table, context.peer, index.into()).ok_or(Fault::EndOfList)?;
    Ok(Effect::answer(entry.fields(arguments.version, context.now)))
}

/// GetSpecificPortMappingEntry.
pub fn specific_entry(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let key = arguments.key()?;
    let (protocol, host, port) = (key.protocol, context.peer.into(), key.port);
    let entry = match context.find(key) {
        Err(Fault::NoSuchEntry) if context.peer.is_ipv4() && context.table.view().can_probe(host, port) => {
            return Ok(Effect::Submit(Command::Probe { protocol, host, port }, probed));
        }
        found => found?,
    };
    let [_remote_host, _port, _protocol, rest @ ..] = entry.fields(arguments.version, context.now);
    Ok(Effect::answer(rest))
}

/// RFC 6970 §5.7: free or taken, the port has no entry here.
fn probed(outcome: Outcome) -> Result<Values, Fault> {
    Err(match outcome {
        Ok(_) | Err(Refusal::PortTaken) => Fault::NoSuchEntry,
        Err(refusal @ (Refusal::Upstream { .. } | Refusal::UpstreamSilent)) => {
            Fault::Refused(Attempt::Reach, refusal)
        }
        Err(_) => Fault::NotProbed,
    })
}

/// GetListOfPortMappings.
pub fn list(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let limit = match arguments.optional(NUMBER_OF_PORTS, Arguments::number)? {
        None | Some(0) => u16::MAX,
        Some(limit) => limit,
    };
    let mut xml = format!(
        "{XML_DECLARATION}<p:PortMappingList xmlns:p=\"urn:schemas-upnp-org:gw:WANIPConnection\" \
         xmlns:xsi=\"http://www.w3.org/2001/XMLSchema-instance\" \
         xsi:schemaLocation=\"urn:schemas-upnp-org:gw:WANIPConnection \
         http://www.upnp.org/schemas/gw/WANIPConnection-v2.xsd\">"
    );
    for entry in context.find_range(&arguments.open_range()?, |_| true)?.into_iter().take(limit.into()) {
        let values = entry.fields(arguments.version, context.now);
        xml.push_str("<p:PortMappingEntry>");
        xml.extend(ENTRY_ELEMENTS.iter().zip(&values).map(|(name, value)| element(name, value)));
        xml.push_str("</p:PortMappingEntry>");
    }
    Ok(Effect::answer([xml + "</p:PortMappingList>"]))
}
