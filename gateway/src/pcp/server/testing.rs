//! The server in front of a table on an in-memory kernel.

use std::net::{Ipv6Addr, SocketAddr};
use std::sync::LazyLock;

use super::{Reply, Server, Verdict};
use crate::host::{Link, Network, Route};
use crate::table::testing::{Bench, GATEWAY};

static NETWORK: LazyLock<Network> = LazyLock::new(|| {
    let link = |index, name: &str, addresses: &[&str]| Link {
        index,
        name: name.into(),
        addresses: addresses.iter().map(|address| address.parse().unwrap()).collect(),
        ..Link::default()
    };
    let route = |to: &str, link| Route { destination: to.parse().unwrap(), router: None, link, source: None };
    Network {
        links: vec![
            link(1, "wan", &["203.0.113.1/24", "10.9.0.1/24"]),
            link(2, "lan", &["192.168.1.1/24", "2001:db8:1::1/64"]),
        ],
        routes: vec![route("0.0.0.0/0", 1), route("10.0.0.0/8", 2)],
        ..Network::default()
    }
});

/// The addresses of the one host that has several.
pub const SIBLINGS: [Ipv6Addr; 3] = [
    Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 0x10),
    Ipv6Addr::new(0x2001, 0xdb8, 1, 0, 0, 0, 0, 0xabcd),
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0x10),
];

pub fn server(bench: &Bench) -> Server<'_> {
    Server {
        config: &bench.config,
        network: &NETWORK,
        table: &bench.table,
        pool_address: None,
        sibling: None,
        now: bench.now,
    }
}

/// Every reply to the datagram; none if it is ignored or passed on.
pub fn exchange(bench: &mut Bench, source: SocketAddr, datagram: &[u8]) -> Vec<Reply> {
    let asked = server(bench).sibling_to_confirm(datagram, source);
    let sibling =
        asked.filter(|&it| SIBLINGS.contains(&it) && SIBLINGS.iter().any(|&own| own == source.ip()));
    let server = Server { sibling, ..server(bench) };
    match server.handle(datagram, source, GATEWAY) {
        Verdict::Ignore(_) | Verdict::PassOn(_) => Vec::new(),
        Verdict::Reply(reply) => vec![reply],
        Verdict::Submit(jobs) => jobs
            .into_iter()
            .map(|job| (job.finish)(bench.run(job.command), bench.table.epoch(bench.now)))
            .collect(),
    }
}
