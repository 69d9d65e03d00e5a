//! Smart queue management with cake, beside the clsact filters that Linux 6.1 leaves portgate.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use gateway::lab::{Lab, Links, PUBLIC, Topology, exchange, wait_for};

use crate::flow::Flow;
use crate::shares::interface;
use crate::support::*;

/// At 4 Mbit/s, this much takes a second.
const ONE_SECOND: usize = 500_000;
const TO_IFB: &str =
    "protocol all prio 10 u32 match u32 0 0 flowid 1:1 action mirred egress redirect dev ifb4wan";

fn assert_keeps_to_the_rate(lab: &Lab) {
    let ((inside, outside), start) = (connect_out(lab), Instant::now());
    assert_eq!(outside.peer_addr().unwrap().ip(), PUBLIC);
    exchange(&inside, &outside, ONE_SECOND).unwrap();
    assert!(start.elapsed() > Duration::from_millis(950), "cake was passed by: {:?}", start.elapsed());
}

/// The commands in a piece of advice.
fn commands(advice: &str) -> Vec<&str> {
    advice.split('`').filter(|part| part.starts_with("tc ")).collect()
}

#[test]
fn the_usual_recipe_fails_closed_and_works_as_doctor_amends_it() {
    let lab = start(Topology::home().links(Links::Plain));
    let (home, host, flow) = (lab.gateway("home"), lab.host("home"), Flow::from(&lab, "client"));
    flow.assert_on(&lab, "tc-fast");
    run(host, "ip link add ifb4wan up type ifb");
    run(host, "tc qdisc add dev ifb4wan root cake bandwidth 4mbit besteffort ingress");
    run(host, "tc qdisc add dev wan root cake bandwidth 100mbit");
    assert!(host.output("tc", &["qdisc", "add", "dev", "wan", "handle", "ffff:", "ingress"]).is_err());
    assert_contains(
        &home.output(&["doctor"]).unwrap(),
        &["nothing sends packets to the shaper on ifb4wan", "tc filter add dev wan ingress"],
    );

    // The daemon puts clsact back as soon as it has gone, so it is held while the recipe takes that place.
    home.signal(nix::sys::signal::Signal::SIGSTOP).unwrap();
    run(host, "tc qdisc delete dev wan clsact");
    run(host, "tc qdisc add dev wan handle ffff: ingress");
    run(host, &format!("tc filter add dev wan parent ffff: {TO_IFB}"));
    home.signal(nix::sys::signal::Signal::SIGCONT).unwrap();
    wait_for("the daemon to notice", || Ok(!interface(home, "wan")["obstruction"].is_null())).unwrap();
    assert!(!flow.gets_out() && !Flow::from(&lab, "client").gets_out());
    assert_eq!(home.count("/drops/wan_not_attached").unwrap(), 2);

    let doctor = Outcome::of(&mut home.command(&["doctor", "--json"]));
    let findings: Vec<serde_json::Value> = serde_json::from_str(&doctor.stdout).unwrap();
    let fault = findings.iter().find(|it| it["level"] == "fault" && it["check"] == "hooks").unwrap();
    for command in commands(fault["advice"].as_str().unwrap()) {
        run(host, &command.replace("IFB", "ifb4wan"));
    }
    flow.recover();
    flow.assert_carried(&lab, [0, 1]);
    assert_keeps_to_the_rate(&lab);
    flow.assert_outlasts(|| home.restart().unwrap());
    assert_keeps_to_the_rate(&lab);

    run(host, "tc qdisc delete dev wan clsact");
    flow.recover();
    flow.assert_on(&lab, "tc-fast");
}

#[test]
fn an_obstruction_at_the_start_is_refused_with_its_remedy() {
    let lab = Topology::home().build(PORTGATE).unwrap();
    let (home, host) = (lab.gateway("home"), lab.host("home"));
    host.hide_kernel_btf().unwrap();
    run(host, "tc qdisc add dev wan clsact");
    run(host, "tc filter add dev wan egress prio 1 matchall action ok");
    assert_contains(&home.start().unwrap_err().to_string(), &["tc filter del dev wan egress prio 1"]);
    run(host, "tc qdisc delete dev wan clsact");
    run(host, "tc qdisc add dev wan ingress");
    assert_contains(
        &Outcome::of(&mut home.command(&["doctor"])).stdout,
        &["wan has an ingress qdisc", "clsact"],
    );
    assert_untouched(host);
}

/// With `srchost`, cake gives each host one queue, and lists the queues that hold packets.
#[test]
fn cake_tells_the_hosts_behind_the_nat_apart() {
    let topology = Topology::home().lan_host("laptop", Ipv4Addr::new(192, 168, 1, 11));
    let lab = start(topology.links(Links::Plain));
    let (home, host) = (lab.gateway("home"), lab.host("home"));
    let flows = ["client", "client", "laptop"].map(|name| Flow::from(&lab, name));
    let has_filter = || run(host, "tc filter show dev wan parent 1:").contains("portgate_cake");
    for (options, hosts) in [("nonat", 1), ("nat", 2)] {
        run(
            host,
            &format!("tc qdisc add dev wan root handle 1: cake unlimited besteffort srchost {options}"),
        );
        wait_for("the daemon to notice", || Ok(has_filter() == (options == "nat"))).unwrap();
        flows.iter().for_each(|flow| flow.assert_on(&lab, "tc-fast"));
        run(host, "tc qdisc change dev wan root handle 1: cake bandwidth 1kbit rtt 100s");
        for flow in flows.iter().cycle().take(30) {
            flow.inside.send_to(&[0; 1000], flow.server).unwrap();
        }
        let classes = run(host, "tc -s class show dev wan");
        let is_full = |line: &&str| {
            line.contains("backlog") && line.contains("p ") && !line.contains(" 0p") && !line.contains(" 1p")
        };
        assert_eq!(classes.lines().filter(is_full).count(), hosts, "{classes}");
        if options == "nonat" {
            run(host, "tc qdisc delete dev wan root");
        }
    }
    home.stop().unwrap();
    home.output(&["detach"]).unwrap();
    assert!(!has_filter());
}

#[test]
fn fq_is_a_shaper_only_with_a_highest_rate() {
    let lab = Topology::home().config("home", "datapath.mode = 'tc-fast'").build(PORTGATE).unwrap();
    let (home, host) = (lab.gateway("home"), lab.host("home"));
    host.hide_kernel_btf().unwrap();
    host.output("nft", &["table ip t { chain c { type filter hook postrouting priority mangle; oif wan meta mark set 5; }; }"]).unwrap();
    run(host, "tc qdisc add dev wan root fq");
    home.start().unwrap();
    let flow = Flow::from(&lab, "client");
    flow.assert_carried(&lab, [0, 2]);
    run(host, "tc qdisc change dev wan root fq maxrate 100mbit");
    flow.assert_carried(&lab, [0, 1]);
}
