//! What is read from the disk or handed over by a DHCP client.

use std::time::Duration;

use super::messages;
use crate::config::Config;
use crate::net::is_host;
use crate::store::{self, Clock};
use crate::table::MappingId;
use crate::table::testing::{Bench, EXTERNAL};
use crate::wire::dhcp::{v4_servers, v6_servers};

/// A file is refused with a message, or a table can start on it.
pub fn config(input: &[u8]) {
    match Config::parse("portgate.toml", input) {
        Ok(config) => Bench::with(config, EXTERNAL, std::time::Instant::now()).restart(),
        Err(error) => assert!(error.0.contains("portgate.toml"), "{error}"),
    }
}

/// Every server that an option names can be asked.
pub fn dhcp(input: &[u8]) {
    let instances: Vec<_> = messages(input).map(<[u8]>::to_vec).collect();
    for server in [v4_servers(input), v6_servers(&instances)].into_iter().flatten().flatten() {
        assert!(!server.is_empty() && server.iter().all(|&address| is_host(address)), "{server:?}");
    }
}

/// Records that can be read can be written again, restored and run out.
pub fn record(input: &[u8]) {
    let (clock, mut bench) = (Clock::read().unwrap(), Bench::new());
    for (bytes, id) in messages(input).zip((1..).map(MappingId)) {
        bench.disk.extend(store::fuzzing::decode(id, bytes, &clock).map(|record| (id, record)));
    }
    bench.restart();
    bench.advance(Duration::from_hours(24 * 8));
}

/// A table can start on whatever is salvaged from a damaged store.
pub fn salvage(input: &[u8]) {
    let (clock, mut bench) = (Clock::read().unwrap(), Bench::new());
    bench.disk.extend(store::fuzzing::salvage(input, &clock).into_iter().map(|it| (it.mapping.id, it)));
    bench.restart();
}
