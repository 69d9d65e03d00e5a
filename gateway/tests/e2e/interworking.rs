//! RFC 6970 through real kernels: recovery, a gateway without a NAT, and a carrier that we did not write.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::Instant;

use gateway::lab::{
    CARRIER_LAN, CLIENT, ControlPoint, HOME_WAN, Lab, Miniupnpd, PUBLIC, REMOTE, Topology, exchange, wait_for,
};

use crate::pcp_command::{Kept, granted, let_the_epoch_age, lose_state};
use crate::support::*;
use crate::upnp_connection::{EVENTS, Subscriber};

const NEIGHBOUR: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);

struct Console(ControlPoint);

impl Console {
    fn new(lab: &Lab) -> Self {
        Self(ControlPoint::discover(lab.host("client"), CLIENT).unwrap())
    }

    /// Calls an action about a public TCP port. The error is the whole message, which holds the code.
    fn call(&self, action: &str, public_port: u16, internal_port: u16) -> Result<(), String> {
        let arguments = [
            ("NewRemoteHost", ""),
            ("NewExternalPort", &public_port.to_string()),
            ("NewProtocol", "TCP"),
            ("NewInternalPort", &internal_port.to_string()),
            ("NewInternalClient", &CLIENT.to_string()),
            ("NewEnabled", "1"),
            ("NewPortMappingDescription", "game"),
            ("NewLeaseDuration", "3600"),
        ];
        self.0.call(action, &arguments).map(drop).map_err(|error| error.to_string())
    }
}

/// The internal and public endpoint of each TCP mapping.
fn tcp_mappings(lab: &Lab, gateway: &str) -> BTreeSet<[String; 2]> {
    let mappings = lab.gateway(gateway).mappings().unwrap();
    let tcp = mappings.iter().filter(|mapping| mapping["protocol"] == "tcp");
    tcp.map(|mapping| ["internal", "public"].map(|field| mapping[field].as_str().unwrap().to_owned()))
        .collect()
}

/// A new connection from `caller` reaches this port of `client`, and carries data.
fn assert_reaches(lab: &Lab, caller: &str, at: (Ipv4Addr, u16), internal_port: u16) {
    let listener = lab.host("client").listen((CLIENT, internal_port)).unwrap();
    let outside = lab.host(caller).connect(at).unwrap();
    exchange(&outside, &listener.accept().unwrap().0, 1 << 16).unwrap();
}

fn renumber(lab: &Lab, gateway: &str, address: Ipv4Addr, router: Ipv4Addr) {
    for command in [
        "-4 address flush dev wan".to_owned(),
        format!("address add {address}/24 dev wan"),
        format!("route replace default via {router}"),
    ] {
        lab.host(gateway).output("ip", &command.split(' ').collect::<Vec<_>>()).unwrap();
    }
}

#[test]
fn control_points_and_pcp_clients_hear_of_a_new_public_address() {
    let lab = start(Topology::cascade().lan_host("neighbour", NEIGHBOUR));
    Console::new(&lab).call("AddPortMapping", 8080, 8000).unwrap();
    let kept = Kept::start(lab.host("client"), "map tcp 8001 --external-port 8081");
    kept.until("external", format!("{PUBLIC}:8081"));
    let mut subscriber = Subscriber::new(&lab, EVENTS);
    subscriber.wait_for(&format!("ExternalIPAddress={PUBLIC};"));

    let new = Ipv4Addr::new(203, 0, 113, 2);
    renumber(&lab, "carrier", new, REMOTE);
    subscriber.wait_for(&format!("ExternalIPAddress={new};"));
    kept.until("external", format!("{new}:8081"));
    let expected = [(8000, 8080), (8001, 8081)];
    let listed =
        expected.map(|(internal, public)| [format!("{CLIENT}:{internal}"), format!("{new}:{public}")]);
    wait_for("both mappings to move", || Ok(tcp_mappings(&lab, "home") == listed.clone().into())).unwrap();
    for (internal, public) in expected {
        assert_reaches(&lab, "remote", (new, public), internal);
        assert_reaches(&lab, "neighbour", (new, public), internal);
    }
}

#[test]
fn ports_reopen_from_a_new_wan_address() {
    let lab = start(Topology::cascade());
    Console::new(&lab).call("AddPortMapping", 8080, 8000).unwrap();
    let kept = Kept::start(lab.host("client"), "map tcp 8001 --external-port 8081");
    kept.until("event", "mapped");

    // The carrier keeps both ports for the old address. A PCP client can be given another.
    renumber(&lab, "home", Ipv4Addr::new(100, 64, 0, 77), CARRIER_LAN);
    let moved = crate::pcp_command::external(&kept.until("event", "changed"));
    assert_tcp_open(&lab, moved.port(), 8001);

    // A control point cannot, so its entry waits until the carrier lets go.
    let_the_epoch_age(lab.host("client"));
    lose_state(lab.gateway("carrier"));
    let back = ["100.64.0.77:8080".to_owned(), format!("{PUBLIC}:8080")];
    wait_for("the port to return", || Ok(tcp_mappings(&lab, "carrier").contains(&back))).unwrap();
    assert_tcp_open(&lab, 8080, 8000);
}

