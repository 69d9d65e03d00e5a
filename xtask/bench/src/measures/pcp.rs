//! How fast PCP mappings are made, and made durable.

use std::time::Instant;

use anyhow::{Context, Result};

use crate::pcp_client::{IN_FLIGHT, PcpClient, Request, ports};
use crate::pcp_message::UDP;
use crate::report::Bound::AtLeast;
use crate::report::{Findings, Table};
use crate::rig::Rig;
use crate::server::{self, Server};
use crate::statistics::Spread;

/// The rounds take their ports in turn from this many, above those of the table.
const SPARE_PORTS: usize = 16_384;

struct Runner {
    server: Server,
    client: PcpClient,
    /// The mappings in the table between rounds.
    held: usize,
    /// The mappings that a round makes, and then deletes.
    batch: usize,
    made: usize,
}

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (small, large, batch) = (rig.size(2000, 200), rig.size(20_000, 2000), rig.size(512, 64));
    let mut runners = [
        Runner::new(rig, Server::portgate(rig)?, small, batch)?,
        Runner::new(rig, Server::portgate(rig)?, large, batch)?,
        Runner::new(rig, Server::miniupnpd(rig)?, small, IN_FLIGHT)?,
    ];
    let rounds = rig.fewer_rounds(4);
    let turn = |runner: &mut Runner| runner.round().with_context(|| format!("{} failed", runner.server.name));
    let rates = Spread::each(&rig.interleave(&mut runners, rounds, turn)?);
    runners.iter().try_for_each(|runner| server::check_count(&runner.server.lab, runner.held))?;
    let mut findings = Findings::new(format!(
        "New mappings a second, {IN_FLIGHT} in flight; rounds: {rounds}. A round makes {batch} in portgate or \
         {IN_FLIGHT} in miniupnpd, and deletes them untimed. portgate commits each before it answers, to a disk \
         that syncs a page in {} µs. miniupnpd appends to its lease file.",
        server::sync_microseconds()?
    ));
    let times: Vec<_> = rates.iter().map(|rate| rate.median / rates[2].median).collect();
    findings.goal(format!("With {small} in the table: times miniupnpd"), times[0], AtLeast(200.0));
    findings.goal(
        format!("The rate with {large}, over that with {small}"),
        times[1] / times[0],
        AtLeast(0.7),
    );
    let names = runners.iter().map(|it| format!("{}, {} in the table", it.server.name, it.held));
    findings.tables.push(
        Table::new("map", "PCP MAP", names).column("per_second", "Mappings a second", rates).column(
            "times_peer",
            "Times miniupnpd",
            times,
        ),
    );
    Ok(findings)
}

impl Runner {
    fn new(rig: &Rig, server: Server, held: usize, batch: usize) -> Result<Self> {
        rig.doing(format!("making {held} mappings in {}", server.name));
        let client = PcpClient::new(&server.lab)?;
        client.map(UDP, ports(0..held)).with_context(|| format!("cannot fill {}", server.name))?;
        Ok(Self { server, client, held, batch, made: 0 })
    }

    fn round(&mut self) -> Result<f64> {
        let first = self.held + self.made % SPARE_PORTS;
        let (ports, start) = (ports(first..first + self.batch), Instant::now());
        self.client.map(UDP, ports.clone())?;
        let elapsed = start.elapsed();
        server::check_forwards(&self.server.lab, ports.clone().last().context("no port is left")?)?;
        self.client.ask(ports.map(|port| Request::Delete(UDP, port)))?;
        self.made += self.batch;
        Ok(self.batch as f64 / elapsed.as_secs_f64())
    }
}
