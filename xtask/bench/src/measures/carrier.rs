//! One box at a carrier's scale: its memory, and what a packet costs.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Instant;

use anyhow::Result;
use gateway::lab::{CLIENT, Lab};
use ipnet::Ipv4Net;

use crate::contender::Contender::{self, Drop, Nftables, Xdp};
use crate::frames::{self, Direction, Flow, Protocol};
use crate::layout::Layout;
use crate::pcp_client::{PcpClient, Request, ports};
use crate::pcp_message::UDP;
use crate::report::Bound::AtLeast;
use crate::report::{Findings, Table, counted};
use crate::rig::Rig;
use crate::testbed::{Plan, Testbed};
use crate::{cost, daemon, machine, server};

const SUBSCRIBERS: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(100, 64, 0, 0), 18);
const POOL: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(198, 18, 0, 0), 24);
const BLOCK: usize = 512;
/// For each subscriber. PCP maps some of the ports.
const SESSIONS: usize = 100;
const PORTS: usize = 50;
const MAPPINGS: usize = 10;
const ROUNDS_PER_PASS: usize = 20;

/// The bytes that the kernel and the daemon hold at one moment.
struct Reading {
    name: String,
    kernel: f64,
    daemon: f64,
}

pub fn measure(rig: &Rig) -> Result<Findings> {
    let count = rig.size(10_000, 200);
    // Masquerade has one address, with its ports for each remote host.
    let peers = count.min(machine::conntrack_capacity()?.min(100_000) / SESSIONS);
    let mut findings = Findings::new(format!(
        "{count} subscribers behind a router share {POOL}, in blocks of {BLOCK} ports. Each has {SESSIONS} UDP \
         sessions from {PORTS} ports to two remote hosts, and PCP has mapped {MAPPINGS} of those ports. One \
         core, {}. nftables masquerades {peers} such subscribers behind one address, with no mappings. \
         Kernel memory is the empty maps, and then the growth of the slab caches. The store and the port log \
         are on tmpfs.",
        counted(rig.rounds, "round")
    ));
    let carrier = fill(rig, count, &mut findings)?;
    let mut testbeds = vec![peer(rig, Drop, peers)?, carrier, peer(rig, Nftables, peers)?];
    for direction in Direction::BOTH {
        let burst = |flows: usize| flows.div_ceil(ROUNDS_PER_PASS);
        let costs = cost::compare_bursts(rig, &mut testbeds, direction, rig.rounds, burst)?;
        let title = format!("A carrier's packets, {direction}");
        findings.tables.push(cost::table(&direction.to_string(), &title, &costs, "nftables"));
    }
    Ok(findings)
}

/// Gives portgate its mappings and then its sessions, and reads its memory at each step.
fn fill(rig: &Rig, count: usize, findings: &mut Findings) -> Result<Testbed> {
    let room = (count * SESSIONS).next_power_of_two();
    let config =
        format!("wan.addresses = ['{POOL}']\ncarrier.port_block = {BLOCK}\nnat.max_sessions = {room}");
    let plan = Plan { pool: POOL, ..plan(Xdp, count).config(&config) };
    let (mut readings, mut slab_origin, mut mapping_seconds) = (Vec::new(), 0.0, 0.0);
    let mut testbed = plan.start(rig, |lab| {
        route_subscribers(lab)?;
        machine::settle()?;
        slab_origin = machine::slab_bytes()? as f64 - daemon::locked_bytes(lab.gateway("home"))? as f64;
        readings.push(read(lab, "empty", slab_origin)?);
        rig.doing("making mappings");
        let start = Instant::now();
        subscribers(count).try_for_each(|subscriber| map(lab, subscriber))?;
        mapping_seconds = start.elapsed().as_secs_f64();
        readings.push(read(lab, &format!("{} mappings", count * MAPPINGS), slab_origin)?);
        Ok(())
    })?;
    rig.doing("opening sessions");
    testbed.establish(flows(count))?;
    readings.push(read(&testbed.lab, &format!("and {} sessions", count * SESSIONS), slab_origin)?);
    server::check_count(&testbed.lab, count * MAPPINGS)?;
    let held = |pointer| testbed.lab.gateway("home").count(pointer).map(|count| count as f64);
    findings.goal("Subscribers held", held("/pool/subscribers")?, AtLeast(count as f64));
    findings.goal("Sessions held", held("/sessions")?, AtLeast((count * SESSIONS) as f64));
    findings.goal("PCP mappings held", held("/mappings")?, AtLeast((count * MAPPINGS) as f64));
    findings.method += &format!(" The mappings took {mapping_seconds:.0} s, {MAPPINGS} in flight.");
    findings.tables.push(
        Table::new("memory", "A carrier's memory", readings.iter().map(|it| &it.name))
            .column("kernel_mb", "Kernel, MB", readings.iter().map(|it| it.kernel / 1e6))
            .column("daemon_mb", "Daemon, MB", readings.iter().map(|it| it.daemon / 1e6)),
    );
    Ok(testbed)
}

fn read(lab: &Lab, state: &str, slab_origin: f64) -> Result<Reading> {
    Ok(Reading {
        name: format!("portgate, {state}"),
        kernel: machine::slab_bytes()? as f64 - slab_origin,
        daemon: daemon::resident_bytes(lab.gateway("home"))? as f64,
    })
}

fn peer(rig: &Rig, contender: Contender, count: usize) -> Result<Testbed> {
    let mut testbed = plan(contender, count).start(rig, route_subscribers)?;
    testbed.establish(flows(count))?;
    Ok(testbed)
}

fn plan(contender: Contender, count: usize) -> Plan {
    let plan = Plan { hosts: SUBSCRIBERS, ..Plan::new(contender, Layout::Home) };
    if contender == Drop { plan } else { plan.with(&format!("{} sessions", count * SESSIONS)) }
}

/// The client plays the access router, and every subscriber behind it.
fn route_subscribers(lab: &Lab) -> Result<()> {
    let prefix = SUBSCRIBERS.to_string();
    lab.host("client").output("ip", &["route", "add", "local", &prefix, "dev", "lo"])?;
    lab.host("home").add_route(&prefix, CLIENT)
}

fn subscribers(count: usize) -> impl Iterator<Item = Ipv4Addr> {
    SUBSCRIBERS.hosts().take(count)
}

fn map(lab: &Lab, subscriber: Ipv4Addr) -> Result<()> {
    PcpClient::at(lab, subscriber)?.ask(ports(0..MAPPINGS).map(|port| Request::MapAnywhere(UDP, port)))
}

fn flows(count: usize) -> Vec<Flow> {
    let own = &frames::flows(Protocol::Udp, SESSIONS, PORTS);
    let of = |subscriber| {
        own.iter().map(move |&flow| Flow { near: SocketAddrV4::new(subscriber, flow.near.port()), ..flow })
    };
    subscribers(count).flat_map(of).collect()
}
