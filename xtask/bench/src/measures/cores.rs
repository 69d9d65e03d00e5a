//! How much more two cores forward than one (RFC 9693 §5.2).

use std::thread;
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use gateway::lab::{Pinned, cores};

use crate::contender::Contender::{Nftables, Redirect, Tc, Xdp};
use crate::frames::Direction::Outbound;
use crate::frames::{Carriage, Frame, Protocol, Step};
use crate::layout::Layout;
use crate::load::Sender;
use crate::machine;
use crate::report::Bound::AtLeast;
use crate::report::{Findings, Table, counted};
use crate::rig::Rig;
use crate::statistics::Spread;
use crate::testbed::{self, Mark, Plan, Testbed};
use crate::tester::shuffled;

struct Runner {
    testbed: Testbed,
    /// A socket, and a packet of each of its flows.
    halves: [(Sender, Vec<Frame>); 2],
    mark: Mark,
}

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (cores, rounds) = (two_cores()?, rig.fewer_rounds(3));
    let plans =
        [Redirect, Xdp, Tc, Nftables].map(|it| Plan { cores: Some(cores), ..Plan::new(it, Layout::Home) });
    let testbeds = testbed::establish_all(rig, plans, Protocol::Udp)?;
    let mut runners: Vec<_> = testbeds.into_iter().map(Runner::new).collect::<Result<_>>()?;
    let samples = rig.interleave(&mut runners, rounds, |it| Ok((it.rate(&cores[1..])?, it.rate(&cores)?)))?;
    for Runner { testbed, mark, .. } in &mut runners {
        testbed.verify(mark, (2 * rounds * rig.flows) as u64)?;
    }
    let spreads = |figure: fn(&(f64, f64)) -> f64| -> Vec<_> {
        samples.iter().map(|rounds| Spread::of(rounds.iter().map(figure))).collect()
    };
    let scaling = spreads(|(one, two)| two / one);
    let mut findings = Findings::new(format!(
        "Small outbound UDP packets a second, gross: {} flows, {rounds}. Of two cores, each has its \
         own queues and half of the flows. The goal is 1.8, or the bare redirect's scaling if that is less.",
        rig.flows,
        rounds = counted(rounds, "round")
    ));
    let goal = ((scaling[0].median * 100.0).round() / 100.0).min(1.8);
    findings.goal("XDP: two cores over one", scaling[1].median, AtLeast(goal));
    findings.tables.push(
        Table::new("outbound", "Two cores", runners.iter().map(|it| &it.testbed.plan.name))
            .column("one_core", "One core", spreads(|rates| rates.0))
            .column("two_cores", "Two cores", spreads(|rates| rates.1))
            .column("scaling", "Two over one", scaling)
            .plotted(),
    );
    Ok(findings)
}

/// An even one and an odd one, so that they use different queues.
fn two_cores() -> Result<[usize; 2]> {
    let (cores, last) = (cores()?, machine::quiet_core()?);
    let other = cores.into_iter().rfind(|core| core % 2 != last % 2);
    Ok([other.context("this needs two cores, with an even and an odd number")?, last])
}

impl Runner {
    fn new(mut testbed: Testbed) -> Result<Self> {
        testbed.tester.lane(Outbound).warm_up()?;
        let flows = shuffled(testbed.tester.lane(Outbound).flows().to_vec());
        let (client, gateway) = ((testbed.lab.host("client"), "eth0"), testbed.lab.host("home").mac("lan")?);
        let half = |flows| {
            let sender = Sender::new(client, gateway, Carriage::Ipv4, Outbound)?;
            sender.frames(flows, Step::Data).map(|frames| (sender, frames))
        };
        let (first, second) = flows.split_at(flows.len() / 2);
        let halves = [half(first)?, half(second)?];
        Ok(Self { mark: testbed.mark(Outbound, testbed.plan.contender.hook())?, testbed, halves })
    }

    /// Sends both halves, shared out among the cores. Returns the packets a second that arrived.
    fn rate(&mut self, cores: &[usize]) -> Result<f64> {
        let (sink, halves) = (&self.testbed.tester.lane(Outbound).sink, &self.halves);
        let total: usize = halves.iter().map(|(_, frames)| frames.len()).sum();
        let (before, start) = (sink.arrived()?, Instant::now());
        thread::scope(|scope| {
            let spawn = |(&core, share): (&usize, _)| scope.spawn(move || send(core, share));
            let threads: Vec<_> = cores.iter().zip(halves.chunks(2 / cores.len())).map(spawn).collect();
            threads
                .into_iter()
                .try_for_each(|thread| thread.join().map_err(|_| anyhow!("a sender panicked"))?)
        })?;
        let (after, end) = sink.wait_for(before + total as u64)?;
        Ok((after - before) as f64 / (end - start).as_secs_f64())
    }
}

fn send(core: usize, share: &[(Sender, Vec<Frame>)]) -> Result<()> {
    let _pinned = Pinned::to(core)?;
    share.iter().try_for_each(|(sender, frames)| sender.send(frames))
}
