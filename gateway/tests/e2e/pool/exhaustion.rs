//! A pool with no room left, and one that could never have enough.

use std::io::ErrorKind;
use std::net::Ipv6Addr;

use etherparse::{Icmpv4Slice, IpNumber};
use gateway::lab::{HOME_LAN6, Namespace};

use super::*;
use crate::doctor::assert_finds;
use crate::raw::{Raw, await_drop};

const ONE_BLOCK: &str = "wan.addresses = ['203.0.113.32']\nwan.ports = '1024-1535'\ncarrier.port_block = 512";

/// The host's own stack must believe the error, and find the socket that it is about.
#[track_caller]
fn assert_told(host: &Namespace, server: impl Into<SocketAddr>) {
    assert_eq!(host.connect(server).unwrap_err().kind(), ErrorKind::HostUnreachable);
}

#[test]
fn a_new_subscriber_is_told_and_counted_and_the_old_one_goes_on() {
    let lab = two_subscribers(ONE_BLOCK);
    let (home, console) = (lab.gateway("home"), lab.host("console"));
    let (inside, outside) = connect_out(&lab);

    let errors = Raw::open(console, IpNumber::ICMP);
    console.udp((CONSOLE, 4000)).unwrap().send_to(b"?", SERVER).unwrap();
    let (_, error) = errors.receive();
    let error = Icmpv4Slice::from_slice(&error).unwrap();
    assert_eq!((error.type_u8(), error.code_u8()), (3, 1));
    assert_eq!(error.checksum(), error.icmp_type().calc_checksum(error.payload()));
    assert_eq!(home.count("/drops/pool_exhausted").unwrap(), 1);
    assert_told(console, SERVER);
    assert_eq!(refused(console, "map tcp 8000"), "NO_RESOURCES");
    assert_eq!(home.count("/refusals/pcp/pool_exhausted").unwrap(), 1);
    assert_finds(home, &["warning tables: *pool_exhausted*wan.addresses"]);

    exchange(&inside, &outside, 64 << 10).unwrap();
    assert_eq!(block(flow_from(&lab, "client", CLIENT)), (ON_LINK, 1024).into());
    assert_reaches(&lab, map(&lab, "client", "tcp 8000"), "client", (CLIENT, 8000));

    home.reconfigure("wan.addresses = ['203.0.113.32/31']").unwrap();
    wait_for("room for the console", || {
        Ok(console.output("ping", &["-c1", "-w1", &REMOTE.to_string()]).is_ok())
    })
    .unwrap();
    assert_eq!(block(flow_from(&lab, "console", CONSOLE)), ([203, 0, 113, 33], 1024).into());
    exchange(&inside, &outside, 64 << 10).unwrap();
}

#[test]
fn an_ipv6_host_is_told_too() {
    let stranger: Ipv6Addr = "2001:db8:2::10".parse().unwrap();
    let topology = Topology::nat64()
        .plug("lan", "console", "eth0", &[&format!("{stranger}/32")])
        .route("console", "::/0", HOME_LAN6)
        .config("home", ONE_BLOCK);
    let lab = start_all(topology);
    lab.host("home").add_address("lan", "2001:db8:2::1/64").unwrap();
    flow_from(&lab, "client", CLIENT6);
    // RFC 7915 §4.2 makes "no route to destination" of it.
    let error = lab.host("console").connect((embedded(REMOTE), 7000)).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::NetworkUnreachable);
    await_drop(lab.gateway("home"), "pool_exhausted");
    flow_from(&lab, "client", CLIENT6);
}

#[test]
fn a_host_behind_a_b4_is_told_too() {
    let topology = Topology::dslite().subscriber("twin", "flat", (B4.to_bits() + 1).into());
    let lab = topology.config("carrier", ONE_BLOCK).build(PORTGATE).unwrap();
    ["carrier", "home"].iter().for_each(|name| lab.gateway(name).start().unwrap());
    flow_from(&lab, "client", CLIENT);
    lab.gateway("flat").start().unwrap();
    assert_told(lab.host("twin"), SERVER);
    await_drop(lab.gateway("carrier"), "pool_exhausted");
    flow_from(&lab, "client", CLIENT);
}

#[test]
fn check_refuses_a_pool_that_cannot_work_and_shows_the_arithmetic() {
    let host = Namespace::new().unwrap();
    for (keys, words) in [
        (
            "wan.addresses = ['192.0.2.0/24', '192.0.2.64/26']",
            "they share the 64 addresses from 192.0.2.64 to 192.0.2.127",
        ),
        (
            &format!("{BLOCKS}\ncarrier.deterministic = '100.64.0.0/22'"),
            "1024 subscribers, but there are 504 blocks: 64512 ports / 512 = 126 on each of 4 addresses",
        ),
        ("carrier.deterministic = '100.64.0.0/22'", "needs carrier.port_block"),
    ] {
        host.write("/run/pool.toml", &format!("wan.interface = 'a'\nlan.interfaces = ['b']\n{keys}"))
            .unwrap();
        Outcome::of(host.command(PORTGATE).args(["check", "--config", "/run/pool.toml"]))
            .assert_refused(2, &[words]);
    }
}
