//! What an edge router's settings cost the flows that they do not concern.

use std::time::Instant;

use anyhow::Result;

use super::sessions;
use crate::contender::Contender::{self, Drop, Tc, Xdp};
use crate::cost::{self, Cost};
use crate::frames::{Direction, Protocol};
use crate::report::Bound::AtMost;
use crate::report::{Findings, counted};
use crate::rig::Rig;
use crate::shape::Shape;
use crate::site;
use crate::testbed::Plan;

const EXEMPTIONS: usize = 1000;
const FEW: &str =
    "nat.exempt_sources = ['192.0.2.64/29']\nnat.exempt_destinations = ['172.20.0.0/16', '10.8.0.0/24']";
const STANDBY: &str = "[[uplink]]\ninterface = 'lte'";
/// The flows are UDP's, and so keep their ports.
const RANGE: &str = "[[forward]]\nprotocol = 'tcp'\nexternal_port = '10000-20000'\ninternal = '192.168.1.10'";

/// The baseline, the plain gateway, that with a few exemptions, that with many, and the office.
fn plans(contender: Contender) -> Vec<Plan> {
    // These fill the sieves, so that the slow path asks the trie about each packet.
    let prefix = |number: usize| format!("'{}.{}.{}.0/25'", 32 + number % 64, number % 251, number % 241);
    let prefixes = Vec::from_iter((0..EXEMPTIONS).map(prefix)).join(",");
    let many = format!("nat.exempt_sources = [{prefixes}]\nnat.exempt_destinations = [{prefixes}]");
    let with = |difference, keys: &str| Plan::site(contender).with(difference).config(keys);
    let office = Plan { shape: Shape::Standby, ..with("office", FEW) }.config(STANDBY).config(RANGE);
    vec![
        Plan::site(Drop),
        Plan::site(contender),
        with("3 exemptions", FEW),
        with("many exemptions", &many),
        office,
    ]
}

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (flows, rounds) = (rig.flows, rig.rounds);
    let mut findings = Findings::new(format!(
        "The cost of a small UDP packet on a plain gateway; on one with 3 exempt prefixes; on one with {EXEMPTIONS} of each \
         kind, scattered so that no lookup is spared; and on an office, which has the 3, a standby uplink and a forward of \
         10,001 ports. None of these concerns the {flows} flows. One core, {rounds}.",
        rounds = counted(rounds, "round")
    ));
    let mut record = |id: &str, title: &str, costs: &[Cost]| {
        let [_, plain, few, many, _] = costs else { unreachable!() };
        for (count, cost) in [(3, few), (2 * EXEMPTIONS, many)] {
            let name = format!("{title}: cost with {count} exemptions, over that with none");
            findings.goal(name, cost.net_times_dearer_than(plain), AtMost(1.05));
        }
        findings.tables.push(cost::table(id, title, costs, "the office"));
    };
    for (id, contender) in [("xdp", Xdp), ("tc", Tc)] {
        let establish = |plan: Plan| plan.establish(rig, site::flows(Protocol::Udp, flows, flows));
        let mut testbeds = plans(contender).into_iter().map(establish).collect::<Result<Vec<_>>>()?;
        for direction in Direction::BOTH {
            let costs = cost::compare(rig, &mut testbeds, direction, rounds)?;
            record(&format!("{id}_{direction}"), &format!("{contender}, {direction}"), &costs);
        }
    }
    record("sessions", "New sessions", &sessions::compare(rig, || plans(Xdp))?);

    let testbed = Plan::site(Xdp).start(rig, |_| Ok(()))?;
    let add = |ports| {
        let began = Instant::now();
        testbed.lab.gateway("home").output(&["mappings", "add", "tcp", ports, "192.168.1.10"])?;
        anyhow::Ok(began.elapsed().as_secs_f64())
    };
    let (one, range) = (add("9999")?, add("10000-20000")?);
    findings.goal("Adding a range of 10,001 ports: time over that for one port", range / one, AtMost(3.0));
    Ok(findings)
}
