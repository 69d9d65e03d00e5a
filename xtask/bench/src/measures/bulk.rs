//! One TCP connection at full speed, on links with their offloads on.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpStream};
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use gateway::lab::{Links, Offload, PUBLIC, Pinned, REMOTE, Topology, embedded, exchange, wait_for};

use crate::contender::Contender::{self, Auto, Routing};
use crate::frames::Direction;
use crate::machine;
use crate::options::Kind;
use crate::report::Bound::AtLeast;
use crate::report::{Cell, Findings, Table, counted};
use crate::rig::Rig;
use crate::socket_lab::SocketLab;
use crate::statistics::Spread;

const WRITE_LEN: usize = 128 << 10;

struct Connection {
    name: String,
    contender: Contender,
    inside: TcpStream,
    outside: TcpStream,
    lab: SocketLab,
}

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (mebibytes, rounds) = (rig.size(128, 16), rig.fewer_rounds(2));
    let mut findings = Findings::new(format!(
        "One TCP connection over veth with its default offloads, where `auto` chooses the fast path on TC. Both ends \
         share one core. {rounds} of {mebibytes} MiB.",
        rounds = counted(rounds, "round")
    ));
    let mut connections = vec![
        Connection::in_lab(rig, "NAT64", Topology::nat64(), embedded(REMOTE).into())?,
        Connection::in_lab(rig, "B4 and AFTR", Topology::dslite(), REMOTE.into())?,
        Connection::with_gro(rig)?,
    ];
    for contender in rig.beside_peers(Kind::Nat44, &[Auto, Routing])? {
        let lab = SocketLab::start(rig, contender, Kind::Nat44, Links::Plain)?;
        let connection = Connection::open(contender.to_string(), lab, REMOTE.into(), contender);
        connections.push(connection.with_context(|| contender.failed())?);
    }
    let _pinned = Pinned::to(machine::quiet_core()?)?;
    for direction in Direction::BOTH {
        let samples = rig.interleave(&mut connections, rounds, |it| {
            it.gigabits(direction, mebibytes << 20).with_context(|| it.contender.failed())
        })?;
        let rates = Spread::each(&samples);
        let [nat64, dslite, _, nat44, .., nftables] =
            Vec::from_iter(rates.iter().map(|rate| rate.median))[..]
        else {
            unreachable!()
        };
        findings.goal(format!("Bulk TCP, {direction}: times nftables"), nat44 / nftables, AtLeast(0.9));
        findings.goal(format!("Through NAT64, {direction}: of NAT44's rate"), nat64 / nat44, AtLeast(0.6));
        findings.goal(
            format!("Through B4 and AFTR, {direction}: of NAT44's rate"),
            dslite / nat44,
            AtLeast(0.4),
        );
        let times = Vec::from_iter(rates.iter().map(|rate| Cell::Number(rate.median / nftables)));
        findings.tables.push(
            Table::new(
                &direction.to_string(),
                &format!("Bulk TCP, {direction}"),
                connections.iter().map(|it| &it.name),
            )
            .column("gigabits_per_second", "Gbit/s", rates)
            .column("times_peer", "Times nftables", times),
        );
    }
    for connection in &connections {
        for gateway in connection.lab.gateways() {
            let (fast, all) = (gateway.count("/packets/tc_fast")?, gateway.count("/packets/tc")?);
            ensure!(
                fast * 100 > all * 95,
                "{}: the fast path carried {fast} of {all} packets",
                connection.name
            );
        }
    }
    Ok(findings)
}

impl Connection {
    fn in_lab(rig: &Rig, name: &str, topology: Topology, server: IpAddr) -> Result<Self> {
        rig.doing(format!("setting up {name}"));
        let lab = topology.links(Links::Plain).start(&rig.portgate)?;
        lab.gateway("home").wait_for_public_address(PUBLIC)?;
        Self::open(format!("{Auto}, {name}"), lab.into(), server, Auto)
    }

    /// The hosts' GRO lets XDP be attached, and their unfinished checksums then make it leave again.
    fn with_gro(rig: &Rig) -> Result<Self> {
        let lab = SocketLab::start(rig, Auto, Kind::Nat44, Links::Plain)?;
        for host in ["client", "remote"] {
            lab.host(host).set_offload("eth0", Offload::Gro, true)?;
        }
        let connection = Self::open(format!("{Auto}, GRO on the hosts"), lab, REMOTE.into(), Auto)?;
        wait_for("XDP to leave", || {
            exchange(&connection.inside, &connection.outside, 1 << 20)?;
            let status = connection.lab.gateway("home").status()?;
            Ok([0, 1].iter().all(|&number| status["interfaces"][number]["hook"] == "tc"))
        })?;
        Ok(connection)
    }

    fn open(name: String, lab: SocketLab, server: IpAddr, contender: Contender) -> Result<Self> {
        let listener = lab.host("remote").listen((REMOTE, 80))?;
        let inside = lab.host("client").connect((server, 80))?;
        let (outside, source) = listener.accept()?;
        contender.check_source(source)?;
        exchange(&inside, &outside, 4 << 20)?;
        // Or the end of a round could wait for a delayed acknowledgement.
        [&inside, &outside].iter().try_for_each(|end| end.set_nodelay(true))?;
        Ok(Self { name, contender, inside, outside, lab })
    }

    /// Carries `len` bytes, and returns their rate.
    fn gigabits(&self, direction: Direction, len: usize) -> Result<f64> {
        let (mut from, mut to) = direction.order(&self.inside, &self.outside);
        let (block, mut buffer, start) = (vec![1; WRITE_LEN], vec![0; WRITE_LEN], Instant::now());
        thread::scope(|scope| {
            let writer = scope.spawn(|| (0..len / WRITE_LEN).try_for_each(|_| from.write_all(&block)));
            (0..len / WRITE_LEN).try_for_each(|_| to.read_exact(&mut buffer)).context("the bytes stopped")?;
            writer.join().map_err(|_| anyhow!("the writer panicked"))?.context("cannot write")
        })?;
        Ok(len as f64 * 8.0 / start.elapsed().as_nanos() as f64)
    }
}
