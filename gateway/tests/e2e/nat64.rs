//! An IPv6-only host reaches an IPv4-only one.

use gateway::lab::{CLIENT6, Lab, PUBLIC, REMOTE, Topology, embedded, exchange};

use crate::support::*;

on_both_hooks!(carries_tcp_udp_and_ping);

fn carries_tcp_udp_and_ping(mode: &str) {
    let lab = start_on(mode, Topology::nat64());
    let (client, remote, gateway) = (lab.host("client"), lab.host("remote"), lab.gateway("home"));
    let listener = remote.listen((REMOTE, 80)).unwrap();
    let inside = client.connect((embedded(REMOTE), 80)).unwrap();
    let (outside, source) = listener.accept().unwrap();
    assert_eq!(source, (PUBLIC, inside.local_addr().unwrap().port()).into());
    exchange(&inside, &outside, 4 << 20).unwrap();
    let (by_xdp, by_tc) = (gateway.count("/packets/xdp").unwrap(), gateway.count("/packets/tc").unwrap());
    assert!(if mode == "xdp" { by_xdp > 20 * by_tc } else { by_xdp == 0 }, "{by_xdp} by XDP, {by_tc} by TC");
    assert_datagrams_pass(&lab);
    let pings = client.output("ping", &["-c3", "-i0.01", &embedded(REMOTE).to_string()]).unwrap();
    assert_contains(&pings, &["3 received", "ttl=63"]);
    assert_eq!(drops(gateway), 0);
}

fn assert_datagrams_pass(lab: &Lab) {
    let (inside, outside) =
        (lab.host("client").udp((CLIENT6, 0)).unwrap(), lab.host("remote").udp((REMOTE, 53)).unwrap());
    for len in [0, 1, 100, 1232, 1233, 1452, 1472, 9000, 60_000] {
        let (sent, mut received) = (Vec::from_iter((0..len).map(|_| rand::random::<u8>())), vec![0; 65_536]);
        inside.send_to(&sent, (embedded(REMOTE), 53)).unwrap();
        let (arrived, source) = outside.recv_from(&mut received).unwrap();
        assert!(received[..arrived] == sent, "{len} bytes, outbound");
        // With DF set, 1472 bytes would be too big for the LAN.
        lab.host("remote").sysctl("net/ipv4/ip_no_pmtu_disc", "1").unwrap();
        let answering = lab.host("remote").udp((REMOTE, 0)).unwrap();
        answering.send_to(&sent, source).unwrap();
        let arrived = inside.recv(&mut received).unwrap();
        assert!(received[..arrived] == sent, "{len} bytes, inbound");
    }
}

#[test]
fn detach_removes_the_detour_and_turns_forwarding_off() {
    let lab = start(Topology::nat64());
    let (home, gateway) = (lab.host("home"), lab.gateway("home"));
    gateway.restart().unwrap();
    assert_datagrams_pass(&lab);
    gateway.stop().unwrap();
    assert_datagrams_pass(&lab);
    gateway.output(&["detach"]).unwrap();
    assert_untouched(home);
    assert!(home.index("portgate0").is_err());
    assert_eq!(home.read("/proc/sys/net/ipv6/conf/all/forwarding").unwrap().trim(), "0");
}
