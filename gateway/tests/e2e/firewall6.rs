//! The IPv6 firewall, between real hosts.

use std::net::{IpAddr, Ipv6Addr, UdpSocket};

use gateway::lab::{
    AFTR, B4, CLIENT, CLIENT6, HOME_LAN6, Lab, Namespace, PATIENCE, PUBLIC, PUBLIC6, REMOTE, REMOTE6,
    Topology, embedded, exchange,
};
use socket2::{Domain, Protocol, Socket, Type};

use crate::pcp6::pcp;
use crate::support::*;

on_both_hooks!(
    carries_what_a_host_begins_and_nothing_else,
    ipsec_passes_both_ways_by_default,
    works_beside_nat44_nat64_and_nftables,
    everything_can_be_on_at_once
);

/// Two hops beyond the gateway, on a path with the least MTU.
const FAR6: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0xf, 0, 0, 0, 0, 2);

fn start_with_far_host(mode: &str) -> Lab {
    let topology = Topology::firewall6()
        .plug("far", "remote", "eth1", &["2001:db8:f::1/64"])
        .plug("far", "far", "eth0", &[&format!("{FAR6}/64")])
        .route("far", "::/0", "2001:db8:f::1".parse::<Ipv6Addr>().unwrap())
        .router("remote");
    let lab = start_on(mode, topology);
    lab.host("remote")
        .output("ip", &["route", "add", &FAR6.to_string(), "dev", "eth1", "mtu", "lock", "1280"])
        .unwrap();
    lab
}

/// Moves 4 MiB each way, most of it by the hook that `mode` names.
pub fn assert_bulk_passes(lab: &Lab, mode: &str, from: &str, to: &str, service: (Ipv6Addr, u16)) {
    let counts = || ["xdp", "tc"].map(|it| lab.gateway("home").count(&format!("/packets/{it}")).unwrap());
    let (listener, before) = (lab.host(to).listen(service).unwrap(), counts());
    let caller = lab.host(from).connect(service).unwrap();
    let (called, source) = listener.accept().unwrap();
    assert_eq!(source, caller.local_addr().unwrap());
    exchange(&caller, &called, 4 << 20).unwrap();
    let after = counts();
    let (by_xdp, by_tc) = (after[0] - before[0], after[1] - before[1]);
    assert!(if mode == "xdp" { by_xdp > 20 * by_tc } else { by_xdp == 0 && by_tc > 0 }, "{by_xdp}, {by_tc}");
}

pub fn assert_closed(lab: &Lab, port: u16) {
    let _listener = lab.host("client").listen((CLIENT6, port)).unwrap();
    assert!(lab.host("remote").connect_within((CLIENT6, port), SILENCE).is_err(), "port {port} is open");
}

fn carries_what_a_host_begins_and_nothing_else(mode: &str) {
    let lab = start_with_far_host(mode);
    let (client, remote, gateway) = (lab.host("client"), lab.host("remote"), lab.gateway("home"));
    assert_bulk_passes(&lab, mode, "client", "remote", (REMOTE6, 80));
    assert_large_datagrams_pass(&lab);
    for (host, target) in [(client, REMOTE6), (remote, CLIENT6)] {
        let pings = host.output("ping", &["-c3", "-i0.01", "-s3000", &target.to_string()]).unwrap();
        assert_contains(&pings, &["3 received", "ttl=63"]);
    }
    for method in ["-U", "-I", "-T"] {
        let hops =
            client.output("traceroute", &["-n", "-q1", "-N1", "-m3", method, &FAR6.to_string()]).unwrap();
        assert_contains(&hops, &[" 1  2001:db8:1::1 ", &format!(" 2  {REMOTE6} "), &format!(" 3  {FAR6} ")]);
    }
    // The client learns the path's MTU from a Packet Too Big.
    assert_bulk_passes(&lab, mode, "client", "far", (FAR6, 80));
    assert_contains(&client.output("ip", &["route", "get", &FAR6.to_string()]).unwrap(), &["mtu 1280"]);
    let _own = lab.host("home").listen((PUBLIC6, 22)).unwrap();
    remote.connect((PUBLIC6, 22)).unwrap();
    assert_eq!(gateway.status().unwrap()["drops"], serde_json::json!({}));
    assert!(gateway.count("/sessions").unwrap() >= 5);

    gateway.stop().unwrap();
    assert_closed(&lab, 8000);
    let inside = client.udp((CLIENT6, 9000)).unwrap();
    assert_not_delivered(&remote.udp((REMOTE6, 0)).unwrap(), (CLIENT6, 9000), &inside);
    assert_large_datagrams_pass(&lab);
    gateway.start().unwrap();
    assert!(gateway.count("/drops/filtered").unwrap() >= 2);
}

