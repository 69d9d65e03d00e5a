//! What a packet costs at each frame size (RFC 8219 §5.1.1).

use anyhow::{Context, Result};
use gateway::lab::Pinned;

use crate::contender::Contender::{Drop, Tc, TcFast, Xdp};
use crate::cost;
use crate::frames::{Direction, Protocol};
use crate::layout::Layout;
use crate::machine;
use crate::options::{FrameSize, Kind};
use crate::report::{Findings, Table};
use crate::rig::Rig;
use crate::statistics::Spread;
use crate::testbed::{self, Plan, Testbed};

/// With fewer, a figure has no quartiles to be judged by.
const FEWEST_ROUNDS: usize = 3;

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (rounds, burst) = (rig.fewer_rounds(5).max(FEWEST_ROUNDS), rig.size(4800, 600));
    let mut findings = Findings::new(format!(
        "The net cost of a UDP packet: {} flows, one core, {rounds} rounds of {burst} packets for each size. A size is \
         that of the IPv4 frame with its checksum; the largest is cut down to fit Ethernet on the IPv6 side. IMIX is 7 \
         frames of 64 bytes, 4 of 594 and 1 of the largest. The baseline has the same size.",
        rig.flows
    ));
    for kind in rig.kinds() {
        let ours = if kind == Kind::Nat44 { &[Xdp, TcFast, Tc][..] } else { &[Xdp, Tc] };
        let plans = rig.beside_peers(kind, ours)?.into_iter().map(|it| Plan::new(it, kind.layout()));
        let plans = [Plan::new(Drop, Layout::Home)].into_iter().chain(plans);
        let mut testbeds = testbed::establish_all(rig, plans, Protocol::Udp)?;
        for direction in Direction::BOTH {
            let (id, names) =
                (format!("{}_{direction}", kind.id()), testbeds[1..].iter().map(|it| &it.plan.name));
            let mut table = Table::new(&id, &format!("{kind}, {direction}"), names);
            let sizes = FrameSize::fitted(&rig.frame_sizes(&FrameSize::ALL), kind);
            let paddings = Vec::from_iter(sizes.iter().map(|size| size.paddings(kind)));
            let samples = time(rig, &mut testbeds, direction, &paddings, (rounds, burst))?;
            for (size, samples) in sizes.iter().zip(samples.chunks(testbeds.len())) {
                let net = samples[1..].iter().map(|gross| Spread::above(gross, &samples[0]));
                table = table.column(size.id(), &size.to_string(), net);
            }
            findings.tables.push(table.with_axes("Frame size", "Net ns"));
        }
    }
    Ok(findings)
}

/// Each testbed's rounds at the first size, then at the second, and so on. Every round has every size. Otherwise what a
/// gateway does some seconds apart, as portgate reviews its sessions, would look like the cost of one size.
fn time(
    rig: &Rig,
    testbeds: &mut [Testbed],
    direction: Direction,
    sizes: &[Vec<u16>],
    (rounds, burst): (usize, usize),
) -> Result<Vec<Vec<f64>>> {
    let _pinned = Pinned::to(machine::quiet_core()?)?;
    for testbed in &mut *testbeds {
        let lane = testbed.tester.lane(direction);
        sizes
            .iter()
            .try_for_each(|paddings| lane.check_sizes(paddings))
            .with_context(|| testbed.plan.failed())?;
    }
    let (marks, count) = (cost::warm_up(rig, testbeds, direction)?, testbeds.len());
    let mut turns =
        Vec::from_iter(sizes.iter().flat_map(|paddings| (0..count).map(move |at| (paddings, at))));
    let samples = rig.interleave(&mut turns, rounds, |&mut (paddings, at)| {
        let Testbed { tester, plan, .. } = &mut testbeds[at];
        tester.lane(direction).pad(paddings.clone());
        tester.lane(direction).round(burst).with_context(|| plan.failed())
    })?;
    for (testbed, mark) in testbeds.iter_mut().zip(&marks) {
        testbed.verify(mark, (sizes.len() * rounds * burst) as u64)?;
    }
    Ok(samples)
}
