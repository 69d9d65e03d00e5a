//! The connection tracking table capacity (RFC 9693 §4.9).

use anyhow::{Context, Result, ensure};

use crate::frames::{self, Protocol};
use crate::machine;
use crate::report::{Cell, Findings, Table};
use crate::rig::Rig;
use crate::testbed::Plan;
use crate::tester::Shortfall;

/// The search ends when a number that is held is this near to one that is not.
const PRECISION: f64 = 0.01;

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (ceiling, room) = (rig.size(4_000_000, 10_000), rig.size(262_144, 8192));
    let mut plans = Vec::from_iter(Plan::stateful(rig).map(|plan| plan.for_counting(room)));
    let precision = PRECISION * rig.size(1, 20) as f64;
    let found = rig.interleave(&mut plans, 1, |plan| {
        most(rig.flows, ceiling, precision, |count| holds(rig, plan, count)).with_context(|| plan.failed())
    })?;
    let conntrack = machine::conntrack("max").map_or(String::new(), |most| format!(", which is {most} here"));
    let mut findings = Findings::new(format!(
        "The most UDP sessions that can all be opened and then all be answered, from {} ports of one host. Each trial \
         starts a new gateway. The search doubles the number, up to {ceiling}, and then bisects to {:.0}%. A capacity is \
         mostly a setting: portgate has `nat.max_sessions = {room}`, and conntrack `nf_conntrack_max`{conntrack}. portgate filters by address and port, since a NAT that admits an answer by its \
         mapping alone seems to hold sessions that it has lost.",
        rig.flows,
        precision * 100.0
    ));
    let limit = |held: usize| Cell::Text(if held == ceiling { "the search" } else { "the gateway" }.into());
    findings.tables.push(
        Table::new("udp", "Table capacity", plans.iter().map(|plan| &plan.name))
            .column("sessions", "Sessions", found.iter().map(|held| held[0] as u64))
            .column("limit", "Limit", found.iter().map(|held| limit(held[0]))),
    );
    Ok(findings)
}

fn holds(rig: &Rig, plan: &Plan, count: usize) -> Result<bool> {
    machine::settle()?;
    let mut testbed = plan.clone().start(rig, |_| Ok(()))?;
    rig.doing(format!("{}: {count} sessions", plan.name));
    Shortfall::as_verdict(testbed.establish(frames::flows(Protocol::Udp, count, rig.flows)))
}

/// The largest number up to `ceiling` that holds.
fn most(
    first: usize,
    ceiling: usize,
    precision: f64,
    mut holds: impl FnMut(usize) -> Result<bool>,
) -> Result<usize> {
    let (mut held, mut refused, mut count) = (0, None, first.min(ceiling));
    while count > held && refused.is_none_or(|refused| (held as f64) < refused as f64 * (1.0 - precision)) {
        if holds(count)? {
            held = count
        } else {
            refused = Some(count)
        }
        count = refused.map_or((held * 2).min(ceiling), |refused| held.midpoint(refused));
    }
    ensure!(held > 0, "it holds no session");
    Ok(held)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_search_finds_a_capacity_below_its_first_guess_above_it_and_at_its_ceiling() {
        for capacity in [1, 7, 59_999, 60_000, 262_144, 3_999_999, 4_000_000, 9_000_000] {
            let found = most(60_000, 4_000_000, PRECISION, |count| Ok(count <= capacity)).unwrap();
            let due = capacity.min(4_000_000);
            assert!(found <= due && found as f64 >= due as f64 * (1.0 - PRECISION), "{capacity}: {found}");
        }
        assert!(most(60_000, 4_000_000, PRECISION, |_| Ok(false)).is_err());
    }
}
