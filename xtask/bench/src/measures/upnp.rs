//! How long UPnP takes to add a mapping, and to list a table.

use anyhow::{Context, Result};

use crate::pcp_client::ports;
use crate::report::Bound::AtLeast;
use crate::report::{Cell, Findings, Table};
use crate::rig::Rig;
use crate::server::{self, Server};
use crate::statistics::Spread;
use crate::upnp_client::UpnpClient;

/// The rounds in which the table is filled.
const STEPS: usize = 20;
/// miniupnpd takes minutes to list the table, so only one in so many of its entries is read.
const STRIDE: usize = 100;

struct Runner {
    client: UpnpClient,
    server: Server,
    held: usize,
    stride: usize,
}

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (count, listings) = (rig.size(1000, 100), rig.fewer_rounds(10));
    let mut runners =
        [Runner::new(Server::portgate(rig)?, 1)?, Runner::new(Server::miniupnpd(rig)?, STRIDE)?];
    let failed = |runner: &Runner| format!("{} failed", runner.server.name);
    let adds = rig.interleave(&mut runners, STEPS, |it| it.add(count / STEPS).with_context(|| failed(it)))?;
    let lists = rig.interleave(&mut runners, listings, |it| {
        Ok(it.client.list(count, it.stride).with_context(|| failed(it))?.as_secs_f64()
            * 1e3
            * it.stride as f64)
    })?;
    let mut findings = Findings::new(format!(
        "One request at a time, each on a new connection, the client's share included. {STEPS} rounds of \
         AddPortMapping fill an empty table, which portgate commits to disk. GetGenericPortMappingEntry then \
         reads every entry of portgate's, and one in {STRIDE} of miniupnpd's, whose time is scaled up; \
         rounds: {listings}."
    ));
    for (id, title, unit, samples) in [
        ("add", format!("Adding, up to {count} mappings"), "Milliseconds a mapping", adds),
        ("list", format!("Listing {count} mappings"), "Milliseconds in all", lists),
    ] {
        let costs = Spread::each(&samples);
        let times: Vec<_> = costs.iter().map(|cost| cost.times_cheaper_than(costs[1])).collect();
        findings.goal(format!("{title}: times miniupnpd"), times[0], AtLeast(10.0));
        findings.tables.push(
            Table::new(id, &title, runners.iter().map(|it| it.server.name))
                .column("milliseconds", unit, costs)
                .column("times_peer", "Times miniupnpd", times.into_iter().map(Cell::Ratio)),
        );
    }
    Ok(findings)
}

impl Runner {
    fn new(server: Server, stride: usize) -> Result<Self> {
        Ok(Self { client: UpnpClient::new(&server.lab)?, server, held: 0, stride })
    }

    /// Returns the milliseconds for each.
    fn add(&mut self, count: usize) -> Result<f64> {
        let ports = ports(self.held..self.held + count);
        let elapsed = self.client.add(ports.clone())?;
        server::check_forwards(&self.server.lab, ports.last().context("no port is left")?)?;
        self.held += count;
        Ok(elapsed.as_secs_f64() * 1e3 / count as f64)
    }
}
