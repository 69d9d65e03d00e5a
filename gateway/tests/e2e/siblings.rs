//! A host with several IPv6 addresses opens pinholes for any of them, and for nobody else's.

use std::net::Ipv6Addr;

use gateway::lab::{CLIENT6, HOME_LAN6, Lab, Topology};

use crate::pcp6::{NONCE, attempt, pcp};
use crate::pinholes::{unique_id, upnpc6};
use crate::support::*;

const fn on_lan(subnet: u16, host: u16) -> Ipv6Addr {
    Ipv6Addr::new(0x2001, 0xdb8, 1, subnet, 0, 0, 0, host)
}

/// An address of `client` that it never sends from.
const QUIET: Ipv6Addr = on_lan(0, 0xa);
const NEIGHBOUR: Ipv6Addr = on_lan(0, 0xb);
const UNUSED: Ipv6Addr = on_lan(0, 0xc);

fn lab() -> Lab {
    let topology = Topology::firewall6().plug("lan", "neighbour", "eth0", &[&format!("{NEIGHBOUR}/64")]);
    let lab = start(topology.route("neighbour", "::/0", HOME_LAN6));
    add_quiet(&lab, "client", QUIET);
    lab
}

/// A deprecated address is never chosen as a source.
fn add_quiet(lab: &Lab, host: &str, address: Ipv6Addr) {
    lab.host(host).add_address("eth0", &format!("{address}/64")).unwrap();
    run(lab.host(host), &format!("ip address change {address}/64 dev eth0 nodad preferred_lft 0"));
}

fn is_open(lab: &Lab, host: &str, address: Ipv6Addr) -> bool {
    let _listener = lab.host(host).listen((address, 8000)).unwrap();
    lab.host("remote").connect_within((address, 8000), SILENCE).is_ok()
}

fn assert_open(lab: &Lab, address: Ipv6Addr) {
    let _listener = lab.host("client").listen((address, 8000)).unwrap();
    lab.host("remote").connect((address, 8000)).unwrap();
}

#[test]
fn upnpc_opens_a_pinhole_for_another_address_of_its_host_and_for_no_other_hosts() {
    let lab = lab();
    let (home, add) = (lab.gateway("home"), |to| upnpc6(&lab, &format!("-A empty 0 {to} 8000 TCP 600")));
    assert!(!run(home.host(), "ip -6 neighbour").contains(&format!("{QUIET} ")));
    let added = add(QUIET);
    let id = unique_id(&added);
    assert_open(&lab, QUIET);
    assert!(!is_open(&lab, "client", CLIENT6));
    for foreign in [NEIGHBOUR, UNUSED, HOME_LAN6] {
        assert_contains(&add(foreign), &["606"]);
    }
    let url = format!("http://[{HOME_LAN6}]:5000/igd.xml");
    let theft =
        Outcome::of(lab.host("neighbour").command("upnpc").args(["-6", "-i", "-u", &url, "-U", id, "1"]));
    assert_contains(&theft.stdout, &["704"]);

    // The kernel has to ask again about an entry that has gone stale.
    home.restart().unwrap();
    run(home.host(), &format!("ip neighbour change {QUIET} dev lan nud stale"));
    upnpc6(&lab, &format!("-U {id} 5000"));
    let [pinhole] = &home.mappings().unwrap()[..] else { panic!("not one pinhole") };
    assert!(pinhole["expires_in"].as_u64() > Some(4000));
    upnpc6(&lab, &format!("-D {id}"));
    assert!(!is_open(&lab, "client", QUIET));
}

#[test]
fn pcp_opens_a_pinhole_for_another_address_of_its_host_and_for_no_other_hosts() {
    let lab = lab();
    let (home, client) = (lab.gateway("home"), lab.host("client"));
    let map = |host| format!("map tcp 8000 {NONCE} --source {CLIENT6} --third-party {host}");
    assert_eq!(pcp(&lab, &map(QUIET))["external"], format!("[{QUIET}]:8000"));
    assert_open(&lab, QUIET);
    pcp(&lab, &format!("map tcp 8000 {NONCE} --source {QUIET} --lifetime 5000"));
    home.host().add_address("lan", "fe80::1/64").unwrap();
    client.add_address("eth0", "fe80::10/64").unwrap();
    // The daemon hears of the new address a moment later. A restart reads it for certain.
    home.restart().unwrap();
    let by_link_local = "--server fe80::1%eth0 --source fe80::10";
    pcp(&lab, &format!("map tcp 8000 {NONCE} {by_link_local} --third-party {QUIET} --delete"));
    assert!(!is_open(&lab, "client", QUIET));
    attempt(&lab, &map(NEIGHBOUR)).assert_refused(1, &["UNSUPP_OPTION"]);

    // The address passes to the neighbour, and the gateway's entry still names the client.
    client.delete_address("eth0", &format!("{QUIET}/64")).unwrap();
    add_quiet(&lab, "neighbour", QUIET);
    run(home.host(), &format!("ip neighbour change {QUIET} dev lan nud stale"));
    attempt(&lab, &map(QUIET)).assert_refused(1, &["UNSUPP_OPTION"]);

    // The client answers for an address whose prefix is routed to the neighbour.
    let delegated = on_lan(7, 1);
    add_quiet(&lab, "client", delegated);
    home.host().add_route(&format!("{}/64", on_lan(7, 0)), NEIGHBOUR).unwrap();
    home.restart().unwrap();
    attempt(&lab, &map(delegated)).assert_refused(1, &["UNSUPP_OPTION"]);
    assert_eq!(home.count("/mappings").unwrap(), 0);
}
