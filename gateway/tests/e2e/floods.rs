//! One sender's flood leaves another served.
//!
//! The daemon is stopped while a flood arrives, so that the kernel's buffers overflow on any machine. The
//! other host then asks once, and never again.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};

use gateway::lab::{
    AFTR, CLIENT, CLIENT6, Gateway, HOME_LAN, HOME_LAN6, Lab, PUBLIC, REMOTE, Topology, wait_for,
};
use nix::sys::signal::Signal;
use socket2::{Domain, Socket, Type};

use crate::support::*;
use crate::upnp_sockets::{GET, HTTP_PORT, send, status};

pub const PCP: u16 = 5351;
pub const NOISY: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);
/// Several times what the largest buffer holds.
const FLOOD: usize = 10_000;
/// Enough to show that a sender is busy, and few enough for its own buffer to hold the replies.
const BURST: usize = 100;
const SEARCH: &[u8] =
    b"M-SEARCH * HTTP/1.1\r\nMAN: \"ssdp:discover\"\r\nMX: 1\r\nST: upnp:rootdevice\r\n\r\n";

pub fn with_noisy_host(topology: Topology) -> Lab {
    start(topology.lan_host("noisy", NOISY))
}

/// Nothing is read while `work` runs.
pub fn while_stopped<T>(gateway: &Gateway, work: impl FnOnce() -> T) -> T {
    gateway.signal(Signal::SIGSTOP).unwrap();
    let state = format!("/proc/{}/status", gateway.pid().unwrap());
    wait_for("the daemon to stop", || Ok(std::fs::read_to_string(&state)?.contains("(stopped)"))).unwrap();
    let result = work();
    gateway.signal(Signal::SIGCONT).unwrap();
    result
}

/// A MAP request for a UDP port, or an ANNOUNCE for port 0.
pub fn pcp_request(from: &UdpSocket, port: u16) -> Vec<u8> {
    let client = match from.local_addr().unwrap().ip() {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    };
    let header = [&[2, u8::from(port != 0), 0, 0, 0, 0, 2, 88][..], &client.octets()].concat();
    let any = Ipv4Addr::UNSPECIFIED.to_ipv6_mapped().octets();
    let map = [&[7; 12][..], &[17, 0, 0, 0], &port.to_be_bytes(), &[0, 0], &any].concat();
    if port == 0 { header } else { [header, map].concat() }
}

#[track_caller]
pub fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = [0; 1500];
    let length = socket.recv(&mut buffer).expect("the gateway does not answer");
    buffer[..length].to_vec()
}

fn wait_until_busy(gateway: &Gateway, senders: usize) {
    let logged = || gateway.log().matches("now waits in a queue of its own").count();
    wait_for("a sender to be found busy", || Ok(logged() >= senders)).unwrap();
}

/// Returns the answer to the one request of `quiet`, which comes after all of the flood.
fn flood(
    gateway: &Gateway,
    server: SocketAddr,
    noisy: &[UdpSocket],
    quiet: &UdpSocket,
    request: impl Fn(&UdpSocket) -> Vec<u8>,
) -> Vec<u8> {
    let pour = |count| {
        for socket in noisy.iter().cycle().take(count) {
            socket.send_to(&request(socket), server).unwrap();
        }
    };
    // Leaves the neighbours known, so that nothing waits for them.
    quiet.send_to(&request(quiet), server).unwrap();
    receive(quiet);
    let known = gateway.log().matches("queue of its own").count();
    while_stopped(gateway, || pour(2 * BURST));
    wait_until_busy(gateway, known + 1);
    while_stopped(gateway, || {
        pour(FLOOD);
        quiet.send_to(&request(quiet), server).unwrap();
    });
    receive(quiet)
}

/// The kernel tells of its drops with the next datagram that it takes.
fn assert_overflow_counted(gateway: &Gateway, service: &str, mut ask: impl FnMut()) {
    wait_for("the overflow to be counted", || {
        ask();
        Ok(gateway
            .count(&format!("/refusals/{service}/queue_full"))
            .is_ok_and(|count| count > FLOOD as u64 / 2))
    })
    .unwrap();
}

