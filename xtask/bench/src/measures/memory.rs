//! The kernel memory that sessions take, beside conntrack's.

use anyhow::Result;

use crate::contender::Contender::{self, Nftables, Xdp};
use crate::frames::{Flow, Protocol};
use crate::report::Bound::AtMost;
use crate::report::{Cell, Findings, Table};
use crate::rig::Rig;
use crate::statistics::Spread;
use crate::testbed::Plan;
use crate::{daemon, machine, site};

/// The default of `nat.max_sessions`.
const FULL_TABLE: usize = 262_144;
const SMALL_TABLE: usize = 16_384;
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
    // Three protocols make the most mappings that one address can have.
    let mixed = |count: usize| {
        [Protocol::Udp, Protocol::Tcp, Protocol::Icmp]
            .map(|it| site::flows(it, count / 3, rig.flows))
            .concat()
    };
    let mut findings = Findings::new(format!(
        "Kernel memory; rounds: {rounds}. *Empty* is portgate's maps and programs as the kernel accounts them, and \
         for conntrack its two tables of buckets, computed from their size. *Entries* is the growth of the slab \
         caches as the sessions open. Each protocol uses up to {} ports. Tables have their default sizes, but for \
         the small router's.",
        rig.flows
    ));
    let full = mixed(rig.size(FULL_TABLE, 30_000).min(machine::conntrack_capacity()?));
    let udp = site::flows(Protocol::Udp, rig.flows, rig.flows);
    for (id, kind, room, flows, most_megabytes) in [
        ("udp", "UDP", FULL_TABLE, udp, None),
        ("full", "UDP, TCP and ICMP", FULL_TABLE, full, Some(100.0)),
        ("small", "UDP, TCP and ICMP, on a small router", SMALL_TABLE, mixed(SMALL_TABLE), Some(16.0)),
    ] {
        let title = format!("{} sessions of {kind}", flows.len());
        let (table, [ours, theirs]) = compare(rig, (id, &title), room, &flows, rounds)?;
        findings.tables.push(table);
        if id == "full" {
            findings.goal(
                format!("{title}: memory over conntrack's"),
                theirs.times_cheaper_than(ours),
                AtMost(1.0),
            );
        }
        if let Some(most) = most_megabytes {
            let figure = format!("MB in all, with {} sessions in a table of {room}", flows.len());
            findings.goal(figure, ours.median * flows.len() as f64 / MEGABYTE, AtMost(most));
        }
    }
    Ok(findings)
}

/// Returns the table, and the bytes for each session of portgate and of conntrack. `room` is `nat.max_sessions`.
fn compare(
    rig: &Rig,
    (id, title): (&str, &str),
    room: usize,
    flows: &[Flow],
    rounds: usize,
) -> Result<(Table, [Spread; 2])> {
    let mut contenders = [Xdp, Nftables];
    let samples =
        rig.interleave(&mut contenders, rounds, |&mut contender| usage(rig, contender, room, flows))?;
    let spreads = |figure: &dyn Fn(&Usage) -> f64| -> Vec<_> {
        samples.iter().map(|rounds| Spread::of(rounds.iter().map(figure))).collect()
    };
    let count = flows.len() as f64;
    let each = spreads(&|it| (it.empty + it.entries) / count);
    let both = [each[0], each[1]];
    let locked = samples.iter().map(|rounds| Cell::Ratio(rounds[0].locked.map(|bytes| bytes / MEGABYTE)));
    let table = Table::new(id, title, contenders)
        .column("empty_mb", "Empty, MB", spreads(&|it| it.empty / MEGABYTE))
        .column("entry_bytes", "Entries, bytes a session", spreads(&|it| it.entries / count))
        .column("session_bytes", "In all, bytes a session", each)
        .plotted()
        .column("total_mb", "In all, MB", spreads(&|it| (it.empty + it.entries) / MEGABYTE))
        .column("memlock_mb", "By memlock, MB", locked);
    Ok((table, both))
}

fn usage(rig: &Rig, contender: Contender, room: usize, flows: &[Flow]) -> Result<Usage> {
    let plan = Plan::site(contender).config(&format!("nat.max_sessions = {room}"));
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
