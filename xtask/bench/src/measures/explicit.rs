//! What a packet costs when most flows run through explicit mappings.

use anyhow::Result;

use crate::contender::Contender::{Drop, Xdp};
use crate::cost;
use crate::frames::{self, Direction, Protocol};
use crate::layout::Layout;
use crate::pcp_client::{PcpClient, ports};
use crate::pcp_message::UDP;
use crate::report::Bound::AtMost;
use crate::report::{Findings, counted};
use crate::rig::Rig;
use crate::server::{self, NO_QUOTA};
use crate::testbed::Plan;

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (small, large, rounds) = (rig.size(2000, 100), rig.size(50_000, 1600), rig.fewer_rounds(2));
    let flows = frames::flows(Protocol::Udp, rig.flows, rig.flows);
    let mut testbeds = vec![Plan::new(Drop, Layout::Home).establish(rig, flows.clone())?];
    for count in [large, small] {
        let plan = Plan::new(Xdp, Layout::Home).with(&format!("{count} mappings")).config(NO_QUOTA);
        let mut testbed = plan.start(rig, |lab| PcpClient::new(lab)?.map(UDP, ports(0..count)))?;
        server::check_count(&testbed.lab, count)?;
        testbed.establish(flows.clone())?;
        testbeds.push(testbed);
    }
    let mut findings = Findings::new(format!(
        "The cost of a small UDP packet: {} flows, one core, {rounds}. Each PCP mapping carries one of \
         the flows, and the others have implicit mappings.",
        rig.flows,
        rounds = counted(rounds, "round")
    ));
    for direction in Direction::BOTH {
        let costs = cost::compare(rig, &mut testbeds, direction, rounds)?;
        let figure = format!("XDP, {direction}: cost with {large} mappings, over that with {small}");
        findings.goal(figure, costs[1].net_times_dearer_than(&costs[2]), AtMost(1.3));
        let title = format!("Explicit mappings, {direction}");
        findings.tables.push(cost::table(&direction.to_string(), &title, &costs, "the small table"));
    }
    Ok(findings)
}
