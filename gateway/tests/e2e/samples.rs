//! The samples in deploy/ run as they are shipped, but for the interfaces' names, behind the shipped firewall.

use std::fs;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use gateway::lab::{
    AFTR, CLIENT, Gateway, Lab, PUBLIC, PUBLISHED, REMOTE, SHARED, Topology, embedded, exchange,
};
use serde_json::Value;

use crate::doctor::{assert_finds, assert_follows};
use crate::firewall;
use crate::stateless::traffic::{await_passage, connect_in};
use crate::support::*;

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy");
const BINDINGS: &str = include_str!("../../../deploy/lwaftr-bindings.csv");
/// Each of these has a test of its own, below.
const STATELESS: [&str; 7] = ["br", "clat", "lw4o6", "lwaftr", "map-e", "map-t", "siit"];

fn sample(name: &str) -> String {
    fs::read_to_string(format!("{DEPLOY}/{name}.toml")).unwrap()
}

fn samples_in(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    // These folders have topologies and the benchmark's contenders, which have tests of their own.
    let entries = entries.filter(|path| !path.ends_with("labs") && !path.ends_with("bench"));
    let found = entries.flat_map(|path| if path.is_dir() { samples_in(&path) } else { vec![path] });
    found.filter(|path| path.extension().is_some_and(|it| it == "toml")).collect()
}

fn with_lab_names(sample: &str) -> String {
    let sample = sample.replace("\"eth0\"", "\"wan\"").replace("\"eth1\"", "\"lan\"");
    sample.replace("aftr.example.net", &AFTR.to_string())
}

fn keys_of(sample: &str) -> Value {
    toml::from_str(&with_lab_names(sample)).unwrap()
}

fn further_uplinks(config: &Value) -> &[Value] {
    config["uplink"].as_array().map_or(&[], Vec::as_slice)
}

/// Starts each gateway on a sample, and has `doctor` examine them.
fn start_with(topology: Topology, samples: &[(&str, &str)]) -> Lab {
    let lab = launch_with(topology, samples);
    let home = lab.gateway("home");
    if home.status().unwrap()["pool"].is_null() {
        home.wait_for_public_address(PUBLIC).unwrap();
    }
    samples.iter().for_each(|(name, _)| assert_finds(lab.gateway(name), &[]));
    lab
}

fn launch_with(topology: Topology, samples: &[(&str, &str)]) -> Lab {
    let lab = topology.build(PORTGATE).unwrap();
    for (name, sample) in samples {
        let gateway = lab.gateway(name);
        gateway.host().hide_kernel_btf().unwrap();
        gateway.host().write(Gateway::CONFIG, &with_lab_names(sample)).unwrap();
        gateway.host().write("/run/lab/lwaftr-bindings.csv", BINDINGS).unwrap();
        // The store must not be the machine's own, and before Linux 6.3 `auto` would earn a note.
        gateway.configure(&format!("state_dir = '{}'\ndatapath.mode = 'xdp'", Gateway::STATE_DIR)).unwrap();
        for number in 1..=further_uplinks(&keys_of(sample)).len() {
            run(
                gateway.host(),
                &format!("ip route add default via 198.18.{number}.10 metric {}", 2000 + number),
            );
        }
        gateway.start().unwrap();
    }
    if lab.gateway("home").status().unwrap()["uplinks"][0]["interface"] == "wan" {
        firewall::load(&lab);
    }
    lab
}