#[test]
fn a_thousand_mappings_return_after_the_carrier_loses_its_state() {
    let lab = start(Topology::cascade().config_all("policy.mappings_per_subscriber = 2000"));
    let console = Console::new(&lab);
    for port in 20_000..21_000 {
        console.call("AddPortMapping", port, port - 10_000).unwrap();
    }
    let before = ["home", "carrier"].map(|gateway| tcp_mappings(&lab, gateway));
    assert_eq!(before[1].len(), 1000);
    let_the_epoch_age(lab.host("client"));

    let stopped = Instant::now();
    lose_state(lab.gateway("carrier"));
    wait_for("every mapping to return", || Ok(tcp_mappings(&lab, "carrier") == before[1])).unwrap();
    println!("1,000 mappings were back {:.1?} after the carrier began to stop", stopped.elapsed());
    assert_eq!(tcp_mappings(&lab, "home"), before[0]);
    assert_tcp_open(&lab, 20_000, 10_000);
    assert_tcp_open(&lab, 20_999, 10_999);
}

#[test]
fn a_probed_port_stays_closed_until_it_is_added() {
    let lab = start(Topology::cascade());
    let console = Console::new(&lab);
    assert_contains(&console.call("GetSpecificPortMappingEntry", 8080, 0).unwrap_err(), &["714"]);
    let upstream = BTreeSet::from([[format!("{HOME_WAN}:8080"), format!("{PUBLIC}:8080")]]);
    assert_eq!((tcp_mappings(&lab, "home").len(), &tcp_mappings(&lab, "carrier")), (0, &upstream));
    for port in [9, 8080] {
        assert_tcp_closed(&lab, 8080, port);
    }
    console.call("AddPortMapping", 8080, 8000).unwrap();
    assert_eq!(tcp_mappings(&lab, "carrier"), upstream);
    assert_tcp_open(&lab, 8080, 8000);
}

#[test]
fn a_routed_gateway_maps_its_hosts_at_the_carrier() {
    let lab = start(
        Topology::cascade()
            .lan_host("neighbour", NEIGHBOUR)
            .route("carrier", "192.168.1.0/24", HOME_WAN)
            .config("carrier", &format!("pcp.third_party = ['{HOME_WAN}/32']"))
            .config("home", "wan.mode = 'routed'"),
    );
    assert_tcp_closed(&lab, 8080, 8000);
    let added = upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    assert_contains(&added, &[&format!("external {PUBLIC}:8080 TCP is redirected")]);
    let expected = BTreeSet::from([[format!("{CLIENT}:8000"), format!("{PUBLIC}:8080")]]);
    assert_eq!([&tcp_mappings(&lab, "home"), &tcp_mappings(&lab, "carrier")], [&expected; 2]);
    assert_tcp_open(&lab, 8080, 8000);
    // The carrier hairpins.
    assert_reaches(&lab, "neighbour", (PUBLIC, 8080), 8000);

    let listener = lab.host("carrier").listen((CARRIER_LAN, 0)).unwrap();
    let outbound = lab.host("client").connect(listener.local_addr().unwrap()).unwrap();
    assert_eq!(listener.accept().unwrap().1, outbound.local_addr().unwrap(), "nothing is translated");
    assert_eq!(lab.gateway("home").count("/sessions").unwrap(), 0);

    let console = Console::new(&lab);
    assert_contains(&console.call("AddPortMapping", 8081, 8000).unwrap_err(), &["718"]);
    console.call("DeletePortMapping", 8080, 0).unwrap();
    assert_tcp_closed(&lab, 8080, 8000);

    granted(lab.host("client"), "map tcp 8001 --external-port 8081");
    assert_tcp_open(&lab, 8081, 8001);
    lab.gateway("home").output(&["forget", &CLIENT.to_string()]).unwrap();
    assert_eq!(tcp_mappings(&lab, "carrier"), BTreeSet::new());
    assert_tcp_closed(&lab, 8081, 8001);
}

#[test]
fn the_cascade_works_with_miniupnpd_as_the_carrier() {
    let lab = Topology::cascade().router("carrier").build(PORTGATE).unwrap();
    let serve = || Miniupnpd::start(lab.host("carrier"), "wan", "lan", "").unwrap();
    let carrier = serve();
    lab.gateway("home").start().unwrap();
    lab.gateway("home").wait_for_public_address(Miniupnpd::REPORTED).unwrap();
    let added = upnpc(&lab, &format!("-e web -a {CLIENT} 8000 8080 TCP"));
    assert_contains(&added, &[&format!("external {}:8080 TCP is redirected", Miniupnpd::REPORTED)]);
    assert_tcp_open(&lab, 8080, 8000);

    // It answers PREFER_FAILURE with the next free port, which must not stay open.
    let rules = || lab.host("carrier").output("nft", &["list", "ruleset"]).unwrap();
    granted(lab.host("home"), "map tcp 7000 --external-port 9000");
    let console = Console::new(&lab);
    assert_contains(&console.call("AddPortMapping", 9000, 8001).unwrap_err(), &["718"]);
    wait_for("the other port to close", || Ok(!rules().contains("9001"))).unwrap();
    assert_eq!(tcp_mappings(&lab, "home").len(), 1);

    let_the_epoch_age(lab.host("client"));
    drop(carrier);
    let _carrier = serve();
    wait_for("the mapping to return", || Ok(rules().contains("8080"))).unwrap();
    assert_tcp_open(&lab, 8080, 8000);
    console.call("DeletePortMapping", 8080, 0).unwrap();
    assert!(!rules().contains("8080"), "{}", rules());
}