#[test]
fn a_pcp_flood_leaves_another_host_served_from_the_lan_or_the_wan() {
    let lab = with_noisy_host(Topology::home());
    let (home, server) = (lab.gateway("home"), (HOME_LAN, PCP).into());
    let quiet = lab.host("client").udp((CLIENT, 0)).unwrap();
    let noisy = [lab.host("noisy").udp((NOISY, 0)).unwrap()];
    assert_eq!(flood(home, server, &noisy, &quiet, |from| pcp_request(from, 4000))[..4], [2, 129, 0, 0]);
    assert_overflow_counted(home, "pcp", || drop(noisy[0].send_to(&pcp_request(&noisy[0], 0), server)));
    let outside = [lab.host("remote").udp((REMOTE, 0)).unwrap()];
    assert_eq!(
        flood(home, (PUBLIC, PCP).into(), &outside, &quiet, |from| pcp_request(from, 4001))[..4],
        [2, 129, 0, 0]
    );
    assert!(home.log().lines().count() < 60, "{}", home.log());
}

#[test]
fn a_natpmp_flood_leaves_another_host_served() {
    let lab = with_noisy_host(Topology::home());
    let quiet = lab.host("client").udp((CLIENT, 0)).unwrap();
    let noisy = [lab.host("noisy").udp((NOISY, 0)).unwrap()];
    let map = |_: &UdpSocket| vec![0, 1, 0, 0, 16, 0, 0, 0, 0, 0, 2, 88];
    assert_eq!(flood(lab.gateway("home"), (HOME_LAN, PCP).into(), &noisy, &quiet, map)[..4], [0, 129, 0, 0]);
}

#[test]
fn a_flood_of_searches_leaves_another_host_served_and_no_rate_is_capped() {
    let lab = with_noisy_host(Topology::home());
    let (home, group) = (lab.gateway("home"), Ipv4Addr::new(239, 255, 255, 250));
    let quiet = lab.host("client").udp((CLIENT, 0)).unwrap();
    for server in [HOME_LAN, group].map(|address| SocketAddr::from((address, 1900))) {
        let noisy = [lab.host("noisy").udp((NOISY, 0)).unwrap()];
        assert!(flood(home, server, &noisy, &quiet, |_| SEARCH.to_vec()).starts_with(b"HTTP/1.1 200 OK"));
        // Once its own queue has room, the busy host too has an answer to every search.
        let again = lab.host("noisy").udp((NOISY, 0)).unwrap();
        again.set_read_timeout(Some(SILENCE)).unwrap();
        wait_for("room", || Ok(again.send_to(SEARCH, server).and_then(|_| again.recv(&mut [0])).is_ok()))
            .unwrap();
        let steady = lab.host("noisy").udp((NOISY, 0)).unwrap();
        for _ in 0..1000 {
            steady.send_to(SEARCH, server).unwrap();
            receive(&steady);
        }
    }
    assert!(home.count("/refusals/ssdp/queue_full").unwrap() > 0);
    quiet.set_nonblocking(true).unwrap();
    assert!(quiet.recv(&mut [0]).is_err(), "a search was answered twice");
}

#[test]
fn an_ipv6_host_gains_nothing_by_using_many_addresses() {
    let address = |host| Ipv6Addr::new(0x2001, 0xdb8, 2, 0, 0, 0, 0, host);
    let own: Vec<_> = (2..12).map(|host| format!("{}/64", address(host))).collect();
    let topology = Topology::nat64()
        .plug("side", "home", "side", &[&format!("{}/64", address(1))])
        .plug("side", "noisy", "eth0", &own.iter().map(String::as_str).collect::<Vec<_>>())
        .route("noisy", "::/0", address(1))
        .config("home", "lan.interfaces = ['lan', 'side']");
    let lab = start(topology);
    let quiet = lab.host("client").udp((CLIENT6, 0)).unwrap();
    let noisy: Vec<_> = (2..12).map(|host| lab.host("noisy").udp((address(host), 0)).unwrap()).collect();
    let answer =
        flood(lab.gateway("home"), (HOME_LAN6, PCP).into(), &noisy, &quiet, |from| pcp_request(from, 0));
    assert_eq!(answer[..4], [2, 128, 0, 0]);
}

