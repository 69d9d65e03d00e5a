//! What a packet costs at each frame size (RFC 8219 §5.1.1).

use anyhow::{Context, Result};

use crate::contender::Contender::{Drop, Tc, TcFast, Xdp};
use crate::cost;
use crate::frames::{Direction, Protocol};
use crate::layout::Layout;
use crate::options::{FrameSize, Kind};
use crate::report::{Findings, Table};
use crate::rig::Rig;
use crate::testbed::{self, Plan};

/// With fewer, a figure has no quartiles to be judged by.
const FEWEST_ROUNDS: usize = 3;

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (rounds, burst) = (rig.fewer_rounds(5).max(FEWEST_ROUNDS), rig.size(4800, 600));
    let mut findings = Findings::new(format!(
        "The net cost of a UDP packet: {} flows, one core, {rounds} rounds of {burst} packets for each size. A size is \
         that of the IPv4 frame with its checksum; the largest is cut down to fit Ethernet on the IPv6 side. IMIX is 7 \
         frames of 64 bytes, 4 of 594 and 1 of the largest. The baseline has the same size.",
        rig.flows
    ));
    for kind in rig.kinds() {
        let ours = if kind == Kind::Nat44 { &[Xdp, TcFast, Tc][..] } else { &[Xdp, Tc] };
        let plans = rig.beside_peers(kind, ours)?.into_iter().map(|it| Plan::new(it, kind.layout()));
        let plans = [Plan::new(Drop, Layout::Home)].into_iter().chain(plans);
        let mut testbeds = testbed::establish_all(rig, plans, Protocol::Udp)?;
        for direction in Direction::BOTH {
            let (id, names) =
                (format!("{}_{direction}", kind.id()), testbeds[1..].iter().map(|it| &it.plan.name));
            let mut table = Table::new(&id, &format!("{kind}, {direction}"), names);
            cost::warm_up(rig, &mut testbeds, direction)?;
            for size in FrameSize::fitted(&rig.frame_sizes(&FrameSize::ALL), kind) {
                for testbed in &mut testbeds {
                    let lane = testbed.tester.lane(direction);
                    lane.pad(size.paddings(kind)).with_context(|| testbed.plan.failed())?;
                }
                let costs = cost::time(rig, &mut testbeds, direction, rounds, |_| burst)?;
                table = table.column(size.id(), &size.to_string(), costs[1..].iter().map(|cost| cost.net));
            }
            findings.tables.push(table.swept("Frame size", "Net ns"));
        }
    }
    Ok(findings)
}
