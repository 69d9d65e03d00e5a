//! What a packet costs in each testbed, gross and net. The first testbed is the baseline.

use anyhow::{Context, Result};
use gateway::lab::Pinned;

use crate::frames::Direction;
use crate::machine;
use crate::report::{Bound, Cell, Findings, Table};
use crate::rig::Rig;
use crate::statistics::Spread;
use crate::testbed::{Mark, Tally, Testbed};

pub const STATELESS_OVER_NAT44: Bound = Bound::AtMost(1.5);

pub struct Cost {
    pub name: String,
    pub gross: Spread,
    /// Above the baseline of the same round.
    pub net: Spread,
    pub sent: u64,
    pub tally: Tally,
}

impl Cost {
    /// `gross` and `baseline` hold nanoseconds, one for each round.
    pub fn new(name: &str, gross: &[f64], baseline: &[f64], sent: u64, tally: Tally) -> Self {
        let net = Spread::above(gross, baseline);
        Self { name: name.into(), gross: Spread::of(gross.iter().copied()), net, sent, tally }
    }

    pub fn net_times_cheaper_than(&self, peer: &Self) -> Option<f64> {
        self.net.times_cheaper_than(peer.net)
    }

    pub fn net_times_dearer_than(&self, peer: &Self) -> Option<f64> {
        peer.net_times_cheaper_than(self)
    }
}

/// Times packets of the established flows.
pub fn compare(
    rig: &Rig,
    testbeds: &mut [Testbed],
    direction: Direction,
    rounds: usize,
) -> Result<Vec<Cost>> {
    compare_bursts(rig, testbeds, direction, rounds, |_| rig.burst())
}

/// The same, where `burst` gives a turn's packets for a number of flows.
pub fn compare_bursts(
    rig: &Rig,
    testbeds: &mut [Testbed],
    direction: Direction,
    rounds: usize,
    burst: impl Fn(usize) -> usize,
) -> Result<Vec<Cost>> {
    let _pinned = Pinned::to(machine::quiet_core()?)?;
    let marks = warm_up(rig, testbeds, direction)?;
    let samples = rig.interleave(testbeds, rounds, |testbed| {
        let lane = testbed.tester.lane(direction);
        lane.round(burst(lane.flows().len())).with_context(|| testbed.plan.failed())
    })?;
    let costs = testbeds.iter_mut().zip(&marks).zip(&samples).map(|((testbed, mark), gross)| {
        let sent = (burst(testbed.tester.lane(direction).flows().len()) * rounds) as u64;
        let tally = testbed.verify(mark, sent)?;
        Ok(Cost::new(&testbed.plan.name, gross, &samples[0], sent, tally))
    });
    costs.collect()
}

/// Readies the flows for timing, and returns each testbed's counters.
pub fn warm_up(rig: &Rig, testbeds: &mut [Testbed], direction: Direction) -> Result<Vec<Mark>> {
    rig.doing("warming up");
    let warm = |testbed: &mut Testbed| {
        testbed.tester.lane(direction).warm_up().with_context(|| testbed.plan.failed())?;
        testbed.mark(direction, testbed.plan.hook())
    };
    testbeds.iter_mut().map(warm).collect()
}

/// Times both directions, and holds each role to the cost of NAT44 on XDP. Those stand between the baseline and NAT44.
pub fn hold_to_nat44(
    rig: &Rig,
    testbeds: &mut [Testbed],
    rounds: usize,
    title: &str,
    findings: &mut Findings,
) -> Result<()> {
    for direction in Direction::BOTH {
        let costs = compare(rig, testbeds, direction, rounds)?;
        let [_, roles @ .., nat44] = &costs[..] else { unreachable!() };
        for role in roles {
            let figure =
                format!("{}, {direction}: cost over NAT44's", role.name.trim_start_matches("portgate, "));
            findings.goal(figure, role.net_times_dearer_than(nat44), STATELESS_OVER_NAT44);
        }
        findings.tables.push(table(
            &direction.to_string(),
            &format!("{title}, {direction}"),
            &costs,
            "NAT44",
        ));
    }
    Ok(())
}

/// The last cost is the peer's, which the headings call `peer`.
pub fn table(id: &str, title: &str, costs: &[Cost], peer: &str) -> Table {
    let last = &costs[costs.len() - 1];
    let share = |count: u64, cost: &Cost| count as f64 / cost.sent as f64;
    Table::new(id, title, costs.iter().map(|cost| &cost.name))
        .column("gross_ns", "Gross ns", costs.iter().map(|cost| cost.gross))
        .column("net_ns", "Net ns", costs.iter().map(|cost| cost.net))
        .plotted()
        .column("per_second", "A second", costs.iter().map(|cost| 1e9 / cost.gross.median))
        .column(
            "gross_times_peer",
            &format!("Times {peer}, gross"),
            costs.iter().map(|cost| Cell::Ratio(cost.gross.times_cheaper_than(last.gross))),
        )
        .column(
            "net_times_peer",
            "Net",
            costs.iter().map(|cost| Cell::Ratio(cost.net_times_cheaper_than(last))),
        )
        .column(
            "arrived",
            "Arrived",
            costs.iter().map(|cost| Cell::Share(Some(share(cost.tally.arrived, cost)))),
        )
        .column(
            "in_hook",
            "In its hook",
            costs.iter().map(|cost| Cell::Share(cost.tally.in_hook.map(|count| share(count, cost)))),
        )
}
