//! What `portgate capture` and `portgate monitor` cost a packet, while they run and afterwards.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use gateway::lab::{Gateway, Process, wait_for};

use crate::contender::Contender::{Drop, Tc, TcFast, Xdp};
use crate::frames::{Direction, Protocol};
use crate::report::Bound::AtMost;
use crate::report::{Cell, Findings, Table, counted};
use crate::rig::Rig;
use crate::testbed::{Plan, Testbed};
use crate::{cost, daemon, site};

const MONITOR: &[&str] = &["monitor"];
/// None of the rig's hosts has this address, so the filter is asked about every packet and takes none.
const NARROW: &[&str] = &["capture", "--host", "192.0.2.77", "-w", "-"];
const WIDE: &[&str] = &["capture", "-w", "-"];

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (flows, rounds) = (rig.flows, rig.rounds);
    let mut findings = Findings::new(format!(
        "The cost of a small outbound UDP packet on a gateway that has never run `capture` or `monitor`; on one where both \
         have run and ended; and on one each where a monitor runs, a capture whose filter takes no packet, and a capture of \
         every packet. The daemon and the readers may use another core. {flows} flows, one core, {rounds}.",
        rounds = counted(rounds, "round")
    ));
    for (id, contender) in [("xdp", Xdp), ("tc_fast", TcFast), ("tc", Tc)] {
        let with = |difference| Plan::site(contender).with(difference);
        let cases = ["both ended", "monitor", "narrow capture", "wide capture"].map(with);
        let plans = [Plan::site(Drop)].into_iter().chain(cases).chain([with("never used")]);
        let establish = |plan: Plan| plan.establish(rig, site::flows(Protocol::Udp, flows, flows));
        let mut testbeds = plans.map(establish).collect::<Result<Vec<_>>>()?;
        let [_, ended, monitored, narrow, wide, _] = &testbeds[..] else { unreachable!() };
        drop([observe(ended, MONITOR)?, observe(ended, WIDE)?]);
        wait_for("the capture to end", || Ok(!can_capture(ended)))?;
        let _observers = [observe(monitored, MONITOR)?, observe(narrow, NARROW)?, observe(wide, WIDE)?];

        let costs = cost::compare(rig, &mut testbeds, Direction::Outbound, rounds)?;
        let [_, ended, monitored, _, _, unused] = &costs[..] else { unreachable!() };
        for (case, cost) in [("after a capture and a monitor", ended), ("under a monitor", monitored)] {
            let name = format!("{contender}: cost {case}, over that with neither");
            findings.goal(name, cost.net_times_dearer_than(unused), AtMost(1.05));
        }
        findings.tables.push(cost::table(id, &contender.to_string(), &costs, "never used"));
        if contender == Xdp {
            findings.tables.push(footprint(&testbeds[1..])?);
        }
    }
    Ok(findings)
}

/// Returns once the command says that it has begun.
fn observe(testbed: &Testbed, arguments: &[&str]) -> Result<Process> {
    let mut command = testbed.lab.gateway("home").command(arguments);
    command.stdout(Stdio::null()).stderr(Stdio::piped());
    let (mut process, mut greeting) = (Process::spawn(command)?, String::new());
    BufReader::new(process.child().stderr.as_mut().context("no pipe")?).read_line(&mut greeting)?;
    ensure!(greeting.contains("until Ctrl-C"), "{greeting}");
    Ok(process)
}

fn can_capture(testbed: &Testbed) -> bool {
    testbed.lab.host("home").run(|| Path::new(Gateway::PIN_DIR).join("capture").exists())
}

/// Times vary, and these figures do not.
fn footprint(testbeds: &[Testbed]) -> Result<Table> {
    let (mut instructions, mut megabytes) = (Vec::new(), Vec::new());
    for gateway in testbeds.iter().map(|testbed| testbed.lab.gateway("home")) {
        instructions.push(Cell::from(
            daemon::programs(gateway)?.values().map(|it| it["verified_insns"]).sum::<u64>() as f64,
        ));
        megabytes.push(daemon::locked_bytes(gateway)? as f64 / 1e6);
    }
    Ok(Table::new("footprint", "What the kernel holds", testbeds.iter().map(|testbed| &testbed.plan.name))
        .column("verified", "Instructions verified", instructions)
        .column("megabytes", "MB", megabytes))
}
