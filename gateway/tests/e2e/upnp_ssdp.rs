//! SSDP on real links.

use std::net::{Ipv4Addr, UdpSocket};

use gateway::lab::{CLIENT, HOME_LAN, Lab, PUBLIC, REMOTE, Topology};

use crate::support::*;
use crate::upnp_sockets::{GET, HTTP_PORT, header, request};

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 255, 255, 250);
const PORT: u16 = 1900;
const ROOT: &str = "upnp:rootdevice";
/// Three for the root device, two for each embedded one, and one for each service.
const ADVERTISEMENTS: usize = 9;
const SIDE_GATEWAY: Ipv4Addr = Ipv4Addr::new(192, 168, 2, 1);
const SIDE_HOST: Ipv4Addr = Ipv4Addr::new(192, 168, 2, 10);

/// A home gateway with a third interface, `side`, and a host of that name on it.
fn with_a_side_network(lans: &str) -> Topology {
    Topology::home()
        .plug("side", "home", "side", &[&format!("{SIDE_GATEWAY}/24")])
        .plug("side", "side", "eth0", &[&format!("{SIDE_HOST}/24")])
        .route("side", "0.0.0.0/0", SIDE_GATEWAY)
        .config("home", &format!("lan.interfaces = {lans}"))
}

fn listen(lab: &Lab, host: &str, address: Ipv4Addr) -> UdpSocket {
    let socket = lab.host(host).udp((GROUP, PORT)).unwrap();
    socket.join_multicast_v4(&GROUP, &address).unwrap();
    socket
}

/// Names the group in HOST wherever it is sent, as Tailscale does.
fn search(socket: &UdpSocket, to: Ipv4Addr, target: &str, mx: u8) {
    let search = format!(
        "M-SEARCH * HTTP/1.1\r\nHOST: {GROUP}:{PORT}\r\nST: {target}\r\nMAN: \"ssdp:discover\"\r\nMX: {mx}\r\n\r\n"
    );
    socket.send_to(search.as_bytes(), (to, PORT)).unwrap();
}

/// The next message, which must come from the SSDP port of `gateway`.
#[track_caller]
fn receive(socket: &UdpSocket, gateway: Ipv4Addr) -> String {
    let mut buffer = [0; 1500];
    let (length, source) = socket.recv_from(&mut buffer).expect("the gateway is silent");
    assert_eq!(source, (gateway, PORT).into());
    String::from_utf8(buffer[..length].to_vec()).unwrap()
}

/// Skips announcements of other kinds, then returns the sorted USNs of one round of this kind.
fn round(socket: &UdpSocket, gateway: Ipv4Addr, kind: &str) -> Vec<String> {
    let messages = std::iter::repeat_with(|| receive(socket, gateway));
    let round = messages.skip_while(|it| header(it, "NTS") != kind).take(ADVERTISEMENTS);
    let round = round.inspect(|it| assert_eq!(header(it, "NTS"), kind));
    let mut names: Vec<String> = round.map(|it| header(&it, "USN").into()).collect();
    names.sort_unstable();
    names.dedup();
    assert_eq!(names.len(), ADVERTISEMENTS);
    names
}

#[track_caller]
fn assert_silent(socket: &UdpSocket) {
    socket.set_nonblocking(true).unwrap();
    assert!(socket.recv_from(&mut [0; 1500]).is_err(), "{socket:?} heard the gateway");
}

#[test]
fn each_lan_hears_byebye_then_alive_and_byebye_on_exit() {
    let lab = with_a_side_network("['lan', 'side']").build(PORTGATE).unwrap();
    let lans = [(listen(&lab, "client", CLIENT), HOME_LAN), (listen(&lab, "side", SIDE_HOST), SIDE_GATEWAY)];
    lab.gateway("home").start().unwrap();
    let announced = lans.each_ref().map(|(socket, gateway)| {
        let mut first = [0; 1500];
        let length = socket.peek(&mut first).unwrap();
        assert_eq!(header(&String::from_utf8_lossy(&first[..length]), "NTS"), "ssdp:byebye");
        let revoked = round(socket, *gateway, "ssdp:byebye");
        assert_eq!(round(socket, *gateway, "ssdp:alive"), revoked);
        revoked
    });
    lab.gateway("home").stop().unwrap();
    assert_eq!(lans.map(|(socket, gateway)| round(&socket, gateway, "ssdp:byebye")), announced);
}

