//! How fast new sessions are made (RFC 9693 §4.5).

use anyhow::{Context, Result};
use gateway::lab::Pinned;

use crate::contender::Contender::{Drop, Nftables, Tc, Xdp};
use crate::cost::{self, Cost};
use crate::frames::{Direction, Flow, Protocol};
use crate::machine;
use crate::options::Kind;
use crate::report::Bound::AtLeast;
use crate::report::Findings;
use crate::rig::Rig;
use crate::site::{self, HOSTS, SERVERS};
use crate::testbed::{Plan, Tally};
use crate::tester::shuffled;

/// A trial starts with empty tables, and fills them in this many rounds.
const ROUNDS_PER_TRIAL: usize = 10;

/// One contender's rounds: nanoseconds for each session.
struct Trial {
    samples: Vec<f64>,
    tally: Tally,
}

/// The cost of a flow's first packet in each of the plans, of which the first is the baseline.
pub fn compare(rig: &Rig, plans: impl Fn() -> Vec<Plan>) -> Result<Vec<Cost>> {
    let flows = shuffled(site::flows(Protocol::Udp, rig.flows.max(2), rig.flows));
    let trials: Vec<_> = (0..rig.fewer_rounds(ROUNDS_PER_TRIAL))
        .map(|_| trial(rig, plans(), &flows))
        .collect::<Result<_>>()?;
    let of = |contender: usize| trials.iter().map(move |trial| &trial[contender]);
    let samples = |contender| of(contender).flat_map(|trial| trial.samples.clone()).collect::<Vec<_>>();
    let sent = (trials.len() * (flows.len() - 1)) as u64;
    let costs = plans().into_iter().enumerate().map(|(index, plan)| {
        let arrived = of(index).map(|trial| trial.tally.arrived).sum();
        let tally = Tally { arrived, in_hook: of(index).map(|trial| trial.tally.in_hook).sum() };
        Cost::new(&plan.name, &samples(index), &samples(0), sent, tally)
    });
    Ok(costs.collect())
}

pub fn measure(rig: &Rig) -> Result<Findings> {
    let contenders = [&[Drop, Xdp, Tc][..], &rig.foreign(Kind::Nat44), &[Nftables]].concat();
    let costs = compare(rig, || contenders.iter().copied().map(Plan::site).collect())?;
    let mut findings = Findings::new(format!(
        "The cost of a UDP flow's first packet, each from a new port, between {HOSTS} hosts and {SERVERS} \
         remote addresses, on one core. Each trial fills an empty \
         table to {1} sessions in {ROUNDS_PER_TRIAL} rounds; trials: {0}. In either mode, TC makes portgate's sessions.",
        rig.fewer_rounds(ROUNDS_PER_TRIAL),
        rig.flows.max(2)
    ));
    let [_, xdp, tc, .., nftables] = &costs[..] else { unreachable!() };
    findings.goal(
        "New sessions, with XDP on: times nftables",
        xdp.net_times_cheaper_than(nftables),
        AtLeast(1.3),
    );
    findings.goal(
        "New sessions, TC alone: times nftables",
        tc.net_times_cheaper_than(nftables),
        AtLeast(1.3),
    );
    findings.tables.push(cost::table("udp", "New sessions", &costs, "nftables"));
    Ok(findings)
}

fn trial(rig: &Rig, plans: Vec<Plan>, flows: &[Flow]) -> Result<Vec<Trial>> {
    machine::settle()?;
    // The first flow is not timed: it has the gateway find its neighbour.
    let (first, timed) = flows.split_at(1);
    let slices = timed.chunks(timed.len().div_ceil(ROUNDS_PER_TRIAL));
    let mut runners = Vec::new();
    for plan in plans {
        let mut testbed = plan.establish(rig, first.to_vec())?;
        let mark = testbed.mark(Direction::Outbound, testbed.plan.hook().and(Some("tc")))?;
        runners.push((testbed, slices.clone(), mark));
    }
    let _pinned = Pinned::to(machine::quiet_core()?)?;
    let samples = rig.interleave(&mut runners, slices.len(), |(testbed, slices, _)| {
        let slice = slices.next().context("the flows have run out")?;
        Ok(testbed.tester.open(slice).with_context(|| testbed.plan.failed())?.as_nanos() as f64
            / slice.len() as f64)
    })?;
    let trials = runners.iter_mut().zip(samples).map(|((testbed, _, mark), samples)| {
        let tally = testbed.verify(mark, timed.len() as u64)?;
        testbed.tester.validate().with_context(|| testbed.plan.failed())?;
        Ok(Trial { samples, tally })
    });
    trials.collect()
}
