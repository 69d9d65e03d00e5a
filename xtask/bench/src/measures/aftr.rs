//! What a packet costs in the AFTR, beside our NAT44.

use anyhow::Result;

use crate::contender::Contender::{Drop, Tc, Xdp};
use crate::cost;
use crate::frames::{Direction, Protocol};
use crate::layout::Layout;
use crate::options::Kind;
use crate::report::Bound::AtMost;
use crate::report::{Findings, counted};
use crate::rig::Rig;
use crate::testbed::{self, Plan};

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (flows, rounds) = (rig.flows, rig.fewer_rounds(2));
    let mut findings = Findings::new(format!(
        "The cost of a small UDP packet in the AFTR alone: one B4, {flows} flows, one core, {rounds}.",
        rounds = counted(rounds, "round")
    ));
    let plans = [
        Plan::new(Drop, Layout::Home),
        Plan::new(Tc, Layout::Aftr).with("AFTR"),
        Plan::new(Tc, Layout::Home).with("NAT44"),
    ];
    let foreign = rig.foreign(Kind::Aftr).into_iter().map(|it| Plan::new(it, Layout::Aftr));
    let plans =
        plans.into_iter().chain(foreign).chain([Kind::Aftr, Kind::Nat44].map(|it| Plan::of_kind(Xdp, it)));
    let mut testbeds = testbed::establish_all(rig, plans, Protocol::Udp)?;
    for direction in Direction::BOTH {
        let costs = cost::compare(rig, &mut testbeds, direction, rounds)?;
        let [.., aftr, nat44] = &costs[..] else { unreachable!() };
        findings.goal(
            format!("XDP, {direction}: cost over NAT44's"),
            aftr.net_times_dearer_than(nat44),
            AtMost(2.0),
        );
        findings.tables.push(cost::table(
            &direction.to_string(),
            &format!("AFTR, {direction}"),
            &costs,
            "NAT44 on XDP",
        ));
    }
    Ok(findings)
}
