//! What a packet costs in a home's NAT and a carrier's together.

use anyhow::Result;

use crate::contender::Contender;
use crate::cost;
use crate::frames::{Direction, Protocol};
use crate::layout::Layout;
use crate::options::Kind;
use crate::report::Bound::AtLeast;
use crate::report::{Findings, counted};
use crate::rig::Rig;
use crate::testbed::{self, Plan};

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (flows, rounds) = (rig.flows, rig.fewer_rounds(2));
    let mut findings = Findings::new(format!(
        "The cost of a small UDP packet through two gateways of one kind: {flows} flows, one core, {rounds}.",
        rounds = counted(rounds, "round")
    ));
    // Two gateways cannot have one pool.
    let plans = rig
        .beside_peers(
            Kind::Nat44,
            &[Contender::Drop, Contender::Redirect, Contender::Xdp, Contender::TcFast, Contender::Tc],
        )?
        .into_iter()
        .filter(|contender| contender.pool().is_none())
        .map(|contender| Plan::new(contender, Layout::Cascade));
    let mut testbeds = testbed::establish_all(rig, plans, Protocol::Udp)?;
    for direction in Direction::BOTH {
        let costs = cost::compare(rig, &mut testbeds, direction, rounds)?;
        let [_, _, xdp, .., nftables] = &costs[..] else { unreachable!() };
        findings.goal(
            format!("XDP, {direction}: times nftables"),
            xdp.net_times_cheaper_than(nftables),
            AtLeast(4.0),
        );
        findings.tables.push(cost::table(
            &direction.to_string(),
            &format!("Two NATs, {direction}"),
            &costs,
            "nftables",
        ));
    }
    Ok(findings)
}
