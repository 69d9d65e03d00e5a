//! A pool of external addresses, and ports in blocks.

mod exhaustion;
mod restarts;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use gateway::lab::{
    B4, CLIENT, CLIENT6, HOME_LAN, Lab, PUBLIC, REMOTE, Topology, embedded, exchange, wait_for,
};

use crate::pcp_command::{NONCE, external, granted, refused};
use crate::raw::assert_path_taken;
use crate::support::*;

const CONSOLE: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 200);
const SERVER: (Ipv4Addr, u16) = (REMOTE, 7000);
/// On the WAN's link, where only the programs answer ARP for it.
const ON_LINK: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 32);
const ROUTED: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 8);
const BLOCKS: &str = "wan.addresses = ['203.0.113.32/30']\ncarrier.port_block = 512";

on_both_hooks!(
    a_subscriber_has_one_address_whoever_asks,
    the_hosts_of_one_prefix_or_b4_share_an_address_and_blocks,
);

fn start_all(topology: Topology) -> Lab {
    launch(topology.route("remote", "198.51.100.0/24", PUBLIC))
}

fn two_subscribers(config: &str) -> Lab {
    start_all(Topology::home().lan_host("console", CONSOLE).config("home", config))
}

/// The first endpoint of the block of 512 ports.
fn block(external: SocketAddr) -> SocketAddr {
    SocketAddr::new(external.ip(), external.port() & !511)
}

fn map(lab: &Lab, host: &str, arguments: &str) -> SocketAddr {
    external(&granted(lab.host(host), &format!("map {arguments} --nonce {NONCE}")))
}

/// The external endpoint of a new flow.
#[track_caller]
fn flow_from(lab: &Lab, host: &str, address: impl Into<IpAddr>) -> SocketAddr {
    let inside = lab.host(host).udp((address.into(), 0)).unwrap();
    let outside = lab.host("remote").udp((REMOTE, 0)).unwrap();
    let server: IpAddr =
        if inside.local_addr().unwrap().is_ipv6() { embedded(REMOTE).into() } else { REMOTE.into() };
    round_trip(&inside, (server, outside.local_addr().unwrap().port()), &outside)
}

#[track_caller]
fn assert_reaches(lab: &Lab, external: SocketAddr, host: &str, internal: impl Into<SocketAddr>) {
    let listener = lab.host(host).listen(internal).unwrap();
    let outside = lab.host("remote").connect(external).unwrap();
    exchange(&outside, &listener.accept().unwrap().0, 64 << 10).unwrap();
}

fn a_subscriber_has_one_address_whoever_asks(mode: &str) {
    let lab = two_subscribers(&format!(
        "datapath.mode = '{mode}'\nwan.addresses = ['{ON_LINK}', '{ROUTED}']\n\
         carrier.port_block = 256\ncarrier.deterministic = '192.168.1.0/24'"
    ));
    let home = lab.gateway("home");
    for (host, inside, address) in [("client", CLIENT, ON_LINK), ("console", CONSOLE, ROUTED)] {
        let run = |program, arguments: &str| {
            lab.host(host).output(program, &Vec::from_iter(arguments.split(' '))).unwrap()
        };
        assert_contains(&run("natpmpc", &format!("-g {HOME_LAN}")), &[&format!("address : {address}")]);
        assert_contains(&run("upnpc", "-i -s"), &[&format!("ExternalIPAddress = {address}")]);

        // RFC 7422 §2: 128 subscribers for each address, in order.
        let first = 1024 + u16::from(inside.octets()[3] % 128) * 256;
        let mapped = map(&lab, host, "tcp 8000");
        for external in [flow_from(&lab, host, inside), mapped] {
            assert_eq!((external.ip(), external.port() & !255), (address.into(), first));
        }
        assert_reaches(&lab, mapped, host, (inside, 8000));
        run("ping", &format!("-n -c1 -w20 -s3000 {REMOTE}"));

        // Both get this port, each on its own address.
        assert_contains(&run("upnpc", &format!("-i -a {inside} 8001 60000 tcp")), &["is redirected"]);
        assert_reaches(&lab, (address, 60_000).into(), host, (inside, 8001));
        assert_eq!(refused(lab.host(host), "map tcp 0"), "UNSUPP_PROTOCOL");
    }
    let listener = lab.host("console").listen((CONSOLE, 8001)).unwrap();
    let caller = lab.host("client").connect((ROUTED, 60_000)).unwrap();
    let (called, source) = listener.accept().unwrap();
    assert_eq!(source.ip(), ON_LINK);
    exchange(&caller, &called, 64 << 10).unwrap();

    assert_contains(
        &home.output(&["status"]).unwrap(),
        &["subscribers: 2, blocks: 4 of 504 (fixed: 2 of 256)"],
    );
    assert_path_taken(home, mode);
}

