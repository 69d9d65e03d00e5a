//! Deletes what the gateway has on the routers beyond interfaces that are no longer uplinks.

use std::time::Instant;

use crate::daemon::core::table::TableHandle;
use crate::host::Network;
use crate::net::UplinkId;
use crate::pcp::client::Ignored;
use crate::uplink::Uplink;
use crate::upstream::{Arrival, Departure, FormerRouter, RouterRecord, Transmit};

/// An interface that is no longer an uplink, with the place that it had.
pub struct FormerUplink {
    pub id: UplinkId,
    pub interface: String,
    pub link: u32,
}

/// The work that remains on the routers of removed uplinks.
#[derive(Default)]
pub struct Removed {
    /// The former routers that an earlier run has stored. Each waits here until its interface is an uplink or has its old address.
    recalled: Vec<(RouterRecord, FormerRouter)>,
    departures: Vec<(FormerUplink, Departure)>,
}

impl Removed {
    pub fn recall(&mut self, record: RouterRecord, router: FormerRouter) {
        self.recalled.push((record, router));
    }

    /// Takes out the former routers of an interface that is an uplink, since that uplink's relay sees to them.
    pub fn take_routers(&mut self, interface: &str) -> impl Iterator<Item = FormerRouter> {
        self.recalled.extract_if(.., move |(it, _)| it.interface == interface).map(|(_, router)| router)
    }

    pub fn add(&mut self, uplink: FormerUplink, departure: Departure) {
        self.departures.push((uplink, departure));
    }

    pub fn is_departing(&self) -> bool {
        !self.departures.is_empty()
    }

    pub fn records(&self) -> impl Iterator<Item = RouterRecord> {
        let departing = self.departures.iter().filter_map(|(was, it)| it.record(&was.interface, was.id));
        self.recalled.iter().map(|(record, _)| record.clone()).chain(departing)
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.departures.iter().map(|(_, it)| it.poll_timeout()).min()
    }

    /// Returns what to send, each with the index of its interface.
    pub fn drive(
        &mut self,
        table: &TableHandle,
        network: &Network,
        uplinks: &[Uplink],
    ) -> Vec<(u32, Transmit)> {
        let (now, mut transmits) = (Instant::now(), Vec::new());
        for (record, router) in std::mem::take(&mut self.recalled) {
            match network
                .link(&record.interface)
                .filter(|link| link.addresses.iter().any(|it| it.addr() == record.own))
            {
                Some(link) => self.add(
                    FormerUplink { id: record.uplink(), interface: record.interface, link: link.index },
                    router.depart(&[], rand::random(), now),
                ),
                None => self.recall(record, router),
            }
        }
        // The relay of an interface that is an uplink again asks for the same mappings.
        self.departures.retain(|(was, _)| uplinks.iter().all(|it| it.index() != Some(was.link)));
        for (was, departure) in &mut self.departures {
            let own = table.read(|table| departure.drive(table.view(), now));
            transmits.extend(own.into_iter().map(|it| (was.link, it)));
        }
        self.departures.retain(|(_, it)| !it.is_over(now));
        transmits
    }

    /// Returns `None` if no departure is under way on this link.
    pub fn receive(
        &mut self,
        table: &TableHandle,
        link: u32,
        arrival: Arrival,
    ) -> Option<Result<(), Ignored>> {
        let on_link = self.departures.iter_mut().filter(|(was, _)| was.link == link);
        let results =
            on_link.map(|(_, it)| table.read(|table| it.receive(arrival, table.view(), Instant::now())));
        results.reduce(Result::or)
    }
}
