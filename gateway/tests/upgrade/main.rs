//! Each release, running and carrying traffic, is upgraded to today's program.
//!
//! `cargo xtask test --upgrade` builds the releases from git, and runs these tests.

#[path = "../e2e/releases/flows.rs"]
mod flows;
#[path = "../e2e/releases/list.rs"]
mod list;
mod new_flows;
#[allow(unused, reason = "it serves the other test target too")]
#[path = "../e2e/releases/scene.rs"]
mod scene;
#[allow(unused, reason = "it serves the other test targets too")]
#[path = "../e2e/support.rs"]
mod support;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::thread;
use std::time::Duration;

use gateway::lab::{Gateway, wait_for};
use serde_json::{Value, json};

use flows::Flow;
use scene::{NONCE, Plan, Scene, assert_says, endpoint, json, mappings};
use support::{PORTGATE, now, on_both_hooks};

on_both_hooks!(the_cascade_loses_nothing, ds_lite_loses_nothing, nat64_and_the_ipv6_firewall_lose_nothing);

fn the_cascade_loses_nothing(mode: &str) {
    list::releases().for_each(|release| upgrade(release, Plan::Cascade, mode));
}

fn ds_lite_loses_nothing(mode: &str) {
    list::releases().for_each(|release| upgrade(release, Plan::Dslite, mode));
}

fn nat64_and_the_ipv6_firewall_lose_nothing(mode: &str) {
    list::releases().for_each(|release| upgrade(release, Plan::Ipv6, mode));
}

fn upgrade(release: &str, plan: Plan, mode: &str) {
    let folder = tempfile::tempdir().unwrap();
    let installed = folder.path().join("portgate");
    symlink(list::program_of(release), &installed).unwrap();
    let scene = Scene::start(plan, &installed, mode);
    // A mapping that has ended is known to the port log alone.
    let ended = format!("map udp 8100 --nonce {NONCE}");
    assert_eq!(scene.pcp(&format!("{ended} --external-port 8300"))["result"], "SUCCESS");
    let flows = Flow::all(&scene);
    let questions = Vec::from_iter(scene.lab.gateways().iter().map(whois_questions));
    assert_eq!(scene.pcp(&format!("{ended} --delete"))["event"], "deleted");
    wait_for("the next NAT to drop the mapping", || {
        let is_it = |mapping: &Value| endpoint(&mapping["public"]).port() == 8300;
        Ok(!scene.lab.gateways().iter().flat_map(mappings).any(|it| is_it(&it)))
    })
    .unwrap();

    let gateways = || scene.lab.gateways().iter().zip(&questions);
    let before = Vec::from_iter(gateways().map(|(gateway, asked)| (state(gateway, asked), counts(gateway))));
    while_running(&flows, || {
        // As with a package, the file is replaced first, so today's commands meet the release's daemon.
        fs::remove_file(&installed).unwrap();
        symlink(PORTGATE, &installed).unwrap();
        for ((gateway, asked), (released, _)) in gateways().zip(&before) {
            assert_says(&state(gateway, asked), released);
            gateway.restart().unwrap();
            let running = fs::read_link(format!("/proc/{}/exe", gateway.pid().unwrap())).unwrap();
            assert_eq!(running, Path::new(PORTGATE).canonicalize().unwrap());
        }
        scene.wait_until_relayed();
        scene.lab.gateways().iter().for_each(|gateway| wait_for_traffic(gateway, mode));
    });
    flows.iter().for_each(Flow::assert_no_segment_is_lost);
    for ((gateway, asked), (released, counted)) in gateways().zip(&before) {
        assert_says(&state(gateway, asked), released);
        for (name, count) in counts(gateway) {
            assert!(counted.get(&name).is_none_or(|&earlier| count >= earlier), "{name} has gone back");
        }
    }

    // New flows pass through every mapping, and its owner can still delete one.
    drop(flows);
    Flow::all(&scene);
    assert_eq!(scene.pcp(&format!("map tcp 8005 --delete --nonce {NONCE}"))["event"], "deleted");
    wait_for("every NAT to drop the mapping", || {
        Ok(scene.lab.gateways().iter().flat_map(mappings).all(|it| endpoint(&it["public"]).port() != 8205))
    })
    .unwrap();
}

/// Keeps every flow busy while `change` runs.
fn while_running(flows: &[Flow], change: impl FnOnce() + Send) {
    // The pause leaves the verifier some of the processor.
    const PAUSE: Duration = Duration::from_micros(200);
    thread::scope(|scope| {
        let changing = scope.spawn(change);
        while !changing.is_finished() {
            flows.iter().for_each(Flow::round_trip);
            thread::sleep(PAUSE);
        }
    });
}

/// Waits until the new programs have carried many packets, by the hook that `mode` names.
fn wait_for_traffic(gateway: &Gateway, mode: &str) {
    let carried = || gateway.count(&format!("/packets/{mode}"));
    let before = carried().unwrap();
    wait_for(&format!("{} to carry packets by {mode}", gateway.name()), || Ok(carried()? > before + 1000))
        .unwrap();
}

/// Asks about each external IPv4 endpoint that is in use: for the present, and for this moment.
fn whois_questions(gateway: &Gateway) -> Vec<String> {
    let (rows, at) = (mappings(gateway).into_iter().chain(sessions(gateway)), now());
    let endpoints = BTreeSet::from_iter(rows.map(|row| endpoint(&row["external"])).filter(|it| it.is_ipv4()));
    endpoints.iter().flat_map(|it| [format!("whois {it}"), format!("whois {it} --at {at}")]).collect()
}

/// All that an upgrade must leave as it is.
fn state(gateway: &Gateway, questions: &[String]) -> Value {
    let answer = |question: &String| {
        let mut answer = json(gateway, question);
        answer["at"].take();
        (question.clone(), answer)
    };
    let status = gateway.status().unwrap();
    json!({
        "status": (["public_address", "external_address", "mappings", "tunnel", "pool", "interfaces", "drops"]
            .map(|name| &status[name])),
        "mappings": mappings(gateway),
        "sessions": sessions(gateway),
        "whois": Value::from_iter(questions.iter().map(answer)),
    })
}

/// The sessions of `client`, without the fields that time and traffic change.
fn sessions(gateway: &Gateway) -> Vec<Value> {
    let Value::Array(mut rows) = json(gateway, "sessions") else { panic!("the sessions are no array") };
    rows.retain(|row| row["source"] != "gateway");
    for row in rows.iter_mut().map(|row| row.as_object_mut().unwrap()) {
        row.retain(|name, _| !["expires_in", "packets_", "bytes_"].iter().any(|it| name.starts_with(it)));
    }
    rows.sort_by_key(|row| [&row["internal"], &row["remote"], &row["protocol"]].map(Value::to_string));
    rows
}

/// The numbers that only ever rise: PCP's epoch, the kernel's totals, and the packets of each mapping.
fn counts(gateway: &Gateway) -> BTreeMap<String, u64> {
    let totals = ["/epoch", "/packets/xdp", "/packets/tc", "/traffic/bytes_sent", "/traffic/bytes_received"];
    let totals = totals.map(|pointer| (pointer.to_owned(), gateway.count(pointer).unwrap()));
    let of_mapping =
        |row: Value| Some((format!("{} {}", row["protocol"], row["internal"]), row["packets"].as_u64()?));
    gateway.mappings().unwrap().into_iter().filter_map(of_mapping).chain(totals).collect()
}