#[test]
fn each_lan_is_answered_from_its_own_address_by_multicast_and_unicast() {
    let lab = start(with_a_side_network("['lan', 'side']"));
    for (host, address, gateway) in [("client", CLIENT, HOME_LAN), ("side", SIDE_HOST, SIDE_GATEWAY)] {
        for to in [GROUP, gateway] {
            let socket = lab.host(host).udp((address, 0)).unwrap();
            search(&socket, to, ROOT, 1);
            let response = receive(&socket, gateway);
            assert_eq!(header(&response, "LOCATION"), format!("http://{gateway}:{HTTP_PORT}/igd.xml"));
            assert_contains(&request(lab.host(host), gateway, GET), &["200 OK", "InternetGatewayDevice"]);
            assert_silent(&socket);
        }
    }
}

/// Responses spread over MX would let the second search overtake the first.
#[test]
fn tailscale_is_answered_at_once_whatever_its_mx() {
    let lab = start(Topology::home());
    let socket = lab.host("client").udp((CLIENT, 0)).unwrap();
    let igd = "urn:schemas-upnp-org:device:InternetGatewayDevice:1";
    for to in [HOME_LAN, GROUP] {
        search(&socket, to, "ssdp:all", 2);
        search(&socket, to, igd, 1);
        let all: String = (0..ADVERTISEMENTS).map(|_| receive(&socket, HOME_LAN)).collect();
        assert_contains(&all, &[":InternetGatewayDevice:2"]);
        assert_eq!(header(&receive(&socket, HOME_LAN), "ST"), igd);
    }
}

#[test]
fn home_assistant_finds_the_same_udn_and_location_after_a_restart() {
    let lab = start(Topology::home());
    let (home, socket) = (lab.gateway("home"), lab.host("client").udp((CLIENT, 0)).unwrap());
    let find = || {
        search(&socket, GROUP, ROOT, 1);
        receive(&socket, HOME_LAN)
    };
    let boot_id = |response: &str| header(response, "BOOTID.UPNP.ORG").parse::<u32>().unwrap();
    let before = find();
    home.kill().unwrap();
    home.start().unwrap();
    let after = find();
    for name in ["USN", "LOCATION", "CONFIGID.UPNP.ORG"] {
        assert_eq!(header(&after, name), header(&before, name));
    }
    assert!(boot_id(&after) > boot_id(&before));
    let (udn, _) = header(&before, "USN").split_once("::").unwrap();
    assert_contains(&request(lab.host("client"), HOME_LAN, GET), &[&format!("<UDN>{udn}</UDN>")]);

    home.reconfigure("upnp.port = 5001").unwrap();
    let moved = find();
    home.restart().unwrap();
    assert!(boot_id(&after) < boot_id(&moved) && boot_id(&moved) < boot_id(&find()));
}

#[test]
fn only_the_lan_is_served_however_a_packet_is_addressed() {
    let lab = with_a_side_network("['lan']").route("remote", "0.0.0.0/0", PUBLIC).build(PORTGATE).unwrap();
    let strangers = [("remote", REMOTE), ("side", SIDE_HOST)];
    let mut silent = Vec::from(strangers.map(|(host, address)| listen(&lab, host, address)));
    // The strangers' own searches must not count as announcements.
    let searcher = |host: &str, address: (Ipv4Addr, u16)| {
        let socket = lab.host(host).udp(address).unwrap();
        socket.set_multicast_loop_v4(false).unwrap();
        for to in [GROUP, PUBLIC, HOME_LAN, SIDE_GATEWAY] {
            search(&socket, to, ROOT, 1);
        }
        socket
    };
    // Another program's membership makes the gateway's kernel accept the group on these links.
    let member = lab.host("home").udp((GROUP, 0)).unwrap();
    for address in [PUBLIC, SIDE_GATEWAY] {
        member.join_multicast_v4(&GROUP, &address).unwrap();
    }
    lab.gateway("home").start().unwrap();

    // A response to a search that claims the client's address would arrive here.
    silent.push(lab.host("client").udp((CLIENT, 4000)).unwrap());
    for (host, address) in strangers {
        silent.push(searcher(host, (address, 0)));
        for to in [PUBLIC, HOME_LAN, SIDE_GATEWAY] {
            let attempt = lab.host(host).connect_within((to, HTTP_PORT), SILENCE);
            assert!(attempt.is_err(), "{host} reached {to}");
        }
        lab.host(host).add_address("eth0", &format!("{CLIENT}/32")).unwrap();
        searcher(host, (CLIENT, 4000));
        lab.host(host).delete_address("eth0", &format!("{CLIENT}/32")).unwrap();
    }
    // Each socket is served in order, so by these responses the others would have been sent.
    let insider = lab.host("client").udp((CLIENT, 0)).unwrap();
    for to in [GROUP, HOME_LAN] {
        search(&insider, to, ROOT, 1);
        receive(&insider, HOME_LAN);
    }
    silent.iter().for_each(assert_silent);
}
