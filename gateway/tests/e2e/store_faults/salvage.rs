//! What is saved of a damaged store: from the file, and from the kernel.

use gateway::lab::{CLIENT, CLIENT6, ControlPoint, Gateway, Lab, PortMapping, REMOTE6, Topology};
use serde_json::Value;

use super::{STORE, change_bytes, map, ports, read};
use crate::pcp_command::{NONCE, granted};
use crate::support::*;

pub fn add(point: &ControlPoint, port: u16, remote_host: &str, enabled: &str, lease: &str) {
    let mapping = PortMapping::new("TCP", port, port);
    point.add(&PortMapping { remote_host, enabled, description: "test", lease, ..mapping }).unwrap();
}

/// Changes one record wherever the file has it, since stale pages have copies.
fn damage_record(bytes: &mut [u8], mask: u8) {
    let needle = format!("{CLIENT}:8250").into_bytes();
    let places = Vec::from_iter((0..bytes.len()).filter(|&at| bytes[at..].starts_with(&needle)));
    assert!(!places.is_empty());
    places.into_iter().for_each(|at| bytes[at + needle.len() - 1] ^= mask);
}

fn assert_all_are_back(lab: &Lab) {
    let home = lab.gateway("home");
    let mut listed = ports(home);
    listed.sort_unstable();
    assert_eq!(listed, Vec::from_iter(8000..8500));
    let has_its_lease = |row: &Value| (3000..=3600).contains(&row["expires_in"].as_u64().unwrap());
    assert!(home.mappings().unwrap().iter().all(has_its_lease));
    assert_tcp_open(lab, 8250, 8250);
    for shut in [8001, 8002, 8500] {
        assert_tcp_closed(lab, shut, shut);
    }
}

fn reboot(home: &Gateway) {
    home.output(&["detach"]).unwrap();
    home.start().unwrap();
}

#[test]
fn five_hundred_mappings_outlive_a_flipped_bit_and_in_the_kernel_any_damage() {
    let lab = start(Topology::home().config("home", "policy.mappings_per_subscriber = 1000"));
    let (home, client) = (lab.gateway("home"), lab.host("client"));
    let point = ControlPoint::discover(client, CLIENT).unwrap();
    granted(client, &map(8000));
    add(&point, 8001, "", "0", "3600");
    add(&point, 8002, "198.51.100.99", "1", "3600");
    (8003..8500).for_each(|port| add(&point, port, "", "1", "3600"));
    granted(client, &map(8500));
    granted(client, &format!("map tcp 8500 --delete --nonce {NONCE}"));

    home.stop().unwrap();
    change_bytes(home, |bytes| damage_record(bytes, 1));
    reboot(home);
    assert_all_are_back(&lab);
    assert!(home.mappings().unwrap()[1..].iter().all(|row| row["description"] == "test"));
    assert_contains(&home.log(), &[&format!("{STORE}.corrupt-1")]);

    let damages: [fn(&mut Vec<u8>); 2] =
        [|bytes| damage_record(bytes, 3), |bytes| rand::fill(&mut bytes[..])];
    for damage in damages {
        home.stop().unwrap();
        change_bytes(home, damage);
        home.start().unwrap();
        assert_all_are_back(&lab);
    }
    // What the kernel gave back is in the new store, and its PCP client can still delete it.
    home.stop().unwrap();
    reboot(home);
    assert_all_are_back(&lab);
    granted(client, &format!("map tcp 8000 --delete --nonce {NONCE}"));
    assert_tcp_closed(&lab, 8000, 8000);
}

fn garble(home: &Gateway) {
    home.stop().unwrap();
    change_bytes(home, |bytes| rand::fill(&mut bytes[..]));
    home.start().unwrap();
}

#[test]
fn the_kernels_copy_keeps_a_relayed_mapping_on_its_public_port_and_obeys_the_rules() {
    let forward = format!("[[forward]]\nprotocol = 'tcp'\nexternal_port = 7000\ninternal = '{CLIENT}:7000'");
    let lab = start(Topology::cascade().config("home", &forward));
    let home = lab.gateway("home");
    // The gateway's own socket has the port, so the mapping's external port differs from its public one.
    let _own = home.host().listen((std::net::Ipv4Addr::UNSPECIFIED, 8080)).unwrap();
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP 3600"));
    home.output(&["mappings", "add", "tcp", "2222", &format!("{CLIENT}:22")]).unwrap();
    garble(home);
    assert_eq!(ports(home), [8000, 7000]);
    assert_contains(&home.log(), &[&format!("to {CLIENT}:22 is closed")]);
    assert_tcp_open(&lab, 8080, 8000);
    upnpc(&lab, "-d 8080 TCP");
    assert_tcp_closed(&lab, 8080, 8000);
}

#[test]
fn the_kernels_copy_keeps_a_filtered_pinhole_and_a_renewal_that_the_log_has_lost() {
    const RENEWALS: &str = "/run/lab/state/renewals";
    let lab = start(Topology::firewall6());
    let (home, client) = (lab.gateway("home"), lab.host("client"));
    let pinhole = format!("map -6 udp 7000 --filter [{REMOTE6}]:53");
    crate::pcp6::pcp(&lab, &pinhole);
    garble(home);
    let udp = |port| lab.host("remote").udp((REMOTE6, port)).unwrap();
    let inside = client.udp((CLIENT6, 7000)).unwrap();
    assert_not_delivered(&udp(54), (CLIENT6, 7000), &inside);
    deliver(&udp(53), (CLIENT6, 7000), &inside);
    crate::pcp6::pcp(&lab, &pinhole);
    assert_eq!(ports(home), [7000]);

    for (port, lifetime) in [(8000, 600), (8001, 600), (8000, 7200), (8001, 7200)] {
        granted(client, &format!("map tcp {port} --lifetime {lifetime} --nonce {NONCE}"));
    }
    home.kill().unwrap();
    let text = String::from_utf8(read(home, RENEWALS)).unwrap();
    home.host().write(RENEWALS, &text.replace(":8000", ":9999")).unwrap();
    home.start().unwrap();
    assert_contains(&home.log(), &["renewals may be lost"]);
    assert_eq!(ports(home), [7000, 8000, 8001]);
    assert!(home.mappings().unwrap()[1..].iter().all(|row| row["expires_in"].as_u64() > Some(7000)));
}
