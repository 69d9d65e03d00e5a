//! A gateway with `wan.addresses` asks the next NAT from each of them, whether or not the host has it.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr};

use gateway::lab::{PUBLIC, Topology, exchange};

use super::protocol;
use crate::doctor::assert_finds;
use crate::pcp_command::{NONCE, external, granted};
use crate::support::*;

in_modes!(each_subscriber_gets_a_public_port: pcp = "pcp", natpmp = "natpmp", upnp = "upnp");

fn each_subscriber_gets_a_public_port(by: &str) {
    let hosts = [20, 21, 22, 23, 24, 25, 26, 27, 28, 29]
        .map(|last| (format!("host{last}"), Ipv4Addr::new(192, 168, 1, last)));
    let topology =
        hosts.iter().fold(Topology::upnp_router(), |it, (name, address)| it.lan_host(name, *address));
    // The pool has the host's own address, and two that it lacks.
    let pool = "wan.addresses = ['192.168.0.8/31', '192.168.0.2/32']";
    for blocks in ["", "carrier.port_block = 512"] {
        let lab = start(
            (topology.clone())
                .config("router", "pcp.enabled = true\npcp.natpmp = true")
                .config("home", &format!("upstream.protocols = ['{by}']\n{pool}\n{blocks}")),
        );
        assert_eq!(protocol(&lab, "home"), by);
        for (name, address) in &hosts {
            let door = external(&granted(lab.host(name), "map tcp 8000"));
            assert_eq!(door.ip(), PUBLIC);
            let listener = lab.host(name).listen((*address, 8000)).unwrap();
            let outside = lab.host("remote").connect(door).unwrap();
            exchange(&outside, &listener.accept().unwrap().0, 1000).unwrap();
        }
        // So many calls that the few ports which borrow come round again, for other addresses.
        for (name, _) in hosts.iter().cycle().take(if by == "upnp" { 40 } else { 0 }) {
            granted(lab.host(name), &format!("map udp 9000 --nonce {NONCE}"));
            granted(lab.host(name), &format!("map udp 9000 --nonce {NONCE} --delete"));
        }
        assert!(
            lab.gateway("router").mappings().unwrap().iter().all(|it| by == "pcp" || it["protocol"] == "tcp")
        );
        let above =
            || lab.gateway("router").mappings().unwrap().into_iter().filter(|it| it["protocol"] == "tcp");
        let askers = above().map(|it| it["internal"].as_str().unwrap().parse::<SocketAddr>().unwrap().ip());
        assert_eq!(BTreeSet::from_iter(askers).len(), 3);
        assert_finds(lab.gateway("home"), &[]);
        for (_, address) in &hosts {
            lab.gateway("home").output(&["forget", &address.to_string()]).unwrap();
        }
        assert_eq!(above().count(), 0);
    }
}
