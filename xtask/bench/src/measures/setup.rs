//! The maximum connection establishment rate (RFC 9693 §4.5, §4.6).

use anyhow::{Context, Result};
use gateway::lab::Pinned;

use crate::frames::Direction::Outbound;
use crate::frames::{self, Flow, Protocol, Step};
use crate::napi;
use crate::pace::{Outcome, Pace, RING, Stream};
use crate::report::{Cell, Findings, Table};
use crate::rig::Rig;
use crate::search::{self, Limits, PRECISION};
use crate::statistics::Spread;
use crate::testbed::{Plan, Testbed};
use crate::tester::{Shortfall, shuffled};

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (searches, count) = (rig.fewer_rounds(17), rig.flows.max(2));
    let flows = shuffled(frames::flows(Protocol::Udp, count, rig.flows));
    let mut plans = Vec::from_iter(Plan::stateful(rig).map(|plan| Plan {
        has_own_core: true,
        may_slow_down: true,
        records: count,
        ..plan
    }));
    let found = rig.interleave(&mut plans, searches, |plan| {
        search::highest(|rate| trial(rig, plan, &flows, rate)).with_context(|| plan.failed())
    })?;
    let mut findings = Findings::new(format!(
        "New UDP flows a second. Each trial starts a new gateway, and opens {count} flows at one rate. It passes if no \
         more than {RING} ever wait for the gateway, all arrive, and all can then be answered. Searches for each \
         figure: {searches}, to {:.0}%. The sender has one core. The gateway has another, which also runs the sink.",
        PRECISION * 100.0
    ));
    findings.tables.push(
        Table::new("udp", "Set-up rate", plans.iter().map(|plan| &plan.name))
            .column(
                "per_second",
                "Sessions a second",
                found.iter().map(|all| Spread::of(all.iter().map(|it| it.rate))),
            )
            .column("limit", "Limit", found.iter().map(|all| Cell::Text(Limits(all).to_string()))),
    );
    Ok(findings)
}

fn trial(rig: &Rig, plan: &Plan, flows: &[Flow], rate: Option<f64>) -> Result<Outcome> {
    // The first flow is not timed: it has the gateway find its neighbour.
    let (first, timed) = flows.split_at(1);
    let Testbed { tester, .. } = &mut plan.clone().establish(rig, first.to_vec())?;
    let _pinned = Pinned::to(napi::sender_core()?)?;
    let lane = tester.lane(Outbound);
    lane.sink.start_recording()?;
    let stream = Stream { frames: lane.sender.frames(timed, Step::Open)?, tagged: Vec::new(), lane };
    let mut outcome = Pace { rate, count: timed.len(), may_overflow: true }.offer(&[stream])?;
    let external = lane.sink.end_recording(Step::Open)?;
    if outcome.is_lossless {
        tester.adopt(timed, external);
        outcome.is_lossless = Shortfall::as_verdict(tester.validate())?;
    }
    Ok(outcome)
}
