//! The daemon on a box with a full routing table, whose routes keep changing.

use std::fs;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use gateway::lab::{Lab, Miniupnpd, Namespace, Pinned, REMOTE, Topology};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;

use self::Kind::{Peer, Portgate, TwoAddresses};
use crate::contender::Contender;
use crate::frames::{Direction, Protocol};
use crate::report::Bound::AtMost;
use crate::report::{Findings, Table};
use crate::rig::Rig;
use crate::statistics::Spread;
use crate::testbed::Plan;
use crate::{machine, shape, site};

/// The routes lead to single addresses from here on, which the lab does not use.
const FIRST: Ipv4Addr = Ipv4Addr::new(10, 128, 0, 0);
const SECOND: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Portgate,
    /// portgate then looks through the table for routes that give the second address.
    TwoAddresses,
    Peer,
}

struct Runner {
    name: String,
    /// The number of the next route.
    next: usize,
    pid: u32,
    _peer: Option<Miniupnpd>,
    lab: Lab,
}

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (routes, burst, changes) = (rig.size(1_000_000, 5000), rig.size(100_000, 1000), rig.size(30, 2));
    let mut runners = Vec::new();
    for (kind, routes) in [(Portgate, routes), (Portgate, 0), (TwoAddresses, routes), (Peer, routes)] {
        runners.push(Runner::start(rig, kind, routes)?);
    }
    let starts = times(&runners)?;
    let start_peaks = runners.iter().map(Runner::take_peak_mebibytes).collect::<Result<Vec<_>>>()?;

    // The daemons are nearly idle, so all are measured in the same seconds.
    rig.doing("changing a route each second");
    let began = Instant::now();
    for change in 1..=changes as u32 {
        runners.iter_mut().try_for_each(|it| it.add(1))?;
        std::thread::sleep((SECOND * change).saturating_sub(began.elapsed()));
    }
    let (steady, seconds) = (times(&runners)?, began.elapsed().as_secs_f64());
    let shares = Vec::from_iter(steady.iter().zip(&starts).map(|(now, then)| (now - then) / seconds * 100.0));

    rig.doing("adding a burst of routes");
    let mut bursts = Vec::new();
    for runner in &mut runners {
        let before = runner.time()?;
        runner.add(burst)?;
        std::thread::sleep(SECOND);
        bursts.push((runner.time()? - before) * 1e3);
    }
    let peaks = runners.iter().map(Runner::take_peak_mebibytes).collect::<Result<Vec<_>>>()?;

    let names = Vec::from_iter(runners.into_iter().map(|it| it.name));
    let packets = packet_costs(rig, routes)?;

    let mut findings = Findings::new(format!(
        "Each daemon starts with its table in place. A route is then added each second for {changes} s, and after that \
         {burst} at once. Time is the daemon's own, in user space and in the kernel. Memory is the most that was \
         resident from then on, and apart from that during the start, which loads the programs. A change of routes has \
         the fast path look each flow's next hop up again: the second table has the gross cost of a packet in XDP, \
         among {} flows.",
        rig.burst()
    ));
    findings.goal(format!("% of a core with {routes} routes, at a change a second"), shares[0], AtMost(2.0));
    findings.goal(
        format!("MiB resident with {routes} routes, at most, once started"),
        peaks[0],
        AtMost(30.0),
    );
    findings.goal("Resident with those routes, over that with none", peaks[0] / peaks[1], AtMost(1.1));
    findings.tables.push(
        Table::new("routes", "A full routing table", names)
            .column("core_percent", "% of a core", shares)
            .plotted()
            .column("peak_mebibytes", "MiB", peaks)
            .column("start_ms", "ms to start", starts.iter().map(|seconds| seconds * 1e3))
            .column("start_mebibytes", "MiB to start", start_peaks)
            .column("burst_ms", "ms for the burst", bursts),
    );
    findings.tables.push(
        Table::new("packets", "A flow's packet", ["with no change of routes", "the first after a change"])
            .column("gross_ns", "Gross ns", packets),
    );
    Ok(findings)
}

/// Each turn sends one packet of each flow.
fn packet_costs(rig: &Rig, routes: usize) -> Result<[Spread; 2]> {
    let mut testbed = Plan::site(Contender::Xdp).start(rig, |lab| add_routes(lab.host("home"), 0..routes))?;
    testbed.establish(site::flows(Protocol::Udp, rig.burst(), rig.burst()))?;
    let _pinned = Pinned::to(machine::quiet_core()?)?;
    testbed.tester.lane(Direction::Outbound).warm_up()?;
    let mark = testbed.mark(Direction::Outbound, testbed.plan.hook())?;
    let mut turns = [Vec::new(), Vec::new()];
    for number in routes..routes + rig.rounds {
        add_routes(testbed.lab.host("home"), number..number + 1)?;
        for samples in turns.iter_mut().rev() {
            // The daemon hears of the change meanwhile.
            std::thread::sleep(SECOND / 20);
            samples.push(testbed.tester.lane(Direction::Outbound).round(rig.burst())?);
        }
    }
    testbed.verify(&mark, (2 * rig.rounds * rig.burst()) as u64)?;
    Ok(turns.map(Spread::of))
}

fn times(runners: &[Runner]) -> Result<Vec<f64>> {
    runners.iter().map(Runner::time).collect()
}

fn add_routes(host: &Namespace, numbers: std::ops::Range<usize>) -> Result<()> {
    let line =
        |number| format!("route add {} via {REMOTE}\n", Ipv4Addr::from_bits(FIRST.to_bits() + number as u32));
    shape::batch(host, "ip", &String::from_iter(numbers.map(line)))
}

impl Runner {
    fn start(rig: &Rig, kind: Kind, routes: usize) -> Result<Self> {
        let name = match kind {
            Portgate => format!("portgate, {routes} routes"),
            TwoAddresses => format!("portgate, {routes} routes, two WAN addresses"),
            Peer => format!("miniupnpd, {routes} routes"),
        };
        rig.doing(format!("setting up {name}"));
        let topology = if kind == Peer { Topology::home().router("home") } else { Topology::home() };
        let lab = topology.build(&rig.portgate)?;
        if kind == TwoAddresses {
            lab.host("home").add_address("wan", "203.0.113.2/24")?;
        }
        add_routes(lab.host("home"), 0..routes)?;
        let peer =
            (kind == Peer).then(|| Miniupnpd::start(lab.host("home"), "wan", "lan", "")).transpose()?;
        let pid = match &peer {
            Some(peer) => peer.pid(),
            None => {
                lab.gateway("home").start()?;
                lab.gateway("home").pid().context("the daemon is not running")?
            }
        };
        Ok(Self { name, next: routes, pid, _peer: peer, lab })
    }

    fn add(&mut self, count: usize) -> Result<()> {
        self.next += count;
        add_routes(self.lab.host("home"), self.next - count..self.next)
    }

    /// The seconds of processor time that all its threads have had, those that have ended too.
    fn time(&self) -> Result<f64> {
        let clock = clock_getcpuclockid(Pid::from_raw(self.pid.cast_signed()))?;
        Ok(Duration::from(clock.now()?).as_secs_f64())
    }

    /// The most that has been resident since the last call.
    fn take_peak_mebibytes(&self) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid))?;
        fs::write(format!("/proc/{}/clear_refs", self.pid), "5")?;
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
        Ok(peak.with_context(|| format!("{} has ended", self.name))?.parse::<f64>()? / 1024.0)
    }
}
