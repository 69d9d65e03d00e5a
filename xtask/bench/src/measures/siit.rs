//! What a packet costs in SIIT, beside tayga and beside our NAT44.

use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::Result;

use crate::addressing::PEERS;
use crate::contender::Contender::{Drop, Tayga, Tc, Xdp};
use crate::cost::{self, STATELESS_OVER_NAT44};
use crate::frames::{Direction, FIRST_PORT, Protocol};
use crate::layout::Layout;
use crate::report::Bound::AtLeast;
use crate::report::{Findings, counted};
use crate::rig::Rig;
use crate::site::{self, HOSTS, SERVERS};
use crate::testbed::Plan;

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (flows, rounds) = (rig.flows, rig.fewer_rounds(2));
    let mut findings = Findings::new(format!(
        "The cost of a small UDP packet: {flows} flows between {HOSTS} IPv6 hosts, under one explicit address mapping, \
         and {SERVERS} remote addresses. One core, {rounds}. Outbound is from IPv6 to IPv4.",
        rounds = counted(rounds, "round")
    ));
    let mapped = site::flows_from(flows, |host, socket| {
        SocketAddrV4::new(Ipv4Addr::from_bits(PEERS.addr().to_bits() + 1 + host as u32), FIRST_PORT + socket)
    });
    let at_site = site::flows(Protocol::Udp, flows, flows);
    let mut testbeds = [
        Plan::site(Drop).establish(rig, at_site.clone())?,
        Plan::site(Xdp).with("NAT44").establish(rig, at_site)?,
        Plan::new(Xdp, Layout::Siit).with("SIIT").establish(rig, mapped.clone())?,
        Plan::new(Tc, Layout::Siit).with("SIIT").establish(rig, mapped.clone())?,
        Plan::new(Tayga, Layout::Siit).establish(rig, mapped)?,
    ];
    for direction in Direction::BOTH {
        let costs = cost::compare(rig, &mut testbeds, direction, rounds)?;
        let [_, nat44, siit, _, tayga] = &costs[..] else { unreachable!() };
        for (figure, measured, goal) in [
            ("times tayga", siit.net_times_cheaper_than(tayga), AtLeast(10.0)),
            ("cost over NAT44's", siit.net_times_dearer_than(nat44), STATELESS_OVER_NAT44),
        ] {
            findings.goal(format!("XDP, {direction}: {figure}"), measured, goal);
        }
        findings.tables.push(cost::table(
            &direction.to_string(),
            &format!("SIIT, {direction}"),
            &costs,
            "tayga",
        ));
    }
    Ok(findings)
}
