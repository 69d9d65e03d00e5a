//! The kernel memory that sessions take, beside conntrack's.

use anyhow::Result;

use crate::contender::Contender::{self, Nftables, Xdp};
use crate::frames::{self, Flow, Protocol};
use crate::report::Bound::AtMost;
use crate::report::{Cell, Findings, Table};
use crate::rig::Rig;
use crate::statistics::Spread;
use crate::testbed::{Layout, Plan};
use crate::{daemon, machine};

/// The default of `nat.max_sessions`.
const FULL_TABLE: usize = 262_144;
const MEGABYTE: f64 = 1e6;

/// In bytes.
struct Usage {
    /// Buckets, caches and programs.
    empty: f64,
    /// What the slab allocator has given out for the sessions.
    entries: f64,
    /// All of it, by BPF's own accounting.
    locked: Option<f64>,
}

pub fn measure(rig: &Rig) -> Result<Findings> {
    let rounds = rig.fewer_rounds(17);
    let third = rig.size(FULL_TABLE, 30_000).min(machine::conntrack_capacity()?) / 3;
    // Three protocols make the most mappings that one address can have.
    let mixed = [Protocol::Udp, Protocol::Tcp, Protocol::Icmp].map(|it| frames::flows(it, third, rig.flows));
    let mut findings = Findings::new(format!(
        "Kernel memory with the default table sizes; rounds: {rounds}. *Empty* is portgate's maps and programs \
         as the kernel accounts them, and for conntrack its two tables of buckets, computed from their size. \
         *Entries* is the growth of the slab caches as the sessions open. Each protocol uses up to {} ports.",
        rig.flows
    ));
    compare(rig, &mut findings, "UDP", &frames::flows(Protocol::Udp, rig.flows, rig.flows), rounds)?;
    let total = compare(rig, &mut findings, "UDP, TCP and ICMP", &mixed.concat(), rounds)?;
    findings.goal(format!("MB in all, with {} sessions", 3 * third), total / MEGABYTE, AtMost(100.0));
    Ok(findings)
}

/// Adds a table and its goal. Returns portgate's bytes in all.
fn compare(rig: &Rig, findings: &mut Findings, kind: &str, flows: &[Flow], rounds: usize) -> Result<f64> {
    let mut contenders = [Xdp, Nftables];
    let samples = rig.interleave(&mut contenders, rounds, |&mut contender| usage(rig, contender, flows))?;
    let spreads = |figure: &dyn Fn(&Usage) -> f64| -> Vec<_> {
        samples.iter().map(|rounds| Spread::of(rounds.iter().map(figure))).collect()
    };
    let (count, title) = (flows.len() as f64, format!("{} sessions of {kind}", flows.len()));
    let each = spreads(&|it| (it.empty + it.entries) / count);
    let (ours, theirs) = (each[0], each[1]);
    findings.goal(format!("{title}: memory over conntrack's"), theirs.times_cheaper_than(ours), AtMost(1.0));
    let locked = samples.iter().map(|rounds| Cell::Ratio(rounds[0].locked.map(|bytes| bytes / MEGABYTE)));
    findings.tables.push(
        Table::new(if kind == "UDP" { "udp" } else { "full" }, &title, contenders)
            .column("empty_mb", "Empty, MB", spreads(&|it| it.empty / MEGABYTE))
            .column("entry_bytes", "Entries, bytes a session", spreads(&|it| it.entries / count))
            .column("session_bytes", "In all, bytes a session", each)
            .plotted()
            .column("total_mb", "In all, MB", spreads(&|it| (it.empty + it.entries) / MEGABYTE))
            .column("memlock_mb", "By memlock, MB", locked),
    );
    Ok(ours.median * count)
}

fn usage(rig: &Rig, contender: Contender, flows: &[Flow]) -> Result<Usage> {
    // A quota takes no memory.
    let plan =
        Plan::new(contender, Layout::Home).config(&format!("nat.sessions_per_subscriber = {FULL_TABLE}"));
    let mut testbed = plan.start(rig, |_| Ok(()))?;
    let locked = |gateways: &[_]| gateways.first().map(daemon::locked_bytes).transpose();
    // One table finds connections, and one their NAT bindings. A bucket is a pointer.
    let buckets = 2 * machine::conntrack("buckets")? * size_of::<usize>();
    let empty = locked(testbed.lab.gateways())?.unwrap_or(buckets as u64);
    machine::settle()?;
    let before = machine::slab_bytes()?;
    testbed.establish(flows.to_vec())?;
    let entries = machine::slab_bytes()? as f64 - before as f64;
    Ok(Usage {
        empty: empty as f64,
        entries,
        locked: locked(testbed.lab.gateways())?.map(|bytes| bytes as f64),
    })
}