fn assert_large_datagrams_pass(lab: &Lab) {
    let inside = lab.host("client").udp((CLIENT6, 0)).unwrap();
    let outside = lab.host("remote").udp((REMOTE6, 0)).unwrap();
    for len in [0, 1452, 1453, 9000, 60_000] {
        let (sent, mut received) = (Vec::from_iter((0..len).map(|_| rand::random::<u8>())), vec![0; 65_536]);
        for (from, to) in [(&inside, &outside), (&outside, &inside)] {
            from.send_to(&sent, to.local_addr().unwrap()).unwrap();
            let arrived = to.recv(&mut received).unwrap();
            assert!(received[..arrived] == sent, "{len} bytes to {:?}", to.local_addr());
        }
    }
}

fn ipsec_passes_both_ways_by_default(mode: &str) {
    let lab = start_on(mode, Topology::firewall6());
    let (client, remote) = (lab.host("client"), lab.host("remote"));
    // The remote host sends first each time, so that no session can be what lets it in.
    for (name, protocol) in [("ESP", 50), ("AH", 51), ("HIP", 139)] {
        let open = |host: &Namespace| {
            let raw = Type::from(libc::SOCK_RAW);
            let socket = host.run(|| Socket::new(Domain::IPV6, raw, Some(protocol.into()))).unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            UdpSocket::from(socket)
        };
        let (inside, outside) = (open(client), open(remote));
        // As AH or HIP, this header is 24 or 40 bytes long and has no next one. As ESP, it begins with an SPI.
        let mut sent = [0; 40];
        sent[..2].copy_from_slice(&[59, 4]);
        for (from, address, to) in [(&outside, CLIENT6, &inside), (&inside, REMOTE6, &outside)] {
            from.send_to(&sent, (address, 0)).unwrap();
            let mut received = [0; 64];
            let len = to.recv(&mut received).unwrap_or_else(|error| panic!("{name} to {address}: {error}"));
            assert_eq!(received[..len], sent, "{name} to {address}");
        }
    }
    let ike = client.udp((CLIENT6, 500)).unwrap();
    round_trip(&remote.udp((REMOTE6, 500)).unwrap(), (CLIENT6, 500), &ike);
    assert_eq!(drops(lab.gateway("home")), 0);
}

#[test]
fn fragments_may_come_last_first() {
    let lab = start(Topology::firewall6());
    let inside = lab.host("client").udp((CLIENT6, 4000)).unwrap();
    round_trip(&inside, (REMOTE6, 53), &lab.host("remote").udp((REMOTE6, 53)).unwrap());
    let payload = [9; 2000];
    for fragment in fragments_to_client(1, &payload, 800).iter().rev() {
        send_raw(lab.host("remote"), fragment);
    }
    assert_eq!(inside.recv(&mut [0; 4096]).unwrap(), payload.len());
}

/// A datagram from `remote`'s port 53 to `client`'s port 4000, in packets that each carry `size` bytes of it.
pub fn fragments_to_client(id: u16, payload: &[u8], size: usize) -> Vec<Vec<u8>> {
    let mut packet = Vec::new();
    let builder = etherparse::PacketBuilder::ipv6(REMOTE6.octets(), CLIENT6.octets(), 64);
    builder.udp(53, 4000).write(&mut packet, payload).unwrap();
    let (header, datagram) = packet.split_at(40);
    let fragment = |(index, piece): (usize, &[u8])| {
        let place = (index * size) as u16 + u16::from((index + 1) * size < datagram.len());
        let mut fragment = [header, &[17 << 8, place, 0, id].map(u16::to_be_bytes).concat(), piece].concat();
        fragment[4..6].copy_from_slice(&(piece.len() as u16 + 8).to_be_bytes());
        fragment[6] = 44;
        fragment
    };
    datagram.chunks(size).enumerate().map(fragment).collect()
}

/// Sends packets that have their IPv6 header already.
pub fn raw_sender(host: &Namespace) -> UdpSocket {
    host.run(|| Socket::new(Domain::IPV6, Type::RAW, Some(Protocol::from(libc::IPPROTO_RAW)))).unwrap().into()
}

fn send_raw(host: &Namespace, packet: &[u8]) {
    raw_sender(host).send_to(packet, (CLIENT6, 0)).unwrap();
}

fn works_beside_nat44_nat64_and_nftables(mode: &str) {
    let lab = start_on(mode, Topology::firewall6().config("home", "[nat64]"));
    let rules = include_str!("../../../deploy/firewall.nft").replace("eth0", "wan").replace("eth1", "lan");
    lab.host("home").write("/run/rules", &rules).unwrap();
    lab.host("home").output("nft", &["-f", "/run/rules"]).unwrap();
    let (inside, outside) = connect_out(&lab);
    exchange(&inside, &outside, 1 << 20).unwrap();
    let listener = lab.host("remote").listen((REMOTE, 80)).unwrap();
    let inside = lab.host("client").connect((embedded(REMOTE), 80)).unwrap();
    let (outside, source) = listener.accept().unwrap();
    assert_eq!(source.ip(), PUBLIC);
    exchange(&inside, &outside, 1 << 20).unwrap();
    assert_bulk_passes(&lab, mode, "client", "remote", (REMOTE6, 80));
    assert_large_datagrams_pass(&lab);
    assert_eq!(drops(lab.gateway("home")), 0);
    assert_closed(&lab, 8000);
}

