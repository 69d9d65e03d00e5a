//! The round trip of a small datagram through an idle gateway.

use std::net::UdpSocket;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use gateway::lab::{CLIENT, Links, Pinned, REMOTE};

use crate::contender::Contender::{self, Nftables, Routing, Tc, Xdp};
use crate::machine;
use crate::options::Kind;
use crate::report::{Findings, Table, counted};
use crate::rig::Rig;
use crate::socket_lab::SocketLab;
use crate::statistics::{Spread, quantile};
use crate::testbed;

struct Path {
    contender: Contender,
    client: UdpSocket,
    server: UdpSocket,
    lab: SocketLab,
}

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (trips, rounds) = (rig.size(1000, 200), rig.rounds);
    let contenders = [&[Routing, Xdp, Tc][..], &rig.foreign(Kind::Nat44), &[Nftables]].concat();
    let mut paths: Vec<_> = contenders.iter().map(|&it| Path::open(rig, it)).collect::<Result<_>>()?;
    let _pinned = Pinned::to(machine::quiet_core()?)?;
    let samples = rig.interleave(&mut paths, rounds, |path| {
        let times = (0..trips).map(|_| path.trip()).collect::<Result<Vec<_>>>();
        let mut times = times.with_context(|| path.contender.failed())?;
        times.sort_by(f64::total_cmp);
        Ok(times)
    })?;
    paths.iter().try_for_each(|path| path.verify((2 * trips * rounds) as u64))?;
    let mut findings = Findings::new(format!(
        "Round trips of one UDP flow between two sockets, one packet at a time, with no batching. One thread \
         plays both ends, so no wake-up is timed. {rounds} of {trips}. Net is above routing.",
        rounds = counted(rounds, "round")
    ));
    for (id, title, share) in
        [("median", "Round trip, median", 0.5), ("p99", "Round trip, 99th percentile", 0.99)]
    {
        let of = |rounds: &Vec<Vec<f64>>| rounds.iter().map(|times| quantile(times, share)).collect();
        let gross: Vec<Vec<f64>> = samples.iter().map(of).collect();
        findings.tables.push(
            Table::new(id, title, &contenders).column("gross_us", "Gross µs", Spread::each(&gross)).column(
                "net_us",
                "Net µs",
                gross.iter().map(|own| Spread::above(own, &gross[0])),
            ),
        );
    }
    Ok(findings)
}

impl Path {
    fn open(rig: &Rig, contender: Contender) -> Result<Self> {
        let lab = SocketLab::start(rig, contender, Kind::Nat44, Links::Xdp)?;
        let (client, server) = (lab.host("client").udp((CLIENT, 0))?, lab.host("remote").udp((REMOTE, 7))?);
        client.connect((REMOTE, 7))?;
        Ok(Self { contender, client, server, lab })
    }

    /// In microseconds.
    fn trip(&self) -> Result<f64> {
        let (sent, mut buffer, start) = (*b"portgate benchmark", [0; 18], Instant::now());
        self.client.send(&sent)?;
        let (len, source) = self.server.recv_from(&mut buffer).context("the request was lost")?;
        self.server.send_to(&buffer[..len], source)?;
        self.client.recv(&mut buffer).context("the answer was lost")?;
        let elapsed = start.elapsed();
        self.contender.check_source(source)?;
        ensure!(buffer == sent, "the answer differs");
        Ok(elapsed.as_secs_f64() * 1e6)
    }

    fn verify(&self, sent: u64) -> Result<()> {
        let Some(hook) = self.contender.hook() else { return Ok(()) };
        let count = testbed::translated(&self.lab, hook)?[0];
        ensure!(testbed::is_enough(count, sent), "only {count} of {sent} packets were translated in {hook}");
        Ok(())
    }
}