fn assert_upnp_opens_a_port(lab: &Lab) {
    upnpc(lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    assert_tcp_open(lab, 8080, 8000);
    let _listener = lab.host("client").listen((CLIENT, 8000)).unwrap();
    assert_follows(lab.gateway("home"), "tcp 8080", &[]);
}

/// A lab with the interfaces that the file names. `client` is on the first LAN, and `remote` beyond each uplink.
fn site_for(config: &Value) -> Topology {
    let wans = [&config["wan"]].into_iter().chain(further_uplinks(config));
    let wans = Vec::from_iter(wans.map(|wan| wan["interface"].as_str().unwrap()));
    let lans = config["lan"]["interfaces"].as_array().unwrap().iter().map(|lan| lan.as_str().unwrap());
    let mut topology = Topology::new().gateway("home", wans[0], &[]);
    topology = topology.route("home", "0.0.0.0/0", REMOTE).route("client", "0.0.0.0/0", [192, 168, 1, 1]);
    for (number, lan) in (1..).zip(lans) {
        let host = if number == 1 { "client".into() } else { format!("{lan}-host") };
        topology = topology.plug(lan, "home", lan, &[&format!("192.168.{number}.1/24")]);
        topology = topology.plug(lan, &host, "eth0", &[&format!("192.168.{number}.10/24")]);
    }
    for (number, name) in (0..).zip(wans) {
        let net = if number == 0 { "203.0.113".into() } else { format!("198.18.{number}") };
        topology = topology.plug(name, "home", name, &[&format!("{net}.1/24")]);
        topology = topology.plug(name, "remote", name, &[&format!("{net}.10/24")]);
    }
    topology
}

/// A new sample is run in the lab that its keys call for.
#[test]
fn doctor_finds_nothing_on_any_sample_and_each_does_its_job() {
    let paths = samples_in(DEPLOY.as_ref());
    assert!(paths.iter().any(|path| path.ends_with("failover/portgate.toml")), "{paths:?}");
    for path in paths.iter().filter(|path| !STATELESS.iter().any(|it| path.ends_with(format!("{it}.toml")))) {
        println!("{}", path.display());
        let sample = fs::read_to_string(path).unwrap();
        let (config, home) = (keys_of(&sample), ("home", &*sample));
        if config["aftr"].is_object() {
            let b4 = ("home", include_str!("../../../deploy/b4.toml"));
            assert_upnp_opens_a_port(&start_with(Topology::dslite(), &[("carrier", &sample), b4]));
        } else if config["wan"]["mode"] == "b4" {
            let aftr = ("carrier", include_str!("../../../deploy/aftr.toml"));
            assert_upnp_opens_a_port(&start_with(Topology::dslite(), &[aftr, home]));
        } else if config["nat64"].is_object() {
            let lab = start_with(Topology::nat64(), &[home]);
            let server = lab.host("remote").listen((REMOTE, 80)).unwrap();
            let inside = lab.host("client").connect((embedded(REMOTE), 80)).unwrap();
            exchange(&inside, &server.accept().unwrap().0, 64 << 10).unwrap();
        } else if config["upstream"]["mode"] == "required" {
            let carrier = ("carrier", include_str!("../../../deploy/portgate.toml"));
            assert_upnp_opens_a_port(&start_with(Topology::cascade(), &[carrier, home]));
        } else if let Some(pool) = config["wan"]["addresses"][0].as_str() {
            a_box_with_a_pool(pool, &sample);
        } else {
            assert_upnp_opens_a_port(&start_with(site_for(&config), &[home]));
        }
    }
}

/// The pool is routed to the box, which is as healthy when it stands by as when it is active.
fn a_box_with_a_pool(pool: &str, sample: &str) {
    let (own, router) = (Ipv4Addr::new(198, 51, 100, 1), Ipv4Addr::new(198, 51, 100, 10));
    let topology = Topology::home().unplug("home", "wan").unplug("remote", "eth0").unroute("home");
    let topology = topology
        .plug("internet", "home", "wan", &[&format!("{own}/24")])
        .plug("internet", "remote", "eth0", &[&format!("{router}/24")])
        .route("home", "0.0.0.0/0", router)
        .route("remote", pool, own);
    let lab = start_with(topology, &[("home", sample)]);
    let (home, _listener) = (lab.gateway("home"), lab.host("client").listen((CLIENT, 8000)).unwrap());
    crate::pcp_command::granted(lab.host("client"), "map tcp 8000");
    let public = home.mappings().unwrap()[0]["public"].as_str().unwrap().to_owned();
    lab.host("remote").connect(public.parse::<std::net::SocketAddr>().unwrap()).unwrap();
    assert_follows(home, &format!("tcp {public}"), &[]);
    for role in ["standby", "active"] {
        home.output(&["failover", role]).unwrap();
        assert_finds(home, &[]);
    }
}

#[test]
fn a_home_router_behind_a_providers_router_with_upnp_alone() {
    let router = "wan.interface = 'wan'\nlan.interfaces = ['lan']\npcp.enabled = false\npcp.natpmp = false";
    let samples = [("router", router), ("home", include_str!("../../../deploy/home.toml"))];
    assert_upnp_opens_a_port(&start_with(Topology::upnp_router(), &samples));
}

in_modes!(the_samples_of_a_line_work_together: clat = "clat", map_e = "map-e", map_t = "map-t", lw4o6 = "lw4o6");

fn the_samples_of_a_line_work_together(name: &str) {
    // br.toml's comments ask for these two changes.
    let for_map_t = |br: String| br.replace("= \"map-e", "= \"map-t").replace("ffff::1\"", "ffff::/64\"");
    let (topology, carrier, public) = match name {
        "clat" => (Topology::clat(), sample("nat64"), PUBLIC),
        "map-e" => (Topology::map_e(), sample("br"), SHARED),
        "map-t" => (Topology::map_t(), for_map_t(sample("br")), SHARED),
        _ => (Topology::lw4o6(), sample("lwaftr"), SHARED),
    };
    let lab = launch_with(topology, &[("carrier", &carrier), ("home", &sample(name))]);
    firewall::load_on(lab.host("carrier"));
    lab.gateway("home").wait_for_public_address(public).unwrap();
    assert_eq!(await_passage(&lab, "client"), public);
    let door = crate::pcp_command::external(&crate::pcp_command::granted(lab.host("client"), "map tcp 8000"));
    let (outside, inside) = connect_in(&lab, (public, door.port()));
    exchange(&outside, &inside, 256 << 10).unwrap();
    lab.gateways().iter().for_each(|gateway| assert_finds(gateway, &[]));
}

#[test]
fn the_sample_of_siit_publishes_a_server() {
    let lab = launch_with(Topology::siit(), &[("home", &sample("siit"))]);
    connect_busy(&lab, ("remote", (PUBLISHED, 80).into()), ("client", 80));
    assert_finds(lab.gateway("home"), &[]);
}
