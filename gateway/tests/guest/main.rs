//! The built program on Linux 6.1 and 6.12, on emulated NICs, and on the kinds of link that Debian's kernels have as
//! modules.
//!
//! `cargo xtask test --kernel` runs these tests in a virtual machine.

mod capture;
mod doctor;
mod dslite;
mod edge;
#[allow(unused, reason = "it serves the other test target too")]
#[path = "../e2e/flow.rs"]
mod flow;
#[path = "../e2e/forged.rs"]
mod forged;
#[path = "../e2e/large_packets.rs"]
mod large_packets;
mod nat64;
mod netem;
mod nics;
mod pppoe;
#[path = "../e2e/privileges.rs"]
mod privileges;
#[allow(unused, reason = "it serves the other test target too")]
#[path = "../e2e/raw.rs"]
mod raw;
#[path = "../e2e/shares.rs"]
mod shares;
mod sqm;
mod stacks;
mod stateless;
#[allow(unused, reason = "it serves the other test target too")]
#[path = "../e2e/support.rs"]
mod support;
#[path = "../e2e/traffic.rs"]
mod traffic;
mod veth;
mod vlan;

/// Whether this is the guest that has neither TCX nor reports of what XDP a device has.
fn is_oldest_kernel() -> bool {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let is_of = |series| release.starts_with(series);
    assert!(is_of("6.1.") || is_of("6.12."), "this is Linux {release}: run `cargo xtask test --kernel`");
    is_of("6.1.")
}

#[test]
fn the_verifier_is_that_of_the_oldest_kernel_that_is_supported() {
    assert!(is_oldest_kernel());
}

/// The quickest check after a change to the eBPF. A refusal shows the end of the verifier's log.
///
/// The verifier skips the code of a feature that is off, so this lab must have each one on, the trace too.
#[test]
fn the_verifier_accepts_every_program() {
    // PEER's program is loaded at its first request.
    let lab = support::start(gateway::lab::Topology::nat64());
    let peer = format!("[{}]:7", gateway::lab::embedded(gateway::lab::REMOTE));
    lab.host("client").output(support::PORTGATE, &["pcp", "peer", "-6", "udp", "4000", &peer]).unwrap();
    drop(lab);
    let pool = "nat.exempt_sources = ['192.0.2.0/29']\nwan.addresses = ['203.0.113.32/30']\ncarrier.port_block = 512\n[nat64]";
    let everything = gateway::lab::Topology::dslite().config("carrier", pool);
    let everything =
        everything.plug("spare", "carrier", "lte", &[]).config("carrier", "[[uplink]]\ninterface = 'lte'");
    support::start_at_trace_level(everything.config_all("firewall6.enabled = true"));
}

#[test]
fn the_verifier_accepts_the_programs_of_the_stateless_methods() {
    use gateway::lab::Topology;
    let beside = "nat.exempt_sources = ['198.18.0.0/29']\nfirewall6.enabled = true";
    for topology in [Topology::map_e(), Topology::map_t(), Topology::siit().config("home", "[nat64]")] {
        support::start_at_trace_level(topology.config_all(beside));
    }
}

/// A resize has programs of its own, which clsact filters then hand packets to.
#[test]
fn the_verifier_accepts_the_programs_of_a_resize_and_a_connection_outlasts_it() {
    let keys = format!(
        "nat.max_sessions = 1000\ncarrier.port_block = 512\naftr.address = '{}'\n[nat64]",
        gateway::lab::AFTR
    );
    let lab = support::start_on("xdp", gateway::lab::Topology::firewall6().config("home", &keys));
    let (home, (inside, outside)) = (lab.gateway("home"), support::connect_out(&lab));
    home.configure("nat.max_sessions = 2000").unwrap();
    std::thread::scope(|scope| {
        let restart = scope.spawn(|| home.restart().unwrap());
        while !restart.is_finished() {
            gateway::lab::exchange(&inside, &outside, 100).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(200));
        }
    });
    support::assert_contains(&home.log(), &["resized the kernel's tables"]);
    gateway::lab::exchange(&inside, &outside, 100).unwrap();
    assert_eq!(support::drops(home), 0);
}
