//! The small things that masquerade does: low ports, and the manners of a hairpin. SCTP needs a guest's kernel.

use std::io::ErrorKind;

use gateway::lab::{CLIENT, PUBLIC, REMOTE, Topology};

use super::*;

on_both_hooks!(a_hairpin_has_the_manners_of_a_router, a_hairpin_that_comes_whole_may_leave_in_fragments);

#[test]
fn a_low_port_stays_low_and_never_takes_a_services() {
    let lab = start(Topology::home().lan_host("neighbour", NEIGHBOUR));
    let (server, service) = (udp(&lab, "remote", "203.0.113.10:7"), udp(&lab, "home", "0.0.0.0:123"));
    let external =
        |host, port| confirm(&udp(&lab, host, &format!("0.0.0.0:{port}")), (REMOTE, 7), &server).port();
    assert_eq!([external("client", 500), external("client", 800)], [500, 800]);
    for (port, class) in [(500, 1..512), (800, 600..1024), (123, 1..512), (68, 1..512)] {
        let given = external("neighbour", port);
        assert!(given != port && class.contains(&given), "{port} became {given}");
    }
    round_trip(&server, (PUBLIC, 123), &service);
    // The gateway's own IKE daemon starts later, on a port that a host has.
    let (ike, peer) = (udp(&lab, "home", "0.0.0.0:500"), udp(&lab, "remote", "203.0.113.10:500"));
    assert_eq!(confirm(&ike, (REMOTE, 500), &peer), (PUBLIC, 500).into());
    assert_eq!(external("client", 500), 500);
}

fn a_hairpin_has_the_manners_of_a_router(mode: &str) {
    let lab = start_on(mode, Topology::home().lan_host("neighbour", NEIGHBOUR));
    let neighbour = lab.host("neighbour");
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 UDP"));
    let (caller, called) = (udp(&lab, "neighbour", "0.0.0.0:0"), udp(&lab, "client", "0.0.0.0:8000"));
    // This comes first, because a redirect spends the kernel's allowance of errors, even one that is not sent on.
    caller.set_ttl(1).unwrap();
    assert_not_delivered(&caller, (PUBLIC, 8080), &called);
    wait_for("time exceeded", || Ok(snmp(&lab, "neighbour", "InTimeExcds") == 1)).unwrap();
    caller.set_ttl(2).unwrap();
    for _ in 0..3 {
        assert_eq!(round_trip(&caller, (PUBLIC, 8080), &called).ip(), PUBLIC);
    }
    assert_eq!(["client", "neighbour"].map(|host| snmp(&lab, host, "InRedirects")), [0; 2]);

    // RFC 5382 REQ-4. The gateway's own services still answer.
    let [inside, outside] = [neighbour, lab.host("remote")]
        .map(|host| host.connect_within((PUBLIC, 8081), SILENCE).unwrap_err().kind());
    assert_eq!([inside, outside], [ErrorKind::TimedOut; 2]);
    let _service = lab.host("home").listen((PUBLIC, 8081)).unwrap();
    neighbour.connect((PUBLIC, 8081)).unwrap();
}

fn a_hairpin_that_comes_whole_may_leave_in_fragments(mode: &str) {
    let lab = start_on(mode, Topology::home().lan_host("neighbour", NEIGHBOUR));
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 UDP"));
    sh(lab.host("home"), &format!("ip route add {CLIENT} dev lan mtu 600"));
    // This host clears DF.
    sh(lab.host("neighbour"), "echo 1 > /proc/sys/net/ipv4/ip_no_pmtu_disc");
    let (caller, called) = (udp(&lab, "neighbour", "0.0.0.0:0"), udp(&lab, "client", "0.0.0.0:8000"));
    for len in [1400, 4000] {
        let (sent, mut received) = (Vec::from_iter((0..len).map(|_| rand::random::<u8>())), vec![0; 9000]);
        caller.send_to(&sent, (PUBLIC, 8080)).unwrap();
        let (len, from) = called.recv_from(&mut received).unwrap();
        assert_eq!((&received[..len], from.ip()), (&sent[..], PUBLIC.into()));
    }
}
