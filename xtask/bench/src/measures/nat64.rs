//! What a packet costs in NAT64, beside tayga and beside our NAT44.

use anyhow::Result;

use crate::contender::Contender::{Drop, Tayga, Tc, Xdp};
use crate::cost;
use crate::frames::{Direction, Protocol};
use crate::layout::Layout;
use crate::options::Kind;
use crate::report::Bound::{AtLeast, AtMost};
use crate::report::{Findings, counted};
use crate::rig::Rig;
use crate::testbed::{self, Plan};

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (flows, rounds) = (rig.flows, rig.fewer_rounds(2));
    let mut findings = Findings::new(format!(
        "The cost of a small UDP packet: {flows} flows, one core, {rounds}. tayga keeps no state.",
        rounds = counted(rounds, "round")
    ));
    let ours = [Plan::new(Drop, Layout::Home), Plan::of_kind(Xdp, Kind::Nat44)];
    let plans =
        rig.beside_peers(Kind::Nat64, &[Xdp, Tc])?.into_iter().map(|it| Plan::of_kind(it, Kind::Nat64));
    let mut testbeds = testbed::establish_all(rig, ours.into_iter().chain(plans), Protocol::Udp)?;
    let last = testbeds[testbeds.len() - 1].plan.clone();
    if last.contender != Tayga {
        findings.method += " It is not installed, and is left out.";
    }
    for direction in Direction::BOTH {
        let costs = cost::compare(rig, &mut testbeds, direction, rounds)?;
        let [_, nat44, nat64, .., peer] = &costs[..] else { unreachable!() };
        if last.contender == Tayga {
            let figure = format!("XDP, {direction}: times tayga");
            findings.goal(figure, nat64.net_times_cheaper_than(peer), AtLeast(5.0));
        }
        findings.goal(
            format!("XDP, {direction}: cost over NAT44's"),
            nat64.net_times_dearer_than(nat44),
            AtMost(2.0),
        );
        findings.tables.push(cost::table(
            &direction.to_string(),
            &format!("NAT64, {direction}"),
            &costs,
            &last.name,
        ));
    }
    Ok(findings)
}
