//! Beside the rules that Docker writes for a published port.

use gateway::lab::{CLIENT, PUBLIC, REMOTE, Topology, exchange};

use super::*;
use crate::doctor::assert_finds;

const DOCKER: &str = "
    iptables-nft -t nat -N DOCKER
    iptables-nft -t nat -A PREROUTING -m addrtype --dst-type LOCAL -j DOCKER
    iptables-nft -t nat -A POSTROUTING -s 172.17.0.0/16 ! -o docker0 -j MASQUERADE
    iptables-nft -t nat -A DOCKER ! -i docker0 -p udp --dport 8080 -j DNAT --to-destination 172.17.0.2:80
    iptables-nft -t nat -A DOCKER ! -i docker0 -p tcp --dport 8080 -j DNAT --to-destination 172.17.0.2:80";

on_both_hooks!(a_published_port_works_whatever_hosts_send_from);

fn with_container(mode: &str) -> Lab {
    let topology = Topology::home()
        .plug("docker", "home", "docker0", &["172.17.0.1/16"])
        .plug("docker", "container", "eth0", &["172.17.0.2/16"])
        .route("container", "0.0.0.0/0", Ipv4Addr::new(172, 17, 0, 1));
    let lab = start_on(mode, topology);
    lab.host("home").sysctl("net/ipv4/conf/docker0/forwarding", "1").unwrap();
    lab
}

fn a_published_port_works_whatever_hosts_send_from(mode: &str) {
    let lab = with_container(mode);
    let (service, server) = (udp(&lab, "container", "0.0.0.0:80"), udp(&lab, "remote", "203.0.113.10:7"));
    let [before, after] = [8080, 9005].map(|port| lab.host("client").udp((CLIENT, port)).unwrap());
    assert_eq!(confirm(&before, (REMOTE, 7), &server).port(), 8080);
    sh(
        lab.host("home"),
        "nft 'table ip own { chain in { type nat hook prerouting priority dstnat;
           fib daddr type local udp dport { 53, 9000-9010 } dnat to 172.17.0.2:80; }; }'",
    );
    sh(lab.host("home"), DOCKER);
    lab.host("remote").add_address("eth0", "203.0.113.11/24").unwrap();
    let visitor = udp(&lab, "remote", "203.0.113.11:0");
    deliver_soon(&visitor, (PUBLIC, 8080).into(), &service);
    assert_ne!(confirm(&after, (REMOTE, 7), &server).port(), 9005);
    for _ in 0..3 {
        round_trip(&visitor, (PUBLIC, 8080), &service);
        round_trip(&server, (PUBLIC, 9005), &service);
        assert_eq!(round_trip(&before, (REMOTE, 7), &server).port(), 8080);
    }
    let listener = lab.host("container").listen(at("0.0.0.0:80")).unwrap();
    for host in ["remote", "client"] {
        let caller = lab.host(host).connect((PUBLIC, 8080)).unwrap();
        exchange(&caller, &listener.accept().unwrap().0, 64 << 10).unwrap();
    }
    assert_eq!(confirm(&udp(&lab, "container", "0.0.0.0:0"), (REMOTE, 7), &server).ip(), PUBLIC);
    let asked = lab.host("client").output("upnpc", &["-i", "-a", &CLIENT.to_string(), "8080", "8080", "TCP"]);
    assert_contains(&format!("{asked:?}"), &["729"]);
}

#[test]
fn flows_keep_off_the_ports_of_each_kind_of_rule() {
    let lab = with_container("tc");
    let server = udp(&lab, "remote", "203.0.113.10:7");
    sh(
        lab.host("home"),
        "iptables-nft -t nat -A PREROUTING -i wan -p udp -m multiport --dports 7000,7010:7012 -j REDIRECT
         nft 'table inet own {
           set later { type inet_service; }
           chain in { type nat hook prerouting priority dstnat;
             iifname lan udp dport 7001 redirect
             tcp dport 7002 redirect
             udp dport @later redirect
             dnat ip to udp dport map { 7020 : 172.17.0.2 }
             dnat ip to ip daddr . udp dport map { 203.0.113.1 . 7030 : 172.17.0.2 }
             udp dport . ip saddr { 7040-7042 . 0.0.0.0/0 } redirect
           }
         }'
         nft 'add element inet own later { 7055 }'
         nft 'add rule inet own in udp dport 20000-29999 redirect'",
    );
    let is_kept =
        |port| deliver(&lab.host("client").udp((CLIENT, port)).unwrap(), (REMOTE, 7), &server).port() == port;
    let mut ports = 20_000..30_000;
    wait_for("the daemon to read the last rule", || Ok(!is_kept(ports.next().unwrap()))).unwrap();
    for port in [7000, 7011, 7020, 7030, 7040, 7042, 7055] {
        assert!(!is_kept(port), "a flow has taken {port}");
    }
    for port in [7001, 7002, 7013, 7031, 7043] {
        assert!(is_kept(port), "a flow has lost {port}");
    }
}

#[test]
fn doctor_names_a_rule_that_intercepts_a_mapping_and_leaves_dockers_alone() {
    let lab = with_container("xdp");
    let home = lab.gateway("home");
    sh(home.host(), DOCKER);
    home.output(&["mappings", "add", "tcp", "2222", "192.168.1.10:8080"]).unwrap();
    assert_finds(home, &[]);
    assert_tcp_open(&lab, 2222, 8080);
    // The rule intercepts this older and wider forward too.
    for edit in ["delete tcp 2222", "add all 192.168.1.10", "add tcp 2222 192.168.1.10:8080"] {
        home.output(&Vec::from_iter(["mappings"].into_iter().chain(edit.split(' ')))).unwrap();
    }
    sh(
        home.host(),
        "nft 'table ip own { chain in { type nat hook prerouting priority dstnat;
           iifname wan tcp dport 8080 dnat to 172.17.0.2:80; }; }'",
    );
    assert_finds(
        home,
        &["fault firewall: *ip own in intercepts the mapping of tcp port 2222*fib daddr type local"],
    );
    sh(home.host(), "nft delete table ip own");
    home.output(&["mappings", "add", "tcp", "8080", "192.168.1.10"]).unwrap();
    assert_finds(home, &["warning firewall: *DOCKER does not get tcp port 8080"]);
}
