//! The office of deploy/office.toml, built on nftables and on portgate. Both must answer the same probes alike.

use std::net::{Ipv4Addr, SocketAddr};

use etherparse::IpNumber;
use gateway::lab::{Gateway, Lab, PUBLIC, Topology, exchange};
use socket2::{Domain, Socket, Type};

use super::*;
use crate::doctor::assert_finds;
use crate::raw::Raw;

/// The guide's own rules, so that they are known to be right.
const GUIDE: &str = include_str!("../../../../docs/guide/nftables.md");
const SAMPLE: &str = include_str!("../../../../deploy/office.toml");

/// The host's firewall, which is the same on both.
const FILTER: &str = "table ip filter { chain forward { type filter hook forward priority 0;
    iifname guest oifname br0 drop
    ip daddr 192.0.2.64/29 tcp dport 23 drop
  }
}";

#[derive(Clone, Copy, Debug)]
enum By {
    Udp,
    Tcp,
    Gre,
    Ping,
}
use By::*;

/// A host sends from an endpoint to another. The named host listens on a third, and sees this source, or nothing.
/// A source that ends in `:` may have any port. The answer must come back from where the probe went.
type Probe = (By, &'static str, &'static str, &'static str, &'static str, &'static str, Option<&'static str>);

#[rustfmt::skip]
const PROBES: &[Probe] = &[
    // Masquerade, with the address that the route gives.
    (Udp, "client", "192.168.1.10:4000", "192.0.2.1:7", "remote", "192.0.2.1:7", Some("203.0.113.1:4000")),
    (Tcp, "client", "192.168.1.10:4000", "192.0.2.1:7", "remote", "192.0.2.1:7", Some("203.0.113.1:4000")),
    (Udp, "client", "192.168.1.10:123", "192.0.2.1:123", "remote", "192.0.2.1:123", Some("203.0.113.1:123")),
    (Ping, "client", "192.168.1.10:0", "192.0.2.1:0", "remote", "192.0.2.1:0", Some("203.0.113.1:")),
    (Gre, "client", "192.168.1.10:0", "192.0.2.2:0", "remote", "192.0.2.2:0", Some("203.0.113.1:")),
    (Tcp, "client", "192.168.1.10:4001", "192.168.100.1:80", "remote", "192.168.100.1:80", Some("192.168.100.2:4001")),
    (Udp, "client", "192.168.1.10:4000", "192.168.100.1:7", "remote", "192.168.100.1:7", Some("192.168.100.2:4000")),
    // A rule sends the guests by LTE, and the firewall keeps them from the LAN.
    (Udp, "visitor", "192.168.2.10:4002", "192.0.2.1:7", "remote", "192.0.2.1:7", Some("198.51.100.1:4002")),
    (Tcp, "visitor", "192.168.2.10:4002", "192.0.2.1:8", "remote", "192.0.2.1:8", Some("198.51.100.1:4002")),
    (Udp, "visitor", "192.168.2.10:4003", "192.168.1.10:7", "client", "192.168.1.10:7", None),
    // The routed subnet, the partner, and the address on `lo`.
    (Tcp, "web", "192.0.2.66:4004", "192.0.2.1:9", "remote", "192.0.2.1:9", Some("192.0.2.66:4004")),
    (Tcp, "remote", "192.0.2.1:4005", "192.0.2.66:80", "web", "192.0.2.66:80", Some("192.0.2.1:4005")),
    (Tcp, "remote", "192.0.2.1:4006", "192.0.2.66:23", "web", "192.0.2.66:23", None),
    (Ping, "remote", "192.0.2.1:0", "192.0.2.66:0", "web", "192.0.2.66:0", Some("192.0.2.1:")),
    (Udp, "client", "192.168.1.10:4000", "172.20.0.1:7", "remote", "172.20.0.1:7", Some("192.168.1.10:4000")),
    (Tcp, "remote", "172.20.0.1:4007", "192.168.1.10:445", "client", "192.168.1.10:445", Some("172.20.0.1:4007")),
    (Tcp, "remote", "192.0.2.1:4008", "192.0.2.200:22", "home", "192.0.2.200:22", Some("192.0.2.1:4008")),
    (Tcp, "home", "192.0.2.200:4009", "192.0.2.1:10", "remote", "192.0.2.1:10", Some("192.0.2.200:4009")),
    // A neighbour on the WAN has a route to the LAN, and gains nothing by it.
    (Udp, "remote", "203.0.113.10:4010", "192.168.1.10:7", "client", "192.168.1.10:7", None),
    (Udp, "remote", "203.0.113.10:4010", "192.168.1.1:7", "home", "192.168.1.1:7", None),
    // The gateway's own services, on both uplinks.
    (Tcp, "remote", "192.0.2.1:4011", "203.0.113.1:22", "home", "203.0.113.1:22", Some("192.0.2.1:4011")),
    (Tcp, "remote", "198.51.100.10:4011", "198.51.100.1:22", "home", "198.51.100.1:22", Some("198.51.100.10:4011")),
    // The PBX, on both uplinks.
    (Udp, "remote", "192.0.2.1:5060", "203.0.113.1:5060", "pbx", "192.168.1.20:5060", Some("192.0.2.1:5060")),
    (Tcp, "remote", "192.0.2.1:5061", "203.0.113.1:5060", "pbx", "192.168.1.20:5060", Some("192.0.2.1:5061")),
    (Tcp, "remote", "192.0.2.1:5062", "198.51.100.1:5060", "pbx", "192.168.1.20:5060", Some("192.0.2.1:5062")),
    (Udp, "remote", "203.0.113.10:5060", "203.0.113.1:5060", "pbx", "192.168.1.20:5060", None),
    (Udp, "remote", "192.0.2.1:4012", "203.0.113.1:10000", "pbx", "192.168.1.20:10000", Some("192.0.2.1:4012")),
    (Udp, "remote", "192.0.2.1:4012", "203.0.113.1:20000", "pbx", "192.168.1.20:20000", Some("192.0.2.1:4012")),
    (Udp, "remote", "192.0.2.1:4012", "198.51.100.1:15000", "pbx", "192.168.1.20:15000", Some("192.0.2.1:4012")),
    (Udp, "remote", "192.0.2.1:4012", "203.0.113.1:20001", "pbx", "192.168.1.20:20001", None),
    (Udp, "pbx", "192.168.1.20:12000", "192.0.2.1:7", "remote", "192.0.2.1:7", Some("203.0.113.1:12000")),
    // The server with an address of its own.
    (Tcp, "remote", "192.0.2.1:4013", "203.0.113.5:25", "mail", "192.168.1.30:25", Some("192.0.2.1:4013")),
    (Udp, "remote", "192.0.2.1:4013", "203.0.113.5:15000", "mail", "192.168.1.30:15000", Some("192.0.2.1:4013")),
    (Ping, "remote", "192.0.2.1:0", "203.0.113.5:0", "mail", "192.168.1.30:0", Some("192.0.2.1:")),
    (Gre, "remote", "192.0.2.1:0", "203.0.113.5:0", "mail", "192.168.1.30:0", Some("192.0.2.1:")),
    (Tcp, "mail", "192.168.1.30:4014", "192.0.2.1:25", "remote", "192.0.2.1:25", Some("203.0.113.5:4014")),
    (Ping, "mail", "192.168.1.30:0", "192.0.2.2:0", "remote", "192.0.2.2:0", Some("203.0.113.5:")),
    // Hairpins.
    (Tcp, "client", "192.168.1.10:4015", "203.0.113.5:25", "mail", "192.168.1.30:25", Some("203.0.113.1:")),
    (Udp, "client", "192.168.1.10:4015", "203.0.113.1:11000", "pbx", "192.168.1.20:11000", Some("203.0.113.1:")),
];

