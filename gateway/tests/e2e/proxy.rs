//! The PCP proxy (RFC 7648) through real kernels.

use std::net::{Ipv4Addr, UdpSocket};

use gateway::lab::{
    CARRIER_LAN, CLIENT, HOME_LAN, HOME_WAN, Lab, Miniupnpd, PUBLIC, REMOTE, Topology, wait_for,
};

use crate::pcp_command::{NONCE, external, granted, refused};
use crate::support::*;

const NEIGHBOUR: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);

/// `client`, `home`, `hotel`, `carrier`, `remote`.
pub fn three_nats() -> Topology {
    Topology::new()
        .lan_host("client", CLIENT)
        .lan_host("neighbour", NEIGHBOUR)
        .plug("lan", "home", "lan", &[&format!("{HOME_LAN}/24")])
        .plug("rooms", "home", "wan", &["10.0.0.2/24"])
        .plug("rooms", "hotel", "lan", &["10.0.0.1/24"])
        .plug("access", "hotel", "wan", &[&format!("{HOME_WAN}/24")])
        .plug("access", "carrier", "lan", &[&format!("{CARRIER_LAN}/24")])
        .plug("internet", "carrier", "wan", &[&format!("{PUBLIC}/24")])
        .plug("internet", "remote", "eth0", &[&format!("{REMOTE}/24")])
        .route("home", "0.0.0.0/0", [10, 0, 0, 1])
        .route("hotel", "0.0.0.0/0", CARRIER_LAN)
        .route("carrier", "0.0.0.0/0", REMOTE)
        .gateway("carrier", "wan", &["lan"])
        .gateway("hotel", "wan", &["lan"])
        .gateway("home", "wan", &["lan"])
}

fn udp(lab: &Lab, host: &str, address: Ipv4Addr, port: u16) -> UdpSocket {
    lab.host(host).udp((address, port)).unwrap()
}

fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = [0; 1100];
    let length = socket.recv(&mut buffer).unwrap();
    buffer[..length].to_vec()
}

/// A request with opcode 100, which is for private use.
fn unknown_request(client: Ipv4Addr, payload: &[u8]) -> Vec<u8> {
    [&[2, 100, 0, 0, 0, 0, 0, 60][..], &client.to_ipv6_mapped().octets(), payload].concat()
}

#[test]
fn pcp_natpmp_and_forwards_work_three_nats_deep() {
    let forward =
        format!("forward = [{{ protocol = 'tcp', external_port = 2222, internal = '{CLIENT}:22' }}]");
    let lab =
        start(three_nats().config("home", &forward).config("carrier", "policy.mappings_per_subscriber = 9"));
    let client = lab.host("client");
    let is_forwarded =
        || Ok(lab.gateway("home").mappings()?.iter().any(|it| it["public"] == "203.0.113.1:2222"));
    wait_for("the forward to be public", is_forwarded).unwrap();
    assert_tcp_open(&lab, 2222, 22);

    let made = granted(client, &format!("map tcp 8000 --external-port 9000 --nonce {NONCE}"));
    assert_eq!(external(&made), (PUBLIC, 9000).into());
    assert_tcp_open(&lab, 9000, 8000);
    granted(client, &format!("map tcp 8000 --delete --nonce {NONCE}"));
    assert_tcp_closed(&lab, 9000, 8000);
    client.output("natpmpc", &["-g", &HOME_LAN.to_string(), "-a", "9001", "8001", "tcp", "600"]).unwrap();
    assert_tcp_open(&lab, 9001, 8001);

    // PEER tells a flow's public endpoint, and admits nobody else.
    let (inside, outside) = (udp(&lab, "client", CLIENT, 5000), udp(&lab, "remote", REMOTE, 7000));
    let seen = round_trip(&inside, (REMOTE, 7000), &outside);
    assert_eq!(external(&granted(client, &format!("peer udp 5000 {REMOTE}:7000"))), seen);
    round_trip(&outside, seen, &inside);
    assert_not_delivered(&udp(&lab, "carrier", PUBLIC, 7001), seen, &inside);
    granted(client, &format!("peer udp 5001 {REMOTE}:7000 --external-port 9005"));
    assert_eq!(
        round_trip(&udp(&lab, "client", CLIENT, 5001), (REMOTE, 7000), &outside),
        (PUBLIC, 9005).into()
    );
    let sessions = lab.gateway("carrier").mappings().unwrap();
    assert_eq!(
        sessions.iter().filter(|it| it["remote"] == format!("{REMOTE}:7000")).count(),
        2,
        "{sessions:#?}"
    );

    // Two address mappings and the four above leave three of the carrier's quota.
    let set = granted(client, "map udp 6000 --ports 8 --external-port 9100");
    assert_eq!((external(&set), set["ports"].as_u64()), ((PUBLIC, 9100).into(), Some(3)));
    let last = udp(&lab, "client", CLIENT, 6002);
    round_trip(&outside, (PUBLIC, 9102), &last);
    let hairpinned = round_trip(&udp(&lab, "neighbour", NEIGHBOUR, 0), (PUBLIC, 9102), &last);
    assert_eq!(hairpinned.ip(), Ipv4Addr::new(10, 0, 0, 2));
    assert_not_delivered(
        &udp(&lab, "hotel", [10, 0, 0, 1].into(), 0),
        ([10, 0, 0, 2], 9103),
        &udp(&lab, "client", CLIENT, 6003),
    );
    assert_eq!(refused(client, "map tcp 8002"), "USER_EX_QUOTA");

    let asker = udp(&lab, "client", CLIENT, 0);
    let request = unknown_request(CLIENT, b"data");
    asker.send_to(&request, (HOME_LAN, 5351)).unwrap();
    let reply = receive(&asker);
    assert_eq!((&reply[..4], &reply[12..]), (&[2, 228, 0, 4][..], &request[12..]));
    assert_eq!(lab.gateway("carrier").count("/refusals/pcp/unsupported_opcode").unwrap(), 1);
}

