//! What a NAT-PMP or UPnP router sends, through the parsers and the relay.

use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use super::messages;
use crate::config::{Config, UpstreamProtocol};
use crate::net::UplinkId;
use crate::table::testing::Bench;
use crate::upstream::{Arrival, CallId};
use crate::wire::http::{Reading, Url};
use crate::wire::igd::Connection;
use crate::wire::pcp::SERVER_PORT;
use crate::wire::ssdp::{self, Found};

const WAN: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 168, 0, 2));
const ROUTER: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 168, 0, 1));
/// One forward of a port and one of a range, so that the relay has something to ask for.
const FILE: &str = "wan.interface = 'wan'
    lan.interfaces = ['lan']
    forward = [
        { protocol = 'tcp', external_port = 8080, internal = '192.168.1.10' },
        { protocol = 'udp', external_port = '5000-5002', internal = '192.168.1.10' },
    ]";

pub fn natpmp_response(input: &[u8]) {
    converse(UpstreamProtocol::NatPmp, input);
}

/// Each message is a search response or an HTTP response, whichever the relay waits for.
pub fn upnp_response(input: &[u8]) {
    Found::parse(input);
    if let Some(location) = Url::parse(&format!("http://{ROUTER}/")) {
        Connection::all_in(input, &location);
    }
    converse(UpstreamProtocol::Upnp, input);
}

/// Whatever the router says, the relay talks to nobody else.
fn converse(protocol: UpstreamProtocol, input: &[u8]) {
    let mut config = Config::parse("fuzz", FILE.as_bytes()).unwrap();
    config.upstream.protocols = vec![protocol];
    let mut bench = Bench::with(config, WAN, Instant::now());
    let mut relay = bench.relay([3; 32], 1);
    relay.set_router(Some(ROUTER));
    let mut call: Option<CallId> = None;
    for message in messages(input) {
        for _ in 0..3 {
            bench.settle();
            for transmit in bench.drive_relay(&mut relay) {
                assert!([ROUTER, ssdp::GROUP.into()].contains(&transmit.server.ip()));
                call = transmit.call;
            }
        }
        let response =
            if let Reading::Whole(response) = Reading::of(message, true) { Some(response) } else { None };
        let datagram =
            Arrival::Datagram { source: (ROUTER, SERVER_PORT).into(), destination: None, bytes: message };
        let arrival = call.take().map_or(datagram, |call| Arrival::Response(call, response.as_ref()));
        let now = bench.now;
        let _ = bench
            .table
            .exchange(UplinkId::FIRST, now, |table, errands| relay.receive(arrival, table, errands, now));
        // An empty message lets time pass, which brings retries, tidying and the heartbeat.
        bench.advance(Duration::from_secs(if message.is_empty() { 5 } else { 0 }));
    }
}
