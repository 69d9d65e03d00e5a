//! Loads that make more flows than an address has ports: how many are served, and what each costs.

use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use gateway::lab::{CLIENT, PUBLIC, Pinned};

use crate::contender::Contender::{self, Nftables, Xdp};
use crate::frames::Direction::{self, Inbound, Outbound};
use crate::frames::{Flow, Protocol, Step};
use crate::machine;
use crate::report::Bound::AtLeast;
use crate::report::{Cell, Findings, Table};
use crate::rig::Rig;
use crate::site;
use crate::statistics::Spread;
use crate::testbed::{Plan, Testbed};

const CONTENDERS: [Contender; 2] = [Xdp, Nftables];
const HOSTS: usize = 50;
const SERVERS: usize = 5000;
/// So many flows are under way at one time.
const BURST: usize = 2000;
/// The ports from which Linux draws those of its sockets.
const EPHEMERAL: std::ops::RangeInclusive<u16> = 32_768..=60_999;
const MAPPED_PORT: u16 = 8080;

const QUERY: &[Step] = &[Step::Open, Step::Answer];
const CONNECTION: &[Step] =
    &[Step::Open, Step::Answer, Step::Acknowledge, Step::Close, Step::CloseToo, Step::AcknowledgeClose];

/// What one contender made of a load.
struct Outcome {
    served: usize,
    /// Nanoseconds for each flow, by burst.
    cost: Spread,
}

pub fn measure(rig: &Rig) -> Result<Findings> {
    let mut findings = Findings::new(format!(
        "Flows from {HOSTS} hosts to {SERVERS} servers, each from a new socket with a port in Linux's range, {BURST} \
         at a time, on one core. portgate has its default settings. A flow is served if all of its packets arrive. \
         Its cost is gross, and is that of all its packets. After a flood, its host opens {BURST} connections, \
         and as many visitors come to the flooded port."
    ));
    for (id, name, protocol, port, steps, count) in [
        ("queries", "one-shot UDP queries", Protocol::Udp, 53, QUERY, rig.size(300_000, 6000)),
        ("connections", "short TCP connections", Protocol::Tcp, 443, CONNECTION, rig.size(200_000, 4000)),
    ] {
        let flows =
            Vec::from_iter((0..count).map(|number| from_host(protocol, number % HOSTS, number, port)));
        let outcomes = compare(rig, &mut start(rig)?, &flows, Outbound, steps)?;
        report(&mut findings, id, &format!("{count} {name}"), count, &outcomes);
    }
    for (id, name, protocol) in [("syns", "SYNs", Protocol::Tcp), ("datagrams", "datagrams", Protocol::Udp)] {
        let (count, mut testbeds) = (rig.size(150_000, 4000), start(rig)?);
        let flood = Vec::from_iter((0..count).map(|number| visitor(protocol, number)));
        let outcomes = compare(rig, &mut testbeds, &flood, Inbound, &[Step::Open])?;
        findings.tables.push(table(
            id,
            &format!("A flood of {count} {name} to a mapped port"),
            count,
            &outcomes,
        ));
        let own = Vec::from_iter((0..BURST).map(|number| from_host(Protocol::Tcp, 0, number * HOSTS, 443)));
        let visitors = Vec::from_iter((count..count + BURST).map(|number| visitor(protocol, number)));
        let served = play(&mut testbeds[0], &own, Outbound, CONNECTION)?.0
            + play(&mut testbeds[0], &visitors, Inbound, QUERY)?.0;
        let figure = format!("After {count} {name}: % of the host's flows and visitors served");
        findings.goal(figure, 100.0 * served as f64 / (2 * BURST) as f64, AtLeast(100.0));
    }
    Ok(findings)
}

/// The flow with this number among all. No host uses a port twice.
fn from_host(protocol: Protocol, host: usize, number: usize, remote_port: u16) -> Flow {
    /// A prime that does not divide the number of ephemeral ports.
    const STRIDE: usize = 7919;
    let port =
        *EPHEMERAL.start() + ((site::scatter(host) + number / HOSTS * STRIDE) % EPHEMERAL.len()) as u16;
    Flow {
        protocol,
        near: SocketAddrV4::new(site::host(host), port),
        remote: SocketAddrV4::new(site::server(site::scatter(number) % SERVERS), remote_port),
    }
}

fn visitor(protocol: Protocol, number: usize) -> Flow {
    let remote =
        SocketAddrV4::new(site::server(number % SERVERS), EPHEMERAL.start() + (number / SERVERS) as u16);
    Flow { protocol, near: SocketAddrV4::new(PUBLIC, MAPPED_PORT), remote }
}