#[test]
fn each_client_gets_its_own_answer_to_an_unknown_opcode() {
    let topology = Topology::cascade().lan_host("neighbour", NEIGHBOUR).router("carrier");
    let lab = topology.config("home", "upstream.mode = 'required'").start(PORTGATE).unwrap();
    // No real server knows an opcode that portgate does not.
    let server = udp(&lab, "carrier", CARRIER_LAN, 5351);
    let ask = |host, address: Ipv4Addr| {
        let socket = udp(&lab, host, address, 0);
        socket.send_to(&unknown_request(address, &address.octets()), (HOME_LAN, 5351)).unwrap();
        socket
    };
    let next_request = || {
        let mut request = [0; 28];
        let source = (0..10)
            .find_map(|_| Some(server.recv_from(&mut request).unwrap().1).filter(|_| request[1] == 100));
        (request, source.unwrap())
    };
    let hosts = [("client", CLIENT), ("neighbour", NEIGHBOUR)];
    let asked = hosts.map(|(host, address)| (address, ask(host, address), next_request()));
    for (address, socket, (request, source)) in asked.iter().rev() {
        assert_eq!(request[..], unknown_request(HOME_WAN, &address.octets()));
        let reply =
            |payload: &[u8]| [&[2, 228, 0, 0, 0, 0, 0, 60, 9, 9, 9, 9][..], &[0; 12], payload].concat();
        udp(&lab, "carrier", CARRIER_LAN, 0).send_to(&reply(b"fake"), source).unwrap();
        server.send_to(&reply(b"odd"), source).unwrap();
        server.send_to(&reply(&request[24..]), source).unwrap();
        let heard = receive(socket);
        assert_eq!((&heard[..4], &heard[24..]), (&[2, 228, 0, 0][..], &address.octets()[..]));
        assert_eq!(heard[8..10], [0, 0], "the epoch is the proxy's");
    }
    let _crowd = [(); 4].map(|()| ask("client", CLIENT));
    let busy = || Ok(lab.gateway("home").status()?["refusals"]["pcp"]["busy"] == 1);
    wait_for("the host's fifth socket to be refused", busy).unwrap();
}

#[test]
fn two_gateways_that_name_each_other_say_so() {
    let lab = Topology::new()
        .lan_host("client", CLIENT)
        .plug("lan", "home", "lan", &[&format!("{HOME_LAN}/24")])
        .plug("lan", "other", "wan", &["192.168.1.2/24"])
        .plug("access", "home", "wan", &[&format!("{HOME_WAN}/24")])
        .plug("access", "other", "lan", &[&format!("{CARRIER_LAN}/24")])
        .gateway("home", "wan", &["lan"])
        .gateway("other", "wan", &["lan"])
        .config("home", &format!("upstream.servers = ['{CARRIER_LAN}']"))
        .config("other", &format!("upstream.servers = ['{HOME_LAN}']"))
        .start(PORTGATE)
        .unwrap();
    let states = || ["home", "other"].map(|name| lab.gateway(name).output(&["status"]).unwrap());
    wait_for("the loop to be reported", || Ok(states().iter().any(|it| it.contains("relays back")))).unwrap();
    let findings = lab.gateways().iter().map(|it| Outcome::of(&mut it.command(&["doctor"])).stdout);
    assert_contains(&String::from_iter(findings), &["relays back", "correct upstream.servers"]);
    assert_eq!(refused(lab.host("client"), "map tcp 8000"), "NETWORK_FAILURE");
    for gateway in lab.gateways() {
        assert_eq!(gateway.count("/mappings").unwrap(), 0);
    }
}

#[test]
fn miniupnpd_as_the_carrier_gives_a_port_set_one_port() {
    let lab = Topology::cascade().router("carrier").build(PORTGATE).unwrap();
    let _carrier = Miniupnpd::start(lab.host("carrier"), "wan", "lan", "").unwrap();
    lab.gateway("home").start().unwrap();
    lab.gateway("home").wait_for_public_address(Miniupnpd::REPORTED).unwrap();
    let set = granted(lab.host("client"), "map tcp 8000 --ports 4 --external-port 9000");
    assert_eq!((external(&set).port(), set["ports"].as_u64()), (9000, Some(1)));
    // The smaller set is asked for again, and miniupnpd closes a port for a moment when it renews it.
    let _listener = lab.host("client").listen((CLIENT, 8000)).unwrap();
    wait_for("the port to be open", || Ok(lab.host("remote").connect((PUBLIC, 9000)).is_ok())).unwrap();
}
