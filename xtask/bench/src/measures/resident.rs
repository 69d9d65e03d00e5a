//! The daemon's memory with a home's worth of mappings, and whether requests make it grow.

use anyhow::Result;
use gateway::lab::Topology;

use crate::pcp_client::{PcpClient, Request, ports};
use crate::pcp_message::{TCP, UDP};
use crate::report::Bound::AtMost;
use crate::report::{Findings, Table};
use crate::rig::Rig;
use crate::upnp_client::UpnpClient;
use crate::{daemon, server};

const MAPPINGS: usize = 1000;
const READINGS: usize = 10;
/// The requests of one cycle: of each of PCP's and NAT-PMP's five kinds, and of UPnP.
const OF_EACH_KIND: usize = 190;
const OF_UPNP: usize = 50;
const CYCLE: usize = 5 * OF_EACH_KIND + OF_UPNP;
/// New mappings go round so many ports that each has left hold-down before its next turn.
const CYCLES_PER_TURN: usize = 300;

pub fn measure(rig: &Rig) -> Result<Findings> {
    let cycles = rig.size(1_000_000, 20_000) / CYCLE / READINGS;
    let quota = format!("policy.mappings_per_subscriber = {}", MAPPINGS + OF_EACH_KIND);
    let lab = Topology::home().config("home", &quota).start(&rig.portgate)?;
    let resident = || daemon::resident_bytes(lab.gateway("home")).map(|bytes| bytes as f64 / 1e6);
    let (pcp, upnp, empty) = (PcpClient::new(&lab)?, UpnpClient::new(&lab)?, resident()?);
    upnp.add(ports(0..OF_UPNP))?;
    pcp.map(UDP, ports(OF_UPNP..MAPPINGS))?;
    let filled = resident()?;
    let readings = rig.interleave(&mut [0..], READINGS, |numbers| {
        numbers.take(cycles).try_for_each(|number| cycle(&pcp, &upnp, number))?;
        resident()
    })?;
    let (readings, step) = (&readings[0], cycles * CYCLE);
    server::check_count(&lab, MAPPINGS)?;
    let mut findings = Findings::new(
        "The daemon's resident memory. The requests are equal shares of PCP adds, deletes, renewals and ANNOUNCE \
         and of NAT-PMP's address request; one in twenty is a UPnP renewal. The store is on tmpfs, for speed.",
    );
    let most = readings.iter().copied().fold(filled, f64::max);
    findings.goal(format!("MB resident with {MAPPINGS} mappings, at most"), most, AtMost(20.0));
    let figure = format!("Resident after {} requests, over that after {step}", step * READINGS);
    findings.goal(figure, readings[READINGS - 1] / readings[0], AtMost(1.05));
    let after = (1..=READINGS).map(|reading| format!("portgate, after {} requests", reading * step));
    let names = ["portgate, empty".into(), format!("portgate, {MAPPINGS} mappings")].into_iter().chain(after);
    let megabytes = [&[empty, filled], &readings[..]].concat();
    findings.tables.push(Table::new("resident", "Resident memory", names).column(
        "megabytes",
        "MB",
        megabytes,
    ));
    Ok(findings)
}

fn cycle(pcp: &PcpClient, upnp: &UpnpClient, number: usize) -> Result<()> {
    let batch =
        |first: usize, place: usize| ports(first + place * OF_EACH_KIND..first + (place + 1) * OF_EACH_KIND);
    let fresh = batch(0, number % CYCLES_PER_TURN);
    let renewed = batch(OF_UPNP, number % ((MAPPINGS - OF_UPNP) / OF_EACH_KIND));
    pcp.map(TCP, fresh.clone())?;
    pcp.ask(fresh.map(|port| Request::Delete(TCP, port)))?;
    pcp.ask(renewed.flat_map(|port| [Request::Map(UDP, port), Request::Announce, Request::Address]))?;
    upnp.add(ports(0..OF_UPNP)).map(drop)
}