fn the_hosts_of_one_prefix_or_b4_share_an_address_and_blocks(mode: &str) {
    let config = format!("datapath.mode = '{mode}'\n{BLOCKS}");
    let neighbour = "2001:db8:1::11".parse().unwrap();
    let lab = start_all(Topology::nat64().lan_host6("console", neighbour).config("home", &config));
    let mapped = map(&lab, "client", "tcp 8000 -6 --external-address 0.0.0.0");
    let flows = [flow_from(&lab, "client", CLIENT6), flow_from(&lab, "console", neighbour)];
    assert_eq!(flows.map(block), [block(mapped); 2]);
    assert_reaches(&lab, mapped, "client", (CLIENT6, 8000));
    assert_path_taken(lab.gateway("home"), mode);

    let second = (B4.to_bits() + 1).into();
    let lab = start_all(Topology::dslite().subscriber("twin", "flat", second).config("carrier", &config));
    let flows = [flow_from(&lab, "client", CLIENT), flow_from(&lab, "home", HOME_LAN)];
    lab.gateway("home").wait_for_public_address(crate::raw::v4(Ok(flows[0])).ip().to_owned()).unwrap();
    let mapped = map(&lab, "client", "tcp 8000");
    assert_eq!((block(flows[1]), mapped.ip()), (block(flows[0]), flows[0].ip()));
    assert_reaches(&lab, mapped, "client", (CLIENT, 8000));
    assert_ne!(block(flow_from(&lab, "twin", CLIENT)), block(flows[0]));
    assert_path_taken(lab.gateway("carrier"), mode);
}

#[test]
fn a_suggested_port_takes_its_block_within_the_quota() {
    let lab = two_subscribers(&format!("{BLOCKS}\ncarrier.blocks_per_subscriber = 2"));
    let at = |port| SocketAddr::from(([203, 0, 113, 34], port));
    let suggest = |port: u16| format!("tcp {port} --external-address 203.0.113.34 --external-port {port}");
    let insist = |host, port| refused(lab.host(host), &format!("map {} --prefer-failure", suggest(port)));
    assert_eq!(map(&lab, "client", &suggest(20_000)), at(20_000));
    assert_eq!(block(flow_from(&lab, "client", CLIENT)), block(at(20_000)));

    // The port is free, but the block is another's.
    assert_eq!(insist("console", 20_001), "CANNOT_PROVIDE_EXTERNAL");
    assert_eq!(map(&lab, "client", &suggest(30_000)), at(30_000));
    assert_eq!(insist("client", 40_000), "CANNOT_PROVIDE_EXTERNAL");
    for instead in [&suggest(40_000), "udp 5000 --ports 16", "tcp 5000 --external-address 203.0.113.33"] {
        assert!([20_000, 30_000].map(at).map(block).contains(&block(map(&lab, "client", instead))));
    }
    assert_eq!(lab.gateway("home").count("/pool/blocks_used").unwrap(), 2);
}

#[test]
fn a_block_goes_back_when_its_last_mapping_has_gone() {
    let lab = two_subscribers(&format!("{BLOCKS}\nnat.udp_timeout = 1"));
    let home = lab.gateway("home");
    let kept = map(&lab, "console", "tcp 8000");
    map(&lab, "client", "udp 8000 --external-port 20000");
    flow_from(&lab, "client", CLIENT);
    granted(lab.host("client"), &format!("map udp 8000 --delete --nonce {NONCE}"));
    wait_for("one subscriber to be left", || Ok(home.count("/pool/subscribers")? == 1)).unwrap();
    assert_eq!(home.count("/pool/blocks_used").unwrap(), 1);
    assert_eq!(block(flow_from(&lab, "console", CONSOLE)), block(kept));
}
