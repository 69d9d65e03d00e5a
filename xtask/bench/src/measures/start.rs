//! How long the daemon takes to serve when its store is large.

use std::time::Instant;

use anyhow::Result;

use crate::frames::FIRST_PORT;
use crate::pcp_client::{PcpClient, ports};
use crate::pcp_message::{TCP, UDP};
use crate::report::Bound::AtMost;
use crate::report::{Findings, Table};
use crate::rig::Rig;
use crate::server::{self, Server};
use crate::statistics::Spread;

/// What the daemon finds in the kernel.
#[derive(Clone, Copy, PartialEq)]
enum Kernel {
    Pinned,
    Empty,
}

pub fn measure(rig: &Rig) -> Result<Findings> {
    let (count, rounds) = (rig.size(100_000, 2000), rig.fewer_rounds(17));
    let (idle, busy) = (Server::portgate(rig)?, Server::portgate(rig)?);
    rig.doing(format!("making {count} mappings"));
    let client = PcpClient::new(&busy.lab)?;
    [UDP, TCP].into_iter().try_for_each(|protocol| client.map(protocol, ports(0..count / 2)))?;
    let mut cases =
        [(&idle, 0, Kernel::Empty), (&busy, count, Kernel::Empty), (&busy, count, Kernel::Pinned)];
    let seconds =
        Spread::each(&rig.interleave(&mut cases, rounds, |&mut (server, count, kernel)| {
            start_again(server, count, kernel)
        })?);
    let mut findings = Findings::new(format!(
        "From the start of `portgate run` until `portgate status` succeeds, which is tried every 0.1 s at \
         least; rounds: {rounds}. A restart finds the pinned maps. A boot finds none, but has the store in \
         the page cache."
    ));
    findings.goal(format!("Seconds to boot with {count} mappings"), seconds[1].median, AtMost(3.0));
    findings.goal(format!("Seconds to restart with {count} mappings"), seconds[2].median, AtMost(3.0));
    let names = cases.map(|(_, count, kernel)| {
        format!("portgate, {}, {count} mappings", if kernel == Kernel::Empty { "boot" } else { "restart" })
    });
    findings.tables.push(Table::new("start", "Time to serve", names).column("seconds", "Seconds", seconds));
    Ok(findings)
}

fn start_again(server: &Server, count: usize, kernel: Kernel) -> Result<f64> {
    let gateway = server.lab.gateway("home");
    gateway.stop()?;
    if kernel == Kernel::Empty {
        gateway.output(&["detach"])?;
    }
    let start = Instant::now();
    gateway.start()?;
    let elapsed = start.elapsed();
    server::check_count(&server.lab, count)?;
    if count > 0 {
        server::check_forwards(&server.lab, FIRST_PORT)?;
    }
    Ok(elapsed.as_secs_f64())
}
