//! A file that cannot be put in force leaves the old one as it was.

use std::net::Ipv4Addr;

use gateway::lab::{CLIENT, Gateway, HOME_LAN, Topology, wait_for};
use nix::sys::signal::Signal;

use crate::flow::Flow;
use crate::lans::two_lans;
use crate::support::*;
use crate::upnp_connection::{EVENTS, Subscriber};

#[test]
fn each_refusal_says_why_and_changes_nothing() {
    let lab = start(two_lans().config("home", "pcp = { enabled = false, natpmp = false }"));
    let (home, host, flow) = (lab.gateway("home"), lab.host("home"), Flow::from(&lab, "client"));
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    let mut subscriber = Subscriber::new(&lab, EVENTS);
    let _taken = (host.listen((HOME_LAN, 5001)).unwrap(), host.udp((Ipv4Addr::UNSPECIFIED, 5351)).unwrap());
    host.add_bridge("bridge", &[]).unwrap();
    let (good, programs) = (host.read(Gateway::CONFIG).unwrap(), attached_programs(host));
    let assert_refused = |reason| {
        flow.assert_outlasts(|| assert_contains(&home.reload().unwrap_err().to_string(), &[reason]));
        for text in [home.log(), home.output(&["status"]).unwrap()] {
            assert_contains(&text, &["old configuration stays in force", reason]);
        }
        assert_eq!(attached_programs(host), programs, "{reason}");
        assert!(forwards(host, "lan2") && !forwards(host, "bridge"), "{reason}");
        assert_tcp_open(&lab, 8080, 8000);
        host.write(Gateway::CONFIG, &good).unwrap();
    };
    for (change, reason) in [
        ("nat.udp_timeuot = 30", "udp_timeout"),
        ("state_dir = '/run/lab/other'", "state_dir cannot change"),
        ("pin_dir = '/sys/fs/bpf/other'", "pin_dir cannot change"),
        ("wan.interface = 'nope0'", "no interface `nope0`"),
        ("upnp.port = 5001", "cannot listen on 192.168.1.1:5001"),
        ("pcp.enabled = true", "cannot serve PCP"),
        (
            "datapath.mode = 'xdp'\nlan.interfaces = ['lan', 'bridge']\nnat.max_sessions = 5000",
            "bridge has no port",
        ),
    ] {
        home.configure(&format!("policy.rules = []\n{change}")).unwrap();
        assert_refused(reason);
    }
    host.write(Gateway::CONFIG, &format!("{good}[unclosed")).unwrap();
    assert_refused("[unclosed");

    // `status` would look for the daemon in the new folder.
    home.configure("run_dir = '/run/lab/other'").unwrap();
    home.signal(Signal::SIGHUP).unwrap();
    wait_for("the reason", || Ok(home.log().contains("run_dir cannot change"))).unwrap();
    host.write(Gateway::CONFIG, &good).unwrap();
    assert_contains(&home.output(&["status"]).unwrap(), &["run_dir cannot change"]);

    flow.assert_on(&lab, "xdp");
    Flow::from(&lab, "guest").round_trip();
    upnpc(&lab, &format!("-a {CLIENT} 8001 8081 TCP"));
    subscriber.wait_for("PortMappingNumberOfEntries=2;");
    home.reload().unwrap();
    // The pins are those of the maps in use, or this flow would be lost.
    let later = Flow::from(&lab, "client");
    let public = later.round_trip();
    home.restart().unwrap();
    deliver(&later.outside, public, &later.inside);
}

#[test]
fn a_daemon_without_a_file_says_so_and_goes_on() {
    let lab = Topology::home().build(PORTGATE).unwrap();
    let (home, mut command) = (lab.gateway("home"), lab.host("home").command("sh"));
    // The default state_dir must not be the machine's own.
    command.args(["-c", "mount -t tmpfs tmpfs /var/lib && exec \"$0\" run --wan wan --lan lan", PORTGATE]);
    home.start_with(command).unwrap();
    assert_contains(&home.reload().unwrap_err().to_string(), &["--wan and --lan"]);
    Flow::from(&lab, "client").round_trip();
}