#[rustfmt::skip]
const WITHOUT_FIBRE: &[Probe] = &[
    (Udp, "client", "192.168.1.10:4000", "192.0.2.1:7", "remote", "192.0.2.1:7", Some("198.51.100.1:4000")),
    (Tcp, "mail", "192.168.1.30:4016", "192.0.2.1:26", "remote", "192.0.2.1:26", Some("198.51.100.1:4016")),
    (Tcp, "remote", "192.0.2.1:5063", "198.51.100.1:5060", "pbx", "192.168.1.20:5060", Some("192.0.2.1:5063")),
];

#[test]
fn on_nftables() {
    let lab = office(topology().router("home"));
    let rules = GUIDE.split("```nft\n").nth(1).unwrap().split("```").next().unwrap();
    lab.host("home").write("/run/nat.nft", rules).unwrap();
    sh(lab.host("home"), "nft -f /run/nat.nft; ip rule add fwmark 2 table 100");
    probe_all(&lab);
}

on_every_path!(on_portgate);

fn on_portgate(mode: &str) {
    let lab = office(topology().gateway("home", "fibre", &[]));
    let home = lab.gateway("home");
    home.host().write(Gateway::CONFIG, SAMPLE).unwrap();
    home.configure(&format!("state_dir = '{}'\ndatapath.mode = '{mode}'", Gateway::STATE_DIR)).unwrap();
    home.start().unwrap();
    home.wait_for_public_address(PUBLIC).unwrap();
    if mode == "xdp" {
        assert_finds(home, &[]);
    }
    probe_all(&lab);
}

