//! The fields that `--json` prints, and their types.

use std::path::Path;

use gateway::lab::{CLIENT, CLIENT6, Gateway, HOME_LAN6, HOME_WAN, Namespace, REMOTE, stdout_of};
use serde_json::{Value, json};

use super::flows::Flow;
use super::recording::{Facts, assert_kept, assert_kept_or_migrated};
use super::scene::{Plan, Scene, json, parse};
use crate::kept_lab::Named;
use crate::monitor::Monitor;
use crate::support::Outcome;

#[test]
fn every_field_of_the_cascade_stays() {
    assert_kept("json-cascade.txt", |program, facts| {
        let scene = Scene::start(Plan::Cascade, program, "xdp");
        observe_listings(&scene, facts);
        observe_monitor(&scene, facts);
        let (home, carrier) = (scene.home(), scene.lab.gateway("carrier"));
        for (gateway, name, arguments) in [
            (home, "mappings add", &*format!("udp 8300 {CLIENT}:8000")),
            (home, "mappings delete", "udp 8300"),
            (home, "whois", &format!("{HOME_WAN}:8201")),
            (home, "whois", &format!("{HOME_WAN}:1")),
            (home, "dhcp-option", "v4 lan 0464400001"),
            (home, "forget", &CLIENT.to_string()),
            (home, "check", ""),
            (carrier, "failover", "check"),
        ] {
            facts.add_json(name, &json(gateway, format!("{name} {arguments}").trim()));
        }
        observe_faults(home, facts);
    });
}

#[test]
fn every_field_of_ds_lite_stays() {
    assert_kept("json-dslite.txt", |program, facts| {
        observe_listings(&Scene::start(Plan::Dslite, program, "tc"), facts);
    });
}

#[test]
fn every_field_of_nat64_and_the_ipv6_firewall_stays() {
    // The IPv6 firewall's sessions had no counts in 321e87f. They now have the integers that the NAT's always had.
    let counted = ["bytes_received", "bytes_sent", "packets_received", "packets_sent"];
    let counted = counted.map(|field| format!("sessions[].{field}: null"));
    assert_kept_or_migrated("json-ipv6.txt", &counted.each_ref().map(String::as_str), |program, facts| {
        let scene = Scene::start(Plan::Ipv6, program, "tc");
        observe_listings(&scene, facts);
        let nat64 = format!("--server {HOME_LAN6} --source {CLIENT6} --prefix64");
        for (name, arguments) in [
            ("announce", ""),
            ("announce", &nat64),
            ("map", "tcp 9000"),
            ("map", "tcp 22"),
            ("map", &format!("tcp 9000 --external-address 0.0.0.0 {nat64}")),
            ("peer", &format!("udp 9000 {REMOTE}:7000")),
        ] {
            facts.add_json(&format!("pcp {name}"), &scene.pcp(format!("{name} {arguments}").trim()));
        }
    });
}

#[test]
fn every_field_of_the_importer_and_the_lab_stays() {
    assert_kept("json-tools.txt", |program, facts| {
        let machine = Namespace::new().unwrap();
        facts.add_json("import miniupnpd", &import(&machine, program));
        // The guard takes the lab down, however the test ends.
        let _lab = Named(&machine, "default");
        let lab =
            |arguments: &[&str]| stdout_of(machine.command(program).arg("lab").args(arguments)).unwrap();
        lab(&["up", "home"]);
        facts.add_json("lab status", &serde_json::from_str(&lab(&["status", "--json"])).unwrap());
    });
}

fn observe_listings(scene: &Scene, facts: &mut Facts) {
    let _flows = Flow::all(scene);
    for gateway in scene.lab.gateways() {
        let mut status = gateway.status().unwrap();
        // Whether anything has been dropped or refused by now is a matter of timing. `observe_monitor` sees to both.
        for tally in ["drops", "refusals"] {
            status[tally].as_object_mut().unwrap().clear();
        }
        facts.add_json("status", &status);
        facts.add_json("mappings", &json(gateway, "mappings"));
        facts.add_json("sessions", &json(gateway, "sessions"));
    }
}

/// One request that is granted, one that is refused, and one packet that is dropped.
fn observe_monitor(scene: &Scene, facts: &mut Facts) {
    let (monitor, carrier) =
        (Monitor::start(scene.home(), "--json --port 9,22,8301"), scene.lab.host("carrier"));
    scene.pcp("map udp 8301 --external-port 8301 --description game");
    scene.pcp("map tcp 22");
    carrier.add_route("192.168.1.0/24", HOME_WAN).unwrap();
    carrier.udp(([0, 0, 0, 0], 0)).unwrap().send_to(b"x", (CLIENT, 9)).unwrap();
    for event in [json!({"outcome": "granted"}), json!({"outcome": "refused"}), json!({"event": "drop"})] {
        monitor.wait_for_event(&event);
    }
    monitor.events().iter().for_each(|event| facts.add_json("monitor", event));
    let status = scene.home().status().unwrap();
    facts.add_json("status", &json!({"drops": status["drops"], "refusals": status["refusals"]}));
}

/// The fields that are null while all is well.
fn observe_faults(gateway: &Gateway, facts: &mut Facts) {
    let sound = gateway.host().read(Gateway::CONFIG).unwrap();
    gateway.reconfigure("unheard_of = 0").unwrap_err();
    facts.add_json("check", &json(gateway, "check"));
    facts.add_json("status.reloads", &gateway.status().unwrap()["reloads"]);
    gateway.host().write(Gateway::CONFIG, &sound).unwrap();
    gateway.stop().unwrap();
    facts.add_json("failover", &json(gateway, "failover check"));
    facts.add_json("doctor", &json(gateway, "doctor"));
}

fn import(machine: &Namespace, program: &Path) -> Value {
    machine.write("/run/portgate.toml", "state_dir = '/run/state'").unwrap();
    machine.write("/run/miniupnpd.conf", "ext_ifname=eth0\nlistening_ip=eth1\nserial=1\n").unwrap();
    machine.write("/run/leases", &format!("TCP:8080:{CLIENT}:8000:0:web\n")).unwrap();
    let line = "import miniupnpd /run/miniupnpd.conf --leases /run/leases --config /run/portgate.toml --json";
    parse(&Outcome::of(machine.command(program).args(line.split(' '))))
}
