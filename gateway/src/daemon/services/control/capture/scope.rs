//! Which packets a capture's filters take: those of the sessions that `portgate sessions` would list.

use std::collections::HashMap;

use gateway_common::capture::Tap;
use gateway_common::session::Direction;

use crate::admin::{CaptureTerms, Selection, SessionRow};
use crate::daemon::core::datapath::DatapathHandle;
use crate::daemon::core::table::TableReader;
use crate::datapath::Wanted;
use crate::net::Protocol;
use crate::table::Table;
use crate::wire::packet::{Headers, Packet};

/// What the programs must copy for these captures.
pub fn wanted<'a>(all: impl Iterator<Item = &'a CaptureTerms>, table: &Table) -> Wanted {
    fn join<T>(union: &mut Option<Vec<T>>, is_any: bool, items: impl Iterator<Item = T>) {
        union.take_if(|_| is_any);
        if let Some(union) = union {
            union.extend(items);
        }
    }

    let mut wanted =
        Wanted { hosts: Some(Vec::new()), ports: Some(Vec::new()), protocols: Some(Vec::new()), snap_len: 0 };
    for CaptureTerms { selection, snap_len, .. } in all {
        let Selection { hosts, ports, protocols, .. } = selection;
        // The programs know nothing of public endpoints, so a mapping that has one is named by its external one.
        let relayed = Vec::from_iter(
            table.iter().filter(|it| it.public() != it.external() && selection.has_mapping(it)),
        );
        let addresses = relayed.iter().filter(|it| selection.has_host([it.public().ip()].into_iter(), None));
        let addresses = addresses.map(|it| it.external().ip().into());
        let spans = relayed.iter().map(|it| {
            let first = it.external().port();
            first..=first.saturating_add(it.extent.width().get() - 1)
        });
        let numbers = (0..=u8::MAX).map(Protocol).filter(|it| selection.has_protocol(&it.name()));
        join(&mut wanted.hosts, hosts.is_empty(), hosts.iter().copied().chain(addresses));
        join(&mut wanted.ports, ports.is_empty(), ports.iter().cloned().chain(spans));
        join(&mut wanted.protocols, protocols.is_empty(), numbers);
        wanted.snap_len = wanted.snap_len.max(*snap_len);
    }
    wanted
}

/// Finds the sessions of packets. It remembers them, and so must last only for a moment.
pub struct Flows<'a> {
    pub table: &'a TableReader,
    pub datapath: &'a DatapathHandle,
    pub rows: HashMap<(Headers, bool, bool), SessionRow>,
}

impl Flows<'_> {
    /// An ICMP error goes with the flow that it is about.
    pub fn is_selected(&mut self, packet: &Packet, tap: Tap, selection: &Selection) -> bool {
        let (direction, is_on_wan) = (tap.direction(), tap.is_on_wan());
        self.has(&packet.headers, direction, is_on_wan, selection)
            || packet.quoted.is_some_and(|it| self.has(&it, direction.reversed(), is_on_wan, selection))
    }

    fn has(
        &mut self,
        headers: &Headers,
        direction: Direction,
        is_on_wan: bool,
        selection: &Selection,
    ) -> bool {
        let row =
            self.rows.entry((*headers, direction == Direction::OUTBOUND, is_on_wan)).or_insert_with(|| {
                let session =
                    self.datapath.with(|datapath| datapath.session_of(headers, direction, is_on_wan));
                self.table.read(|table| SessionRow::new(&session, table))
            });
        // A session names neither the AFTR nor the IPv6 form of a NAT64 peer, and a packet does.
        let outer =
            headers.tunnel.into_iter().flat_map(|(source, destination)| [source.into(), destination.into()]);
        selection
            .has_session_or(row, [headers.source.ip(), headers.destination.ip()].into_iter().chain(outer))
    }
}