/// Each gateway forwards one port to the client, for TCP and UDP.
fn start(rig: &Rig) -> Result<Vec<Testbed>> {
    machine::settle()?;
    let forward = |protocol| {
        format!(
            "{{ protocol = '{protocol}', external_port = {MAPPED_PORT}, internal = '{CLIENT}:{MAPPED_PORT}' }}"
        )
    };
    let rule = format!(
        "table ip ports {{ chain prerouting {{ type nat hook prerouting priority dstnat; \
         iif wan meta l4proto {{ tcp, udp }} th dport {MAPPED_PORT} dnat to {CLIENT}; }}; }}"
    );
    let start = |contender| {
        let plan =
            Plan::site(contender).config(&format!("forward = [{}, {}]", forward("tcp"), forward("udp")));
        let mut testbed = plan.start(rig, |lab| {
            if contender == Nftables { lab.host("home").output("nft", &[&rule]).map(drop) } else { Ok(()) }
        })?;
        // This flow has the gateway find its neighbours.
        testbed.establish(site::flows(Protocol::Udp, 1, 1))?;
        Ok(testbed)
    };
    CONTENDERS.into_iter().map(start).collect()
}

fn compare(
    rig: &Rig,
    testbeds: &mut [Testbed],
    flows: &[Flow],
    opener: Direction,
    steps: &[Step],
) -> Result<Vec<Outcome>> {
    let _pinned = Pinned::to(machine::quiet_core()?)?;
    let mut runners = Vec::from_iter(testbeds.iter_mut().map(|testbed| (testbed, flows.chunks(BURST))));
    let samples = rig.interleave(&mut runners, flows.len().div_ceil(BURST), |(testbed, bursts)| {
        let burst = bursts.next().context("the flows have run out")?;
        let (served, elapsed) = play(testbed, burst, opener, steps)?;
        Ok((served, elapsed.as_nanos() as f64 / burst.len() as f64))
    })?;
    let outcome = |bursts: Vec<(usize, f64)>| Outcome {
        served: bursts.iter().map(|burst| burst.0).sum(),
        cost: Spread::of(bursts.iter().map(|burst| burst.1)),
    };
    Ok(samples.into_iter().map(outcome).collect())
}

/// Takes the flows through the steps. Returns how many came through all, and the time that their packets took.
fn play(
    testbed: &mut Testbed,
    flows: &[Flow],
    opener: Direction,
    steps: &[Step],
) -> Result<(usize, Duration)> {
    // The flows as their opener knows them, and as the other end does.
    let (mut own, mut seen, mut elapsed) = (flows.to_vec(), Vec::new(), Duration::ZERO);
    let (mut known, name) = (flows.to_vec(), &testbed.plan.name);
    known.sort_unstable();
    for &step in steps {
        let is_answer = matches!(step, Step::Answer | Step::CloseToo);
        let direction = if is_answer { opener.order(Inbound, Outbound).0 } else { opener };
        let (sent, arrived) = if is_answer { (&seen, &mut own) } else { (&own, &mut seen) };
        let (flows, time) =
            testbed.tester.lane(direction).offer(sent, step).with_context(|| format!("{name} failed"))?;
        (*arrived, elapsed) = (flows, elapsed + time);
        ensure!(
            own.iter().all(|flow| known.binary_search(flow).is_ok()),
            "{name}: answers reached the wrong flows"
        );
    }
    Ok((own.len().min(seen.len()), elapsed))
}

fn report(findings: &mut Findings, id: &str, title: &str, count: usize, outcomes: &[Outcome]) {
    let (ours, theirs) = (&outcomes[0], &outcomes[1]);
    findings.goal(format!("{title}: % served"), 100.0 * ours.served as f64 / count as f64, AtLeast(100.0));
    findings.goal(
        format!("{title}: times nftables, gross"),
        ours.cost.times_cheaper_than(theirs.cost),
        AtLeast(1.0),
    );
    findings.tables.push(table(id, title, count, outcomes));
}

fn table(id: &str, title: &str, count: usize, outcomes: &[Outcome]) -> Table {
    let times_peer = |it: &Outcome| Cell::Ratio(it.cost.times_cheaper_than(outcomes[1].cost));
    Table::new(id, title, CONTENDERS)
        .column("gross_ns", "Gross ns a flow", outcomes.iter().map(|it| it.cost))
        .plotted()
        .column("gross_times_peer", "Times nftables", outcomes.iter().map(times_peer))
        .column("lost", "Flows lost", outcomes.iter().map(|it| (count - it.served) as f64))
}