fn topology() -> Topology {
    let hosts = [
        ("client", "port1", "192.168.1.10/24", "192.168.1.1"),
        ("pbx", "port2", "192.168.1.20/24", "192.168.1.1"),
        ("mail", "port3", "192.168.1.30/24", "192.168.1.1"),
        ("visitor", "guest", "192.168.2.10/24", "192.168.2.1"),
        ("web", "servers", "192.0.2.66/29", "192.0.2.65"),
    ];
    let far = ["203.0.113.10/24", "192.168.100.1/24", "192.0.2.1/32", "192.0.2.2/32", "172.20.0.1/32"];
    let outside = Topology::new()
        .plug("fibre", "home", "fibre", &["192.168.100.2/24", "203.0.113.1/24", "203.0.113.5/24"])
        .plug("fibre", "remote", "eth0", &far)
        .plug("lte", "home", "lte", &["198.51.100.1/24"])
        .plug("lte", "remote", "eth1", &["198.51.100.10/24"])
        .route("remote", "192.0.2.0/24", PUBLIC)
        .route("remote", "192.168.1.0/24", PUBLIC);
    hosts.into_iter().fold(outside, |topology, (host, port, address, router)| {
        let router: Ipv4Addr = router.parse().unwrap();
        topology.plug(port, host, "eth0", &[address]).plug(port, "home", port, &[]).route(
            host,
            "0.0.0.0/0",
            router,
        )
    })
}

fn office(topology: Topology) -> Lab {
    let lab = topology.build(PORTGATE).unwrap();
    let home = lab.host("home");
    home.add_bridge("br0", &["port1", "port2", "port3"]).unwrap();
    home.write("/run/filter.nft", FILTER).unwrap();
    sh(
        home,
        "ip address add 192.168.1.1/24 dev br0
         ip address add 192.168.2.1/24 dev guest
         ip address add 192.0.2.65/29 dev servers
         ip address add 192.0.2.200/32 dev lo
         ip route add default via 203.0.113.10
         ip route add default via 198.51.100.10 metric 100
         ip route add default via 198.51.100.10 table 100
         ip rule add priority 200 from 192.168.2.0/24 table 100
         ip rule add priority 100 table main suppress_prefixlength 0
         nft -f /run/filter.nft",
    );
    // Each provider takes only its own addresses, so an answer that leaves by the wrong uplink is lost.
    let filter = "table ip provider { chain in { type filter hook prerouting priority 0;
        iifname eth0 ip saddr 198.51.100.0/24 drop; iifname eth1 ip saddr != 198.51.100.0/24 drop; }; }";
    sh(lab.host("remote"), &format!("nft '{filter}'"));
    lab
}

fn probe_all(lab: &Lab) {
    PROBES.iter().for_each(|it| probe(lab, it));
    sh(lab.host("home"), "ip route delete default via 203.0.113.10");
    WITHOUT_FIBRE.iter().for_each(|it| probe(lab, it));
}

fn probe(lab: &Lab, probe @ &(by, sender, from, to, receiver, on, expected): &Probe) {
    eprintln!("{probe:?}");
    let (sender, receiver, from, to, on) = (lab.host(sender), lab.host(receiver), at(from), at(to), at(on));
    let ip = |endpoint: SocketAddr| endpoint.ip().to_string().parse::<Ipv4Addr>().unwrap();
    let seen = match by {
        Udp => {
            let (near, far) = (sender.udp(from).unwrap(), receiver.udp(on).unwrap());
            if expected.is_none() {
                return assert_not_delivered(&near, to, &far);
            }
            // Masquerade drops the first packet after a route has moved.
            deliver_soon(&near, to, &far);
            round_trip(&near, to, &far).to_string()
        }
        Tcp => {
            let listener = receiver.listen(on).unwrap();
            let socket = sender.run(|| Socket::new(Domain::IPV4, Type::STREAM, None)).unwrap();
            socket.bind(&from.into()).unwrap();
            if expected.is_none() {
                return assert!(socket.connect_timeout(&to.into(), SILENCE).is_err());
            }
            socket.connect_timeout(&to.into(), gateway::lab::PATIENCE).unwrap();
            socket.set_read_timeout(Some(gateway::lab::PATIENCE)).unwrap();
            let (accepted, source) = listener.accept().unwrap();
            exchange(&socket.into(), &accepted, 64 << 10).unwrap();
            source.to_string()
        }
        Gre => {
            const HEADER: &[u8] = &[0, 0, 8, 0, 1, 2, 3, 4];
            let (near, far) = (Raw::open(sender, IpNumber::GRE), Raw::open(receiver, IpNumber::GRE));
            near.bind(ip(from));
            far.bind(ip(on));
            near.send(HEADER, ip(to));
            let source = Ipv4Addr::from(far.receive().0.source);
            far.send(HEADER, source);
            assert_eq!(Ipv4Addr::from(near.receive().0.source), ip(to));
            format!("{source}:")
        }
        Ping => {
            let far = Raw::open(receiver, IpNumber::ICMP);
            let answer = run(sender, &format!("ping -n -c 1 -W 30 -I {} {}", from.ip(), to.ip()));
            assert_contains(&answer, &[&format!("bytes from {}", to.ip())]);
            format!("{}:", Ipv4Addr::from(far.receive().0.source))
        }
    };
    let expected = expected.unwrap();
    assert!(
        seen == expected || (expected.ends_with(':') && seen.starts_with(expected)),
        "{seen} in {probe:?}"
    );
}
