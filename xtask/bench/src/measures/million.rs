//! What a packet costs among a million sessions.

use anyhow::Result;

use crate::contender::Contender::{Drop, Nftables, Xdp};
use crate::frames::{Direction, Protocol};
use crate::report::Bound::AtLeast;
use crate::report::{Findings, counted};
use crate::rig::Rig;
use crate::site::{self, HOSTS, SERVERS};
use crate::testbed::Plan;
use crate::{cost, machine};

/// A pass over a table takes this many rounds, whatever its size. So sessions are used as often in each.
const ROUNDS_PER_PASS: usize = 20;

pub fn measure(rig: &Rig) -> Result<Findings> {
    let sessions = rig.size(1_000_000, 20_000);
    let held = sessions.min(machine::conntrack_capacity()?);
    let mut sizes = vec![(Drop, held), (Xdp, sessions), (Xdp, held), (Nftables, held)];
    sizes.dedup();
    let mut testbeds = Vec::new();
    for (contender, size) in sizes {
        let plan = Plan::site(contender);
        let plan = if contender == Drop { plan } else { plan.with(&format!("{size} sessions")) };
        let room = size.next_power_of_two();
        let plan = plan.config(&format!("nat.max_sessions = {room}"));
        testbeds.push(plan.establish(rig, site::flows(Protocol::Udp, size, rig.flows))?);
    }
    let burst = |flows: usize| flows.div_ceil(ROUNDS_PER_PASS);
    let costs = cost::compare_bursts(rig, &mut testbeds, Direction::Outbound, rig.rounds, burst)?;
    let pass_ns: f64 = costs.iter().map(|cost| cost.gross.median * cost.sent as f64).sum::<f64>()
        * (ROUNDS_PER_PASS as f64 / rig.rounds as f64);
    let mut findings = Findings::new(format!(
        "The cost of a small outbound UDP packet: {} ports of {HOSTS} hosts, {SERVERS} remote addresses, \
         one core, {}. \
         A session has a packet about every {:.1} s.",
        rig.flows,
        counted(rig.rounds, "round"),
        pass_ns / 1e9
    ));
    let nftables = &costs[costs.len() - 1];
    if held < sessions {
        findings.method += &format!(
            "\nconntrack is measured with {held} sessions: the machine's `nf_conntrack_max` allows no more."
        );
        let figure = format!("XDP with {held} sessions: times nftables with as many");
        findings.goal(figure, costs[2].net_times_cheaper_than(nftables), AtLeast(4.5));
    }
    let figure = format!("XDP with {sessions} sessions: times nftables with {held}");
    findings.goal(figure, costs[1].net_times_cheaper_than(nftables), AtLeast(4.5));
    findings.tables.push(cost::table("outbound", "Large tables, outbound", &costs, "nftables"));
    Ok(findings)
}
