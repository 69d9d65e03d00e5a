//! What a packet costs in each kind of BR, beside our NAT44.

use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::Result;
use gateway::lab::Method;

use crate::addressing::PEERS;
use crate::contender::Contender::{Drop, Xdp};
use crate::frames::Protocol;
use crate::layout::Layout;
use crate::report::{Findings, counted};
use crate::rig::Rig;
use crate::site::{self, HOSTS, SERVERS};
use crate::testbed::Plan;
use crate::{bindings, cost};

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (flows, rounds, table) = (rig.flows, rig.fewer_rounds(2), rig.size(100_000, 2400));
    let mut findings = Findings::new(format!(
        "The cost of a small UDP packet in a BR: {flows} flows between {HOSTS} customers and {SERVERS} remote addresses, \
         one core, {rounds}. The MAP BRs have one rule, and the lwAFTR has {table} bindings. \
         NAT44 has {HOSTS} hosts in the customers' place.",
        rounds = counted(rounds, "round")
    ));
    let by_rule = site::flows_from(flows, |customer, socket| {
        let address = Ipv4Addr::from_bits(PEERS.addr().to_bits() + 1 + customer as u32);
        let psid = (site::scatter(customer) % 256) as u16;
        SocketAddrV4::new(address, (1 + socket / 4) << 10 | psid << 2 | (socket % 4))
    });
    let by_bindings = site::flows_from(flows, |customer, socket| {
        let (address, psid) = bindings::share(customer * table / HOSTS);
        SocketAddrV4::new(address, psid << 10 | socket)
    });
    let (br, at_site) =
        (|method| Plan::new(Xdp, Layout::Br(method)), site::flows(Protocol::Udp, flows, flows));
    let mut testbeds = [
        Plan::site(Drop).establish(rig, at_site.clone())?,
        br(Method::MapE).with("MAP-E BR").establish(rig, by_rule.clone())?,
        br(Method::MapT).with("MAP-T BR").establish(rig, by_rule)?,
        Plan { bindings: Some(table), ..br(Method::Lw4o6) }.with("lwAFTR").establish(rig, by_bindings)?,
        Plan::site(Xdp).with("NAT44").establish(rig, at_site)?,
    ];
    cost::hold_to_nat44(rig, &mut testbeds, rounds, "BRs", &mut findings)?;
    Ok(findings)
}
