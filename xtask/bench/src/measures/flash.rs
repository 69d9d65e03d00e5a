//! How many bytes a request makes the daemon write to the disk.

use std::fs;

use anyhow::{Context, Result, ensure};
use gateway::lab::{CLIENT, ControlPoint, PortMapping};

use crate::daemon::fields;
use crate::pcp_client::{PcpClient, ports};
use crate::pcp_message::UDP;
use crate::report::Bound::AtMost;
use crate::report::{Findings, Table};
use crate::rig::Rig;
use crate::server::{self, Server};

/// The kinds of request, each with a third of the table.
#[derive(Clone, Copy)]
enum Repeat {
    Pcp,
    /// With this lease.
    Upnp(&'static str),
}

const REPEATS: [(&str, &str, Repeat); 3] = [
    ("permanent", "Permanent AddPortMapping, repeated", Repeat::Upnp("0")),
    ("pcp", "PCP renewal", Repeat::Pcp),
    ("upnp", "UPnP renewal", Repeat::Upnp("3600")),
];

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (held, requests) = (rig.size(30, 5), rig.size(1500, 10));
    // miniupnpd writes the same for every request, and takes far longer over each.
    let servers = [(Server::portgate(rig)?, requests), (Server::miniupnpd(rig)?, held)];
    let mut rows = Vec::new();
    for (server, requests) in &servers {
        rig.doing(format!("renewing in {}", server.name));
        rows.push(kibibytes(server, held, *requests).with_context(|| format!("{} failed", server.name))?);
    }
    let mut findings = Findings::new(format!(
        "KiB that the daemon writes for each request, by write_bytes in /proc/PID/io, with {} mappings in the \
         table. The requests come one at a time, and the file system is synced after each, as if minutes lay \
         between them. portgate gets {requests} of each kind, which fill and empty its renewal log, and miniupnpd \
         {held}. portgate syncs before it answers. miniupnpd writes its lease file and never syncs it.",
        held * REPEATS.len()
    ));
    let mut table = Table::new("written", "KiB written for each request", servers.iter().map(|it| it.0.name));
    for (place, (id, title, repeat)) in REPEATS.into_iter().enumerate() {
        let bound = if matches!(repeat, Repeat::Upnp("0")) { 0.0 } else { 8.0 };
        findings.goal(format!("{title}: KiB written"), rows[0][place], AtMost(bound));
        table = table.column(id, title, rows.iter().map(|row| row[place]));
    }
    findings.tables.push(table);
    Ok(findings)
}

/// The average for each of [`REPEATS`].
fn kibibytes(server: &Server, held: usize, requests: usize) -> Result<Vec<f64>> {
    let (pcp, point) =
        (PcpClient::new(&server.lab)?, ControlPoint::discover(server.lab.host("client"), CLIENT)?);
    let ask = |repeat, port: u16| match repeat {
        Repeat::Pcp => pcp.map(UDP, [port].into_iter()),
        Repeat::Upnp(lease) => {
            point.add(&PortMapping { description: "benchmark", lease, ..PortMapping::new("UDP", port, port) })
        }
    };
    let shares = || (0..).step_by(held).map(|first| ports(first..first + held)).zip(REPEATS);
    for (mut ports, (.., repeat)) in shares() {
        ports.try_for_each(|port| ask(repeat, port))?;
    }
    ensure!(written(server)? > 0, "the kernel does not count what the daemon writes");
    let mut averages = Vec::new();
    for (ports, (.., repeat)) in shares() {
        server.sync()?;
        let before = written(server)?;
        for port in ports.clone().cycle().take(requests) {
            ask(repeat, port)?;
            // The kernel counts a block when it turns dirty, so one that stays dirty would count once.
            server.sync()?;
        }
        averages.push((written(server)? - before) as f64 / 1024.0 / requests as f64);
        server::check_forwards(&server.lab, ports.last().context("no port is left")?)?;
    }
    Ok(averages)
}

fn written(server: &Server) -> Result<u64> {
    let io = fields(&fs::read_to_string(format!("/proc/{}/io", server.pid()?))?);
    io.get("write_bytes").copied().context("the kernel has no write_bytes")
}
