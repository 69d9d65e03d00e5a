//! One NAT for many B4s, and for others beside them.

use std::net::{Ipv6Addr, SocketAddr};

use gateway::lab::{CARRIER_LAN, CLIENT, HOME_LAN, HOME_WAN, PUBLIC, REMOTE, Topology, embedded, exchange};

use super::start_on;
use super::traffic::carry;
use crate::raw::await_drop;
use crate::support::*;

const SECOND: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 3);

on_both_hooks!(
    subscribers_with_one_inner_address_are_kept_apart_and_can_hairpin,
    nat44_and_nat64_serve_beside_it,
);

fn two_subscribers(config: &str) -> Topology {
    Topology::dslite().subscriber("twin", "flat", SECOND).config("carrier", config)
}

fn subscribers_with_one_inner_address_are_kept_apart_and_can_hairpin(mode: &str) {
    let lab = start_on(mode, two_subscribers("nat.filtering = 'endpoint-independent'"));
    let outside = lab.host("remote").udp((REMOTE, 7000)).unwrap();
    let [first, second] = ["client", "twin"].map(|host| {
        lab.host(host).sysctl("net/ipv4/ip_no_pmtu_disc", "1").unwrap();
        lab.host(host).udp((CLIENT, 4000)).unwrap()
    });
    let seen = || [&first, &second].map(|inside| round_trip(inside, (REMOTE, 7000), &outside));
    let public = seen();
    assert!(public[0] == (PUBLIC, 4000).into() && public[1].ip() == PUBLIC && public[1] != public[0]);
    assert_eq!([seen(), seen()], [public; 2]);

    for len in [10, 10, 1472, 5000] {
        assert_eq!(carry(&first, public[1], &second, len), public[0]);
        assert_eq!(carry(&second, public[0], &first, len), public[1]);
    }
    let outgoing = lab.host("twin").run(|| {
        let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&SocketAddr::from((CLIENT, 5000)).into()).unwrap();
        socket
    });
    let server = lab.host("remote").listen((REMOTE, 7000)).unwrap();
    outgoing.connect(&server.local_addr().unwrap().into()).unwrap();
    let listener = lab.host("twin").listen((CLIENT, 5000)).unwrap();
    let caller = lab.host("client").connect((PUBLIC, 5000)).unwrap();
    let (called, source) = listener.accept().unwrap();
    assert_eq!(source.ip(), PUBLIC);
    exchange(&caller, &called, 1 << 20).unwrap();

    drop(second);
    first.connect(public[1]).unwrap();
    first.send(b"is anyone there?").unwrap();
    assert_eq!(first.recv(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::ConnectionRefused);
    assert_eq!(lab.gateways().iter().map(drops).sum::<u64>(), 0);
}

#[test]
fn quotas_count_against_the_b4() {
    let lab =
        start_on("tc", two_subscribers("nat.sessions_per_subscriber = 2\nnat.hosts_per_subscriber = 3"));
    // The mapping by which a B4 learns its public address makes it the first of its own hosts.
    lab.gateway("home").wait_for_public_address(PUBLIC).unwrap();
    let outside = lab.host("remote").udp((REMOTE, 7000)).unwrap();
    let socket = |host, address| lab.host(host).udp((address, 0)).unwrap();
    confirm(&socket("client", CLIENT), (REMOTE, 7000), &outside);
    confirm(&socket("home", HOME_LAN), (REMOTE, 7000), &outside);
    assert_not_delivered(&socket("client", CLIENT), (REMOTE, 7000), &outside);
    await_drop(lab.gateway("carrier"), "session_quota");
    lab.host("client").add_address("eth0", "192.168.1.11/24").unwrap();
    assert_not_delivered(&socket("client", [192, 168, 1, 11].into()), (REMOTE, 7000), &outside);
    await_drop(lab.gateway("carrier"), "host_quota");
    round_trip(&socket("twin", CLIENT), (REMOTE, 7000), &outside);
}

fn nat44_and_nat64_serve_beside_it(mode: &str) {
    let lab = Topology::dslite()
        .plug("access", "dual", "eth0", &[&format!("{HOME_WAN}/24"), &format!("{SECOND}/64")])
        .route("dual", "0.0.0.0/0", CARRIER_LAN)
        .route("dual", "::/0", gateway::lab::AFTR)
        .config("carrier", "nat.filtering = 'endpoint-independent'\n[nat64]\nprefix = '64:ff9b::/96'");
    let lab = start_on(mode, lab);
    lab.host("carrier").add_address("lan", &format!("{CARRIER_LAN}/24")).unwrap();
    let (dual, outside) = (lab.host("dual"), lab.host("remote").udp((REMOTE, 7000)).unwrap());
    let tunnelled = lab.host("client").udp((CLIENT, 4000)).unwrap();
    let (ipv4, ipv6) = (dual.udp((HOME_WAN, 4001)).unwrap(), dual.udp((SECOND, 4002)).unwrap());
    for _ in 0..3 {
        assert_eq!(round_trip(&tunnelled, (REMOTE, 7000), &outside), (PUBLIC, 4000).into());
        assert_eq!(round_trip(&ipv4, (REMOTE, 7000), &outside), (PUBLIC, 4001).into());
        assert_eq!(round_trip(&ipv6, (embedded(REMOTE), 7000), &outside), (PUBLIC, 4002).into());
    }
    assert_eq!(round_trip(&tunnelled, (PUBLIC, 4001), &ipv4), (PUBLIC, 4000).into());
    assert_eq!(round_trip(&tunnelled, (PUBLIC, 4002), &ipv6), (embedded(PUBLIC), 4000).into());
    // It would come from a stand-in address.
    assert_not_delivered(&tunnelled, (HOME_WAN, 4001), &ipv4);
}
