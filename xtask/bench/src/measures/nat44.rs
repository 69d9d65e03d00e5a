//! What an established flow's packet costs in NAT44.

use anyhow::Result;
use serde::Serialize;

use crate::contender::Contender::{self, Drop, Redirect, Tc, TcFast, Xdp};
use crate::cost::{self, Cost};
use crate::frames::{Direction, FRAME_BYTES, Protocol};
use crate::opening;
use crate::options::Kind;
use crate::report::Bound::AtLeast;
use crate::report::{Findings, counted};
use crate::rig::Rig;
use crate::site::{self, HOSTS, SERVERS};
use crate::statistics::Spread;
use crate::testbed::{Plan, Tally};

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (flows, rounds, burst) = (rig.flows, rig.rounds, rig.burst());
    let mut findings = Findings::new(format!(
        "The cost of a packet: {FRAME_BYTES}-byte frames, {flows} flows between {HOSTS} hosts and {SERVERS} \
         remote addresses, veth, one core. {rounds} of {burst} packets.",
        rounds = counted(rounds, "round")
    ));
    let contenders = rig.beside_peers(Kind::Nat44, &[Drop, Redirect, Xdp, TcFast, Tc])?;
    for protocol in [Protocol::Udp, Protocol::Tcp] {
        let plans = contenders.iter().copied().map(Plan::site);
        let mut testbeds = opening::establish(rig, plans, &site::flows(protocol, flows, flows))?;
        for direction in Direction::BOTH {
            let costs = cost::compare(rig, &mut testbeds, direction, rounds)?;
            let (id, title) =
                (format!("{protocol}_{direction}").to_lowercase(), format!("{protocol}, {direction}"));
            let [_, _, xdp, tc_fast, tc, .., nftables] = &costs[..] else { unreachable!() };
            findings.goal(
                format!("XDP, {title}: times nftables"),
                xdp.net_times_cheaper_than(nftables),
                AtLeast(5.0),
            );
            findings.goal(
                format!("TC fast path, {title}: times nftables"),
                tc_fast.net_times_cheaper_than(nftables),
                AtLeast(2.0),
            );
            findings.goal(
                format!("TC, {title}: times nftables"),
                tc.net_times_cheaper_than(nftables),
                AtLeast(1.0),
            );
            findings.tables.push(cost::table(&id, &title, &costs, "nftables"));
            findings.packet_cost.get_or_insert_with(|| PacketCost::new(rig, &contenders, &costs, nftables));
        }
    }
    Ok(findings)
}

/// Outbound UDP, as the JSON has it at its top level.
#[derive(Serialize)]
pub struct PacketCost {
    flows: usize,
    rounds: usize,
    frame_bytes: usize,
    /// To each contender, in the timed rounds.
    sent: u64,
    contenders: Vec<Row>,
}

#[derive(Serialize)]
struct Row {
    name: Contender,
    gross_ns: Spread,
    net_ns: Spread,
    gross_times_nftables: Option<f64>,
    net_times_nftables: Option<f64>,
    #[serde(flatten)]
    tally: Tally,
}

impl PacketCost {
    fn new(rig: &Rig, contenders: &[Contender], costs: &[Cost], nftables: &Cost) -> Self {
        let rows = contenders.iter().copied().zip(costs).map(|(name, cost)| Row {
            name,
            gross_ns: cost.gross,
            net_ns: cost.net,
            gross_times_nftables: cost.gross.times_cheaper_than(nftables.gross),
            net_times_nftables: cost.net_times_cheaper_than(nftables),
            tally: cost.tally,
        });
        let (flows, rounds, sent) = (rig.flows, rig.rounds, nftables.sent);
        Self { flows, rounds, frame_bytes: FRAME_BYTES, sent, contenders: rows.collect() }
    }
}
