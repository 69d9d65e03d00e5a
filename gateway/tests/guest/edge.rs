//! IPsec that ends on the gateway, and SCTP through it. One lab serves both, because a guest is slow to start one.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr};

use gateway::lab::{
    CLIENT, HOME_LAN, LTE, Lab, Namespace, PATIENCE, PUBLIC, REMOTE, SERVER, Topology, exchange,
};
use socket2::{Domain, Socket, Type};

use crate::support::*;

/// A host at the far end of the tunnel.
const BRANCH: Ipv4Addr = Ipv4Addr::new(10, 20, 0, 1);

#[test]
fn ipsec_and_sctp_pass_with_no_configuration() {
    let lab = start_on("xdp", Topology::uplinks().lan_host("neighbour", [192, 168, 1, 11].into()));
    two_hosts_reach_one_server_by_sctp(&lab);
    a_tunnel_ends_on_the_gateway(&lab);
    lab.host("home").set_down("wan").unwrap();
    lab.gateway("home").wait_for_public_address(LTE).unwrap();
    let (client, server) =
        (lab.host("client").udp((CLIENT, 0)).unwrap(), lab.host("remote").udp((SERVER, 7)).unwrap());
    assert_eq!(round_trip(&client, (SERVER, 7), &server).ip(), LTE);
}

fn sctp(host: &Namespace, local: (Ipv4Addr, u16)) -> Socket {
    let socket =
        host.run(|| Socket::new(Domain::IPV4, Type::STREAM, Some(libc::IPPROTO_SCTP.into()))).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.bind(&SocketAddr::from(local).into()).unwrap();
    socket
}

/// Both hosts use one port, so the second one's changes, and with it the CRC that the server's kernel checks.
fn two_hosts_reach_one_server_by_sctp(lab: &Lab) {
    let server = sctp(lab.host("remote"), (REMOTE, 3868));
    server.listen(2).unwrap();
    let associations = [("client", 10), ("neighbour", 11)].map(|(host, number)| {
        let inside = sctp(lab.host(host), ([192, 168, 1, number].into(), 3868));
        inside.connect_timeout(&SocketAddr::from((REMOTE, 3868)).into(), PATIENCE).unwrap();
        let (outside, source) = server.accept().unwrap();
        (inside, outside, source.as_socket().unwrap())
    });
    assert_eq!(associations[0].2, (PUBLIC, 3868).into());
    assert!(associations[1].2.ip() == PUBLIC && associations[1].2.port() != 3868);
    for (inside, outside, _) in &associations {
        for (mut from, mut to) in [(inside, outside), (outside, inside)] {
            let (sent, mut received) =
                (Vec::from_iter((0..20_001).map(|_| rand::random::<u8>())), vec![0; 20_001]);
            from.write_all(&sent).unwrap();
            to.read_exact(&mut received).unwrap();
            assert_eq!(received, sent);
        }
    }
    for host in ["remote", "neighbour"] {
        let counters = lab.host(host).read("/proc/thread-self/net/sctp/snmp").unwrap();
        assert!(
            counters.lines().any(|it| it.split_whitespace().eq(["SctpChecksumErrors", "0"])),
            "{counters}"
        );
    }
}

fn a_tunnel_ends_on_the_gateway(lab: &Lab) {
    let (home, remote, client) = (lab.host("home"), lab.host("remote"), lab.host("client"));
    remote.add_address("eth0", &format!("{BRANCH}/32")).unwrap();
    remote.add_route("192.168.1.0/24", PUBLIC).unwrap();
    let key = "aead rfc4106(gcm(aes)) 0x0102030405060708090a0b0c0d0e0f1011121314 128";
    let (ours, theirs) = ((PUBLIC, "192.168.1.0/24"), (REMOTE, "10.20.0.0/24"));
    for (host, near) in [(home, ours), (remote, theirs)] {
        let mut batch = String::new();
        for (spi, (from, to)) in [(1, (ours, theirs)), (2, (theirs, ours))] {
            let tunnel = format!("src {} dst {} proto esp", from.0, to.0);
            batch += &format!("xfrm state add {tunnel} spi {spi} mode tunnel {key}\n");
            for direction in if from == near { &["out"][..] } else { &["in", "fwd"] } {
                batch += &format!(
                    "xfrm policy add src {} dst {} dir {direction} tmpl {tunnel} mode tunnel\n",
                    from.1, to.1
                );
            }
        }
        host.write("/run/xfrm", &batch).unwrap();
        run(host, "ip -batch /run/xfrm");
    }
    let (inside, branch) = (client.udp((CLIENT, 7)).unwrap(), remote.udp((BRANCH, 7)).unwrap());
    assert_eq!(confirm(&branch, (CLIENT, 7), &inside), (BRANCH, 7).into());
    let service = home.udp((HOME_LAN, 7)).unwrap();
    round_trip(&branch, (HOME_LAN, 7), &service);
    let listener = remote.listen((BRANCH, 80)).unwrap();
    let caller = client.connect((BRANCH, 80)).unwrap();
    let (called, source) = listener.accept().unwrap();
    assert_eq!(source.ip(), CLIENT);
    exchange(&caller, &called, 64 << 10).unwrap();

    // Beside the tunnel, the NAT works as before, and lets nothing in.
    let plain = remote.udp((REMOTE, 7)).unwrap();
    assert_not_delivered(&plain, (CLIENT, 7), &inside);
    assert_not_delivered(&plain, (HOME_LAN, 7), &service);
    assert_eq!(round_trip(&inside, (REMOTE, 7), &plain).ip(), PUBLIC);
}