#[test]
fn one_b4s_flood_leaves_another_in_its_prefix_served() {
    let other = Ipv6Addr::from_bits(gateway::lab::B4.to_bits() + 1);
    let lab = Topology::dslite()
        .plug("access", "noisy", "eth0", &[&format!("{other}/64")])
        .start(PORTGATE)
        .unwrap();
    let quiet = lab.host("home").udp((gateway::lab::B4, 0)).unwrap();
    let noisy = [lab.host("noisy").udp((other, 0)).unwrap()];
    let answer =
        flood(lab.gateway("carrier"), (AFTR, PCP).into(), &noisy, &quiet, |from| pcp_request(from, 0));
    assert_eq!(answer[..4], [2, 128, 0, 0]);
}

#[test]
fn replies_that_wait_for_an_absent_neighbour_leave_room_for_others() {
    let lab = with_noisy_host(Topology::home());
    let absent: UdpSocket = lab.host("noisy").run(|| {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
        socket.set_ip_transparent_v4(true).unwrap();
        socket.bind(&SocketAddr::from(([192, 168, 1, 99], 0)).into()).unwrap();
        socket.into()
    });
    let quiet = lab.host("client").udp((CLIENT, 0)).unwrap();
    for (port, request) in [(PCP, &[0, 0][..]), (1900, SEARCH)] {
        for _ in 0..30 {
            for socket in [&absent; 30].into_iter().chain([&quiet]) {
                socket.send_to(request, (HOME_LAN, port)).unwrap();
            }
            receive(&quiet);
        }
    }
}

#[test]
fn a_flood_of_connections_and_requests_leaves_another_host_served() {
    let lab = with_noisy_host(Topology::home());
    let (home, server) = (lab.gateway("home"), SocketAddr::from((HOME_LAN, HTTP_PORT)));
    let requests = format!("GET /igd.xml HTTP/1.1\r\nHost: {server}\r\n\r\n").repeat(50);
    // Those past the listener's backlog stay half open.
    let connect = |count| -> Vec<TcpStream> {
        let open = |_| {
            let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None).unwrap();
            let _ = socket.connect(&server.into());
            let mut stream = TcpStream::from(socket);
            let _ = stream.write(requests.as_bytes());
            stream
        };
        lab.host("noisy").run(|| (0..count).map(open).collect())
    };
    let _first = while_stopped(home, || connect(BURST));
    wait_until_busy(home, 1);
    let (_flood, quiet) = while_stopped(home, || (connect(600), lab.host("client").connect(server).unwrap()));
    assert_eq!(status(&send(&quiet, GET)), 200);
    // The listeners for busy hosts are no obstacle to a new daemon.
    home.restart().unwrap();
}

#[test]
fn requests_that_wait_for_upstream_are_bounded_for_each_host_and_take_turns() {
    let quota = "policy.mappings_per_subscriber = 2000";
    let lab = with_noisy_host(Topology::cascade().config_all(quota));
    let (home, server) = (lab.gateway("home"), (HOME_LAN, PCP));
    let [noisy, quiet] =
        [("noisy", NOISY), ("client", CLIENT)].map(|(host, at)| lab.host(host).udp((at, 0)).unwrap());
    let ask = |from: &UdpSocket, port| from.send_to(&pcp_request(from, port), server).unwrap();
    while_stopped(lab.gateway("carrier"), || {
        // ANNOUNCE is answered at once, which paces the flood to what the gateway reads.
        for first in (10_000..11_024).step_by(32) {
            (first..first + 32).chain([0]).for_each(|port| _ = ask(&noisy, port));
            assert_eq!(receive(&noisy)[..4], [2, 128, 0, 0]);
        }
        ask(&noisy, 20_000);
        assert_eq!(receive(&noisy)[..4], [2, 129, 0, 8], "NO_RESOURCES, while upstream has answered nothing");
        // One request is under way, 64 wait behind it, and the next is refused.
        (0..66).for_each(|_| _ = ask(&quiet, 30_000));
        assert_eq!(receive(&quiet)[..4], [2, 129, 0, 8]);
        assert_eq!(home.count("/refusals/pcp/busy").unwrap(), 2);
    });
    (0..65).for_each(|_| assert_eq!(receive(&quiet)[..4], [2, 129, 0, 0]));
}
