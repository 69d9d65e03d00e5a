//! Stopping, restarting and detaching a gateway.

mod forwarding;

use gateway::lab::{CLIENT, Gateway, PUBLIC, Topology, exchange};
use serde_json::Value;

use crate::support::*;

on_both_hooks!(forwarding_goes_on_without_the_daemon, detach_removes_everything);

fn forwarding_goes_on_without_the_daemon(mode: &str) {
    let lab = start_on(mode, Topology::home());
    let home = lab.gateway("home");
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    let (inside, outside) = connect_out(&lab);
    let attached = attached_programs(home.host());

    for change in [Gateway::stop, Gateway::start, Gateway::kill, Gateway::start] {
        change(home).unwrap();
        exchange(&inside, &outside, 1 << 20).unwrap();
        assert_eq!(connect_out(&lab).1.peer_addr().unwrap().ip(), PUBLIC);
        assert_tcp_open(&lab, 8080, 8000);
        assert_eq!(attached_programs(home.host()), attached);
    }
}

#[test]
fn mappings_come_back_from_the_store_at_both_nats() {
    let lab = start(Topology::cascade());
    upnpc(&lab, &format!("-e web -a {CLIENT} 8000 8080 TCP 3600"));
    for gateway in lab.gateways() {
        let before = web_mapping(gateway);
        // Like a power cut: no time to save, and nothing left in the kernel.
        gateway.kill().unwrap();
        gateway.output(&["detach"]).unwrap();
        assert_tcp_closed(&lab, 8080, 8000);
        gateway.start().unwrap();
        assert_eq!(web_mapping(gateway), before);
        assert_tcp_open(&lab, 8080, 8000);
    }
}

#[test]
fn a_mapping_can_be_deleted_at_both_nats_after_a_restart() {
    let lab = start(Topology::cascade());
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP 3600"));
    lab.gateways().iter().try_for_each(Gateway::restart).unwrap();
    lab.gateway("home").wait_for_public_address(PUBLIC).unwrap();
    assert_tcp_open(&lab, 8080, 8000);

    upnpc(&lab, "-d 8080 TCP");
    let is_gone =
        || Ok(lab.gateway("carrier").mappings()?.iter().all(|mapping| mapping["protocol"] != "tcp"));
    gateway::lab::wait_for("the carrier to drop the mapping", is_gone).unwrap();
    lab.gateway("home").restart().unwrap();
    assert_eq!(lab.gateway("home").count("/mappings").unwrap(), 0);
    assert_tcp_closed(&lab, 8080, 8000);
}

fn detach_removes_everything(mode: &str) {
    let lab = start_on(mode, Topology::home());
    let home = lab.gateway("home");
    // The second run finds forwarding on, and must remember who turned it on.
    home.restart().unwrap();
    home.stop().unwrap();
    assert!(attached_programs(home.host()) >= 2);
    for _ in 0..2 {
        home.output(&["detach"]).unwrap();
        assert_untouched(home.host());
    }
}

/// The one TCP mapping, without the time that it has left, and the counts that go with the kernel's tables.
fn web_mapping(gateway: &Gateway) -> Value {
    let mut mapping = gateway.mappings().unwrap().into_iter().find(|it| it["protocol"] == "tcp").unwrap();
    assert!(mapping["expires_in"].take().as_u64().unwrap() > 0);
    assert!(mapping["leases"][0]["expires_in"].take().as_u64().unwrap() > 0);
    (mapping["packets"], mapping["bytes"]) = (Value::Null, Value::Null);
    mapping
}
