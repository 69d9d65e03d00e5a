//! One TCP connection at full speed, on links with their offloads on.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use gateway::lab::{Lab, Links, Pinned, REMOTE, exchange};

use crate::contender::Contender::{self, Auto, Nftables, Routing};
use crate::frames::Direction;
use crate::machine;
use crate::report::Bound::AtLeast;
use crate::report::{Cell, Findings, Table};
use crate::rig::Rig;
use crate::statistics::Spread;

const CONTENDERS: [Contender; 3] = [Routing, Auto, Nftables];
const WRITE_LEN: usize = 128 << 10;

struct Connection {
    inside: TcpStream,
    outside: TcpStream,
    lab: Lab,
}

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (mebibytes, rounds) = (rig.size(128, 16), rig.fewer_rounds(2));
    let mut connections: Vec<_> =
        CONTENDERS.iter().map(|&it| Connection::open(rig, it)).collect::<Result<_>>()?;
    let status = connections[1].lab.gateway("home").status()?;
    let hook = status["interfaces"][0]["hook"].as_str().context("portgate names no hook")?;
    let mut findings = Findings::new(format!(
        "One TCP connection over veth with its default offloads, where `auto` chose {}. Both ends share one \
         core. {rounds} rounds of {mebibytes} MiB.",
        hook.to_uppercase()
    ));
    let _pinned = Pinned::to(machine::quiet_core()?)?;
    for direction in Direction::BOTH {
        let samples =
            rig.interleave(&mut connections, rounds, |it| it.gigabits(direction, mebibytes << 20))?;
        let rates = Spread::each(&samples);
        let times: Vec<_> = rates.iter().map(|rate| rate.median / rates[2].median).collect();
        findings.goal(format!("Bulk TCP, {direction}: times nftables"), times[1], AtLeast(0.9));
        findings.tables.push(
            Table::new(&direction.to_string(), &format!("Bulk TCP, {direction}"), CONTENDERS)
                .column("gigabits_per_second", "Gbit/s", rates)
                .column("times_peer", "Times nftables", times.into_iter().map(Cell::Number)),
        );
    }
    let translated = connections[1].lab.gateway("home").count(&format!("/packets/{hook}"))?;
    ensure!(translated > 0, "portgate translated nothing in {hook}");
    Ok(findings)
}

impl Connection {
    fn open(rig: &Rig, contender: Contender) -> Result<Self> {
        let lab = contender.lab_for_sockets(rig, Links::Plain)?;
        let listener = lab.host("remote").listen((REMOTE, 80))?;
        let inside = lab.host("client").connect((REMOTE, 80))?;
        let (outside, source) = listener.accept()?;
        contender.check_source(source)?;
        exchange(&inside, &outside, 4 << 20)?;
        // Or the end of a round could wait for a delayed acknowledgement.
        [&inside, &outside].iter().try_for_each(|end| end.set_nodelay(true))?;
        Ok(Self { inside, outside, lab })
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
