//! Control points that we did not write open ports, and traffic then flows.

use std::net::{IpAddr, SocketAddr};

use gateway::lab::{CLIENT, Lab, PATIENCE, PUBLIC, REMOTE, Topology, cached_tool};
use igd_next::PortMappingProtocol::{TCP, UDP};
use igd_next::{AddPortError, GetGenericPortMappingEntryError, RemovePortError, SearchOptions};

use crate::support::*;

fn offering(igd: &str) -> Lab {
    start(Topology::home().config("home", &format!("upnp.igd = '{igd}'")))
}

fn assert_udp_open(lab: &Lab, public_port: u16, internal_port: u16) {
    let inside = lab.host("client").udp((CLIENT, internal_port)).unwrap();
    round_trip(&lab.host("remote").udp((REMOTE, 0)).unwrap(), (PUBLIC, public_port), &inside);
}

#[test]
fn upnpc_adds_lists_and_deletes_on_a_version_1_device() {
    let lab = offering("1");
    let added = upnpc(&lab, &format!("-e web -a {CLIENT} 8000 8080 TCP"));
    assert_contains(&added, &["InternetGatewayDevice:1", "(duration=0)"]);
    assert_tcp_open(&lab, 8080, 8000);
    let listed = upnpc(&lab, "-l");
    assert_contains(
        &listed,
        &["IP_Routed", "Status : Connected", &format!("TCP  8080->{CLIENT}:8000  'web'")],
    );
    assert_contains(&listed, &["returned 713"]);
    assert_contains(&upnpc(&lab, "-d 8080 TCP"), &["returned : 0"]);
    assert_tcp_closed(&lab, 8080, 8000);
}

#[test]
fn upnpc_takes_any_port_lists_a_range_and_deletes_it_on_a_version_2_device() {
    let forward = "[[forward]]\nprotocol = 'tcp'\nexternal_port = 8080\ninternal = '192.168.1.11:22'";
    let lab = start(Topology::home().config("home", forward));
    let added = upnpc(&lab, &format!("-e web -n {CLIENT} 8000 8080 TCP 3600"));
    let (_, reserved) = added.split_once(&format!("external {PUBLIC}:")).expect(&added);
    let port: u16 = reserved.split(' ').next().unwrap().parse().unwrap();
    assert_ne!(port, 8080);
    assert_tcp_open(&lab, port, 8000);
    upnpc(&lab, &format!("-e game -n {CLIENT} 3074 3075 UDP 3600"));

    let listed = upnpc(&lab, "-L");
    assert_contains(
        &listed,
        &[&format!("{port}->{CLIENT}:8000  'web'"), &format!("3075->{CLIENT}:3074  'game'")],
    );
    assert_contains(&upnpc(&lab, "-N 1024 65535 TCP"), &["returned : 0"]);
    assert_tcp_closed(&lab, port, 8000);
    assert_udp_open(&lab, 3075, 3074);
}

#[test]
fn igd_next_adds_lists_and_deletes_in_both_versions() {
    for igd in ["1", "2"] {
        let lab = offering(igd);
        // The crate opens its sockets on the calling thread, which is inside the host.
        lab.host("client").run(|| {
            let mut options = SearchOptions::default();
            options.bind_addr = (CLIENT, 0).into();
            (options.timeout, options.single_search_timeout) = (Some(PATIENCE), Some(PATIENCE));
            let gateway = igd_next::search_gateway(options).unwrap();
            assert_eq!(gateway.get_external_ip().unwrap(), IpAddr::V4(PUBLIC));
            let internal = SocketAddr::from((CLIENT, 8000));

            gateway.add_port(TCP, 8080, internal, 3600, "web").unwrap();
            assert_tcp_open(&lab, 8080, 8000);
            let entry = gateway.get_generic_port_mapping_entry(0).unwrap();
            assert_eq!((entry.external_port, &*entry.port_mapping_description), (8080, "web"));
            let past = gateway.get_generic_port_mapping_entry(1).err();
            assert!(
                matches!(past, Some(GetGenericPortMappingEntryError::SpecifiedArrayIndexInvalid)),
                "{past:?}"
            );

            assert_udp_open(&lab, gateway.add_any_port(UDP, internal, 3600, "game").unwrap(), 8000);
            let low = gateway.add_port(TCP, 80, internal, 3600, "web");
            assert!(
                matches!(low, Err(AddPortError::ActionNotAuthorized | AddPortError::PortInUse)),
                "{low:?}"
            );

            gateway.remove_port(TCP, 8080).unwrap();
            assert_tcp_closed(&lab, 8080, 8000);
            let again = gateway.remove_port(TCP, 8080);
            assert!(matches!(again, Err(RemovePortError::NoSuchPortMapping)), "{again:?}");
        });
    }
}

#[test]
fn libtorrent_maps_its_ports_by_upnp_in_both_versions() {
    assert_libtorrent_maps("upnp.igd = '1'", "upnp");
    assert_libtorrent_maps("", "upnp");
}

/// Runs a scenario of `python/strict_client.py` against each version.
fn assert_strict_client_passes(scenario: &str) {
    for igd in ["1", "2"] {
        let lab = offering(igd);
        let mut python = lab.host("client").command("/usr/bin/python3");
        python.env("PYTHONPATH", cached_tool("python").unwrap());
        let outcome =
            Outcome::of(python.args(["-Bsc", include_str!("python/strict_client.py"), scenario, igd]));
        assert!(outcome.code == Some(0) && outcome.stderr.is_empty(), "IGD:{igd}: {}", outcome.stderr);
        assert_tcp_open(&lab, 8080, 8000);
    }
}

#[test]
fn async_upnp_client_accepts_the_descriptions_and_replies_in_strict_mode() {
    assert_strict_client_passes("actions");
}

#[test]
fn async_upnp_client_hears_events_in_strict_mode() {
    assert_strict_client_passes("events");
}

#[test]
fn two_consoles_on_port_3074_each_leave_from_their_own_mapped_port() {
    let second = "192.168.1.11".parse().unwrap();
    let lab = start(Topology::home().lan_host("second", second));
    let server = lab.host("remote").udp((REMOTE, 3074)).unwrap();
    for (host, address, public_port) in [("client", CLIENT, 3075), ("second", second, 3076)] {
        let add = format!("-i -a {address} 3074 {public_port} UDP");
        lab.host(host).output("upnpc", &add.split(' ').collect::<Vec<_>>()).unwrap();
        let console = lab.host(host).udp((address, 3074)).unwrap();
        assert_eq!(round_trip(&console, (REMOTE, 3074), &server), (PUBLIC, public_port).into());
    }
}
