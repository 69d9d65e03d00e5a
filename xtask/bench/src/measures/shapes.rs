//! What an established flow's packet costs behind a bridge, and in front of a shaper.

use anyhow::Result;

use crate::contender::Contender::{Auto, Drop, TcFast, Xdp};
use crate::cost;
use crate::frames::Direction::{self, Outbound};
use crate::frames::{FRAME_BYTES, Protocol};
use crate::opening;
use crate::options::Kind;
use crate::report::Bound::AtLeast;
use crate::report::{Findings, counted};
use crate::rig::Rig;
use crate::shape::Shape::{Bridged, Shaped};
use crate::site::{self, HOSTS, SERVERS};
use crate::testbed::Plan;

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (flows, rounds, burst) = (rig.flows, rig.rounds, rig.burst());
    let mut findings = Findings::new(format!(
        "The cost of a packet where the LAN is a bridge, without br_netfilter, and where the WAN has HTB. Each peer has \
         the same. UDP in {FRAME_BYTES}-byte frames, {flows} flows between {HOSTS} hosts and {SERVERS} remote \
         addresses, veth, one core. {rounds} of {burst} packets.",
        rounds = counted(rounds, "round")
    ));
    for (shape, id, title, ours, directions, goal) in [
        (Bridged, "bridge", "The LAN is a bridge", &[Drop, Xdp, TcFast][..], &Direction::BOTH[..], 5.0),
        (Shaped, "shaper", "A shaper on the WAN", &[Drop, Auto], &[Outbound], 1.7),
    ] {
        let plans =
            rig.beside_peers(Kind::Nat44, ours)?.into_iter().map(|it| Plan { shape, ..Plan::site(it) });
        let mut testbeds = opening::establish(rig, plans, &site::flows(Protocol::Udp, flows, flows))?;
        for &direction in directions {
            let costs = cost::compare(rig, &mut testbeds, direction, rounds)?;
            let [_, ours, .., nftables] = &costs[..] else { unreachable!() };
            let title = format!("{title}, {direction}");
            findings.goal(
                format!("{title}: times nftables"),
                ours.net_times_cheaper_than(nftables),
                AtLeast(goal),
            );
            findings.tables.push(cost::table(&format!("{id}_{direction}"), &title, &costs, "nftables"));
        }
    }
    Ok(findings)
}
