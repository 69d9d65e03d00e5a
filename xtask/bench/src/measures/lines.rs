//! What a packet costs on each kind of line, beside our NAT44.

use anyhow::Result;
use gateway::lab::Method;

use crate::contender::Contender::{Drop, Xdp};
use crate::cost;
use crate::frames::Protocol;
use crate::layout::Layout;
use crate::report::{Findings, counted};
use crate::rig::Rig;
use crate::site::{self, HOSTS, SERVERS};
use crate::testbed::Plan;

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (flows, rounds) = (rig.flows, rig.fewer_rounds(2));
    let mut findings = Findings::new(format!(
        "The cost of a small UDP packet on a line: {flows} flows between {HOSTS} hosts, with one port each, and \
         {SERVERS} remote addresses. One core, {rounds}. The MAP CEs have 252 ports, and the lwB4 has 1024.",
        rounds = counted(rounds, "round")
    ));
    let at_site = |layout, name| Plan { hosts: site::PREFIX, ..Plan::new(Xdp, layout) }.with(name);
    let plans = [
        Plan::site(Drop),
        at_site(Layout::Clat, "CLAT"),
        at_site(Layout::Ce(Method::MapE), "MAP-E CE"),
        at_site(Layout::Ce(Method::MapT), "MAP-T CE"),
        at_site(Layout::Ce(Method::Lw4o6), "lwB4"),
        at_site(Layout::Home, "NAT44"),
    ];
    let establish = |plan: Plan| plan.establish(rig, site::flows(Protocol::Udp, flows, HOSTS));
    let mut testbeds = plans.into_iter().map(establish).collect::<Result<Vec<_>>>()?;
    cost::hold_to_nat44(rig, &mut testbeds, rounds, "Lines", &mut findings)?;
    Ok(findings)
}
