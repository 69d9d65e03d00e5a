//! The connection tear-down rate (RFC 9693 §4.8).

use std::time::Instant;

use anyhow::{Context, Result, ensure};
use gateway::lab::{Gateway, PATIENCE, PUBLIC};

use crate::contender::Contender::{self, Foreign, Nftables};
use crate::frames::Direction::Inbound;
use crate::frames::{self, Protocol, Step};
use crate::report::{Findings, Table, counted};
use crate::rig::Rig;
use crate::statistics::Spread;
use crate::testbed::Plan;
use crate::{foreign, machine};

/// So many of the deleted sessions are tried.
const SAMPLE: usize = 1000;

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (rounds, most) = (rig.fewer_rounds(17), machine::conntrack_capacity().unwrap_or(usize::MAX));
    let mut counts = vec![rig.flows.div_ceil(4), rig.flows, (rig.flows * 4).min(most).max(rig.flows)];
    counts.dedup();
    let mut findings = Findings::new(format!(
        "UDP sessions a second that one command deletes: `portgate sessions delete --all`, `conntrack --flush`, or a \
         file's `flush`. The time includes the start of that program, and for conntrack a pass over the machine's \
         whole table of buckets. Afterwards, no answer may pass in a sample of {SAMPLE} sessions, so \
         portgate filters by address and port, as conntrack does. {rounds}.",
        rounds = counted(rounds, "round")
    ));
    let (mut plans, without): (Vec<_>, Vec<_>) =
        Plan::stateful(rig).partition(|it| flush(it.contender).is_some());
    for plan in without {
        findings.method += &format!(" {} is left out, since its file has no `flush`.", plan.name);
    }
    let mut table = Table::new("udp", "Tear-down rate", plans.iter().map(|it| &it.name));
    for count in counts {
        let rates = rig
            .interleave(&mut plans, rounds, |plan| trial(rig, plan, count).with_context(|| plan.failed()))?;
        table = table.column(count.to_string(), &count.to_string(), Spread::each(&rates));
    }
    findings.tables.push(table.with_axes("Number deleted", "Sessions a second"));
    Ok(findings)
}

fn flush(contender: Contender) -> Option<String> {
    match contender {
        Foreign(nat) => nat.flush.clone(),
        Nftables => Some("conntrack --flush".into()),
        _ => Some(format!("\"$PORTGATE\" sessions delete --all --config {}", Gateway::CONFIG)),
    }
}

fn trial(rig: &Rig, plan: &Plan, count: usize) -> Result<f64> {
    let (command, flows) =
        (flush(plan.contender).unwrap_or_default(), frames::flows(Protocol::Udp, count, rig.flows));

    let room = count.next_power_of_two().max(rig.size(262_144, 16_384));
    let mut testbed = plan.clone().for_counting(room).establish(rig, flows)?;
    let limit = if let Foreign(nat) = plan.contender { nat.timeout } else { PATIENCE };
    let (host, start) = (testbed.lab.host(plan.layout.gateways()[0]), Instant::now());
    let mut script = foreign::run(rig, host, &command, PUBLIC)?;
    script.finish(limit).with_context(|| format!("`{command}` failed"))?;
    let elapsed = start.elapsed();
    let lane = testbed.tester.lane(Inbound);
    let sample = Vec::from_iter(lane.flows().iter().copied().step_by(count.div_ceil(SAMPLE)));
    let left = lane.offer(&sample, Step::Answer)?.0.len();
    ensure!(left == 0, "after `{command}`, {left} of {} sessions still pass an answer", sample.len());
    Ok(count as f64 / elapsed.as_secs_f64())
}
