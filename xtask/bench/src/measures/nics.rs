//! Points the load at a gateway on another machine, through two NICs of this one.

use anyhow::{Context, Result, ensure};
use gateway::lab::Pinned;

use crate::frames::Direction;
use crate::machine;
use crate::nics::Nics;
use crate::report::{Cell, Findings, Table, counted};
use crate::rig::Rig;
use crate::statistics::Spread;

pub fn measure(rig: &Rig) -> Result<Findings> {
    let kind = rig.kinds()[0];
    let nics = Nics::borrow(rig, kind)?.context("name two NICs with --nics")?;
    let _pinned = Pinned::to(machine::quiet_core()?)?;
    let mut tester = nics.establish(rig)?;
    let (burst, mut directions) = (10 * rig.burst(), Direction::BOTH);
    let samples = rig.interleave(&mut directions, rig.rounds, |&mut direction| {
        let lane = tester.lane(direction);
        let (before, nanoseconds) = (lane.sink.arrived()?, lane.round(burst)?);
        ensure!(lane.sink.strays()? == 0, "packets arrived with the wrong address");
        Ok((1e9 / nanoseconds, lane.sink.arrived()? - before))
    })?;
    let share = |rounds: &Vec<(f64, u64)>| {
        Cell::Share(Some(rounds.iter().map(|it| it.1).sum::<u64>() as f64 / (burst * rig.rounds) as f64))
    };
    let mut findings = Findings::new(format!(
        "Small UDP packets from one core, through {nics}, as {kind}: {} flows, {} \
         of {burst} packets. If all arrive, the rate is the sender's limit, and the gateway's is higher.",
        rig.flows,
        counted(rig.rounds, "round")
    ));
    findings.tables.push(
        Table::new("udp", "Through real NICs", directions)
            .column(
                "per_second",
                "Arrivals a second",
                samples.iter().map(|it| Spread::of(it.iter().map(|it| it.0))),
            )
            .column("arrived", "Arrived", samples.iter().map(share)),
    );
    Ok(findings)
}