/// `home` is a B4 with a firewall. `carrier` is its AFTR, a NAT64, a NAT44 for `neighbour`, and a firewall too.
fn everything_can_be_on_at_once(mode: &str) {
    let (prefix, carrier) = ("2001:db8:1::/48", gateway::lab::CARRIER_LAN);
    let lab = Topology::dslite()
        .plug("access", "neighbour", "eth0", &["100.64.0.2/24"])
        .config("carrier", "[nat64]")
        .config_all(&format!("firewall6.enabled = true\ndatapath.mode = '{mode}'"))
        .build(PORTGATE)
        .unwrap();
    for (host, interface, address) in [
        ("client", "eth0", format!("{CLIENT6}/64")),
        ("home", "lan", format!("{HOME_LAN6}/64")),
        ("carrier", "lan", format!("{carrier}/24")),
        ("carrier", "wan", format!("{PUBLIC6}/64")),
        ("remote", "eth0", format!("{REMOTE6}/64")),
    ] {
        lab.host(host).add_address(interface, &address).unwrap();
    }
    for (host, destination, via) in [
        ("client", "::/0", HOME_LAN6),
        ("home", "::/0", AFTR),
        ("carrier", prefix, B4),
        ("remote", prefix, PUBLIC6),
    ] {
        lab.host(host).add_route(destination, via).unwrap();
    }
    lab.host("neighbour").add_route("0.0.0.0/0", carrier).unwrap();
    lab.gateways().iter().for_each(|gateway| gateway.start().unwrap());
    lab.gateway("home").wait_for_public_address(PUBLIC).unwrap();

    let listener = lab.host("remote").listen((REMOTE, 80)).unwrap();
    for (host, target) in
        [("client", REMOTE.into()), ("client", IpAddr::V6(embedded(REMOTE))), ("neighbour", REMOTE.into())]
    {
        let inside = lab.host(host).connect((target, 80)).unwrap();
        let (outside, source) = listener.accept().unwrap();
        assert_eq!(source.ip(), PUBLIC);
        exchange(&inside, &outside, 1 << 20).unwrap();
    }
    assert_bulk_passes(&lab, mode, "client", "remote", (REMOTE6, 80));
    assert_large_datagrams_pass(&lab);
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    assert_tcp_open(&lab, 8080, 8000);
    // A pinhole is not relayed, so each firewall must be asked.
    pcp(&lab, "map -6 tcp 8000");
    assert_closed(&lab, 8000);
    pcp(&lab, &format!("map tcp 8000 --server {AFTR} --external-address ::"));
    assert_bulk_passes(&lab, mode, "remote", "client", (CLIENT6, 8000));
}

/// A frame to this address begins as an IPv6 header would, and at this size the two even agree on the length.
#[test]
fn a_lan_whose_address_looks_like_an_ipv6_header_loses_no_packet() {
    let lab = Topology::firewall6().config("home", "datapath.mode = 'tc'").build(PORTGATE).unwrap();
    run(lab.host("home"), "ip link set lan address 60:be:b4:12:00:52");
    lab.gateway("home").start().unwrap();
    let (inside, outside) =
        (lab.host("client").udp((CLIENT6, 0)).unwrap(), lab.host("remote").udp((REMOTE6, 7000)).unwrap());
    for len in 58..=62 {
        inside.send_to(&vec![0; len], (REMOTE6, 7000)).unwrap();
        assert_eq!(outside.recv(&mut [0; 100]).unwrap(), len);
    }
}

#[test]
fn a_wan_that_comes_after_the_start_accepts_router_advertisements() {
    let lab = start(Topology::firewall6());
    let (home, host) = (lab.gateway("home"), lab.host("home"));
    let accepts = |name: &str| {
        host.read(&format!("/proc/sys/net/ipv6/conf/{name}/accept_ra")).map(|it| it.trim().to_owned())
    };
    host.delete_link("wan").unwrap();
    host.add_veth("wan", lab.host("remote"), "eth0").unwrap();
    gateway::lab::wait_for("the setting to follow", || Ok(accepts("wan")? == "2")).unwrap();
    assert_eq!(accepts("lan").unwrap(), "1");
    home.stop().unwrap();
    home.output(&["detach"]).unwrap();
    assert_eq!(accepts("wan").unwrap(), "1");
}
