//! `doctor` asks the kernel for its filters on Linux 6.1, and for its TCX links on 6.12.

#[path = "../e2e/doctor/findings.rs"]
mod findings;

use gateway::lab::{CLIENT, REMOTE, Topology, wait_for};
use nix::sys::signal::Signal;

use self::findings::{assert_finds, assert_follows, troubles};
use crate::is_oldest_kernel;
use crate::support::*;

#[test]
fn programs_that_are_taken_from_the_wan_are_missed() {
    let forward = "forward = [{ protocol = 'tcp', external_port = 8000, internal = '192.168.1.10' }]";
    let lab = start_on("tc-fast", Topology::home().config("home", forward));
    let (home, host, client) = (lab.gateway("home"), lab.host("home"), lab.host("client"));
    let _listener = client.listen((CLIENT, 8000)).unwrap();
    assert_finds(home, &[]);
    assert_follows(home, "tcp 8000", &[]);

    // The daemon puts clsact back as soon as it has gone, so it is held meanwhile.
    home.signal(Signal::SIGSTOP).unwrap();
    if is_oldest_kernel() {
        run(host, "tc qdisc delete dev wan clsact");
        run(host, "tc qdisc add dev wan clsact");
    } else {
        let index = host.index("wan").unwrap();
        run(
            host,
            &format!("bpftool link detach pinned /sys/fs/bpf/portgate/links/portgate_egress-{index}-link"),
        );
    }
    let outside = lab.host("remote").udp((REMOTE, 7)).unwrap();
    assert_eq!(deliver(&client.udp((CLIENT, 0)).unwrap(), (REMOTE, 7), &outside).ip(), CLIENT);
    let lost =
        "fault hooks: the kernel does not run *portgate_egress on wan, so packets pass it untranslated";
    assert_finds(home, &["fault daemon: stopped", lost]);
    assert_follows(home, "tcp 8000", &["warning daemon: stopped", lost]);
    if !is_oldest_kernel() {
        return;
    }

    run(host, "tc qdisc delete dev wan clsact");
    run(host, "tc qdisc add dev wan ingress");
    assert_finds(home, &["fault daemon: stopped", "fault hooks: wan has lost*untranslated*an ingress qdisc"]);
    home.signal(Signal::SIGCONT).unwrap();
    wait_for("the daemon to notice", || Ok(!home.status()?["interfaces"][0]["obstruction"].is_null()))
        .unwrap();
    assert_finds(home, &["fault hooks: wan has lost*nothing is forwarded*an ingress qdisc*clsact"]);
    run(host, "tc qdisc delete dev wan ingress");
    wait_for("the programs to be back", || Ok(troubles(home).is_empty())).unwrap();

    home.stop().unwrap();
    let filter = "filter add dev wan egress prio 1 protocol all bpf bytecode";
    host.output("tc", &Vec::from_iter(filter.split(' ').chain(["1,6 0 0 4294967295,"]))).unwrap();
    assert_eq!(deliver(&client.udp((CLIENT, 0)).unwrap(), (REMOTE, 7), &outside).ip(), CLIENT);
    assert_finds(home, &["fault daemon: not running: no port", "warning hooks: a filter on wan runs before"]);
}
