//! Each test changes a namespace of its own with iproute2, and checks what we make of it.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Duration;

use nix::sched::{CloneFlags, unshare};
use rtnetlink::sys::protocols::NETLINK_GENERIC;
use tokio::time::timeout;

use super::*;

/// Runs a test in a new namespace that holds the veth pair `wan` and `peer`, and nothing that
/// changes by itself.
fn isolated(test: impl AsyncFnOnce() + Send) {
    std::thread::scope(|scope| {
        scope.spawn(|| {
            unshare(CloneFlags::CLONE_NEWNET).expect("these tests need root: run `cargo xtask test`");
            sh("echo 1 > /proc/sys/net/ipv6/conf/default/disable_ipv6
                echo 0 > /proc/sys/net/ipv4/conf/default/forwarding
                ip link add wan address 02:00:00:00:00:01 mtu 1400 numtxqueues 2 numrxqueues 2 type veth peer name peer numtxqueues 2 numrxqueues 2
                ip link set peer up
                ip link set wan up
                ip address add 192.0.2.2/24 dev wan
                until [ $(ip link show | grep -c 'state UP') = 2 ]; do sleep 0.01; done");
            tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(test());
        });
    });
}

fn sh(script: &str) {
    assert!(Command::new("sh").args(["-ec", script]).status().unwrap().success(), "failed: {script}");
}

async fn link(name: &str) -> Link {
    read().await.unwrap().link(name).unwrap().clone()
}

async fn next(watcher: &mut Watcher) -> Change {
    timeout(Duration::from_secs(30), watcher.next()).await.expect("no change was reported").unwrap()
}

/// The kernel queues a notification before the command that caused it ends, so a slow machine
/// cannot fail this.
async fn assert_quiet(watcher: &mut Watcher, case: &str) {
    let change = timeout(Duration::from_millis(100), watcher.next()).await;
    assert!(change.is_err(), "{case}: {change:?}");
}

#[test]
fn links_are_described() {
    isolated(async || {
        sh("ip tuntap add tunnel mode tun; ip link add bridge0 type bridge");
        let wan = link("wan").await;
        assert_eq!((wan.up, wan.mtu, wan.mac), (true, 1400, Some([2, 0, 0, 0, 0, 1])));
        assert_eq!(wan.index, nix::net::if_::if_nametoindex("wan").unwrap());
        for (name, kind, has_mac) in [
            ("wan", Some("veth"), true),
            ("bridge0", Some("bridge"), true),
            ("tunnel", Some("tun"), false),
            ("lo", None, false),
        ] {
            let link = link(name).await;
            assert_eq!((link.kind.as_deref(), link.mac.is_some()), (kind, has_mac), "{name}");
        }
        sh("ip link set peer down");
        assert!(!link("wan").await.up, "no carrier");
    });
}

#[test]
fn addresses_are_our_own_and_primary_first() {
    isolated(async || {
        sh("ip address add 192.0.2.3/24 dev wan
            ip address add 169.254.1.1/16 scope link dev wan
            ip address add 198.51.100.1 peer 198.51.100.2 dev wan");
        let addresses: Vec<_> = link("wan").await.addresses.iter().map(ToString::to_string).collect();
        assert_eq!(addresses, ["192.0.2.2/24", "198.51.100.1/32", "169.254.1.1/16", "192.0.2.3/24"]);
    });
}

#[test]
fn routes_are_the_main_tables_lowest_metric_first() {
    isolated(async || {
        sh("ip route add default via 192.0.2.20 metric 20
            ip route add default via 192.0.2.10 metric 10
            ip route add default via 192.0.2.99 table 1000
            ip route add blackhole 203.0.113.0/24
            ip route add 198.51.100.0/24 metric 30 nexthop via 192.0.2.31 nexthop via 192.0.2.32");
        let network = read().await.unwrap();
        let wan = network.link("wan").unwrap();
        let route = |destination: &str, router: &str| Route {
            destination: destination.parse().unwrap(),
            router: router.parse().ok(),
            link: wan.index,
            source: (router == "on link")
                .then(|| wan.addresses[0].addr())
                .and_then(|it| it.to_string().parse().ok()),
        };
        let expected = [
            route("192.0.2.0/24", "on link"),
            route("0.0.0.0/0", "192.0.2.10"),
            route("0.0.0.0/0", "192.0.2.20"),
            route("198.51.100.0/24", "192.0.2.31"),
            route("198.51.100.0/24", "192.0.2.32"),
        ];
        assert_eq!(network.routes, expected);
        assert_eq!(network.default_router(wan), "192.0.2.10".parse().ok());
    });
}

#[test]
fn a_shaper_is_found_wherever_it_hangs() {
    isolated(async || {
        for (command, shaper) in [
            ("tc qdisc add dev wan clsact", None),
            ("tc qdisc replace dev wan root htb", Some("htb")),
            ("tc qdisc replace dev wan root handle 1: mq", None),
            ("tc qdisc add dev wan parent 1:2 tbf rate 1mbit burst 10k limit 10k", Some("tbf")),
            ("tc qdisc delete dev wan root", None),
        ] {
            sh(command);
            assert_eq!(link("wan").await.tc.shaper.as_deref(), shaper, "{command}");
            assert_eq!(link("peer").await.tc.shaper, None, "{command}");
        }
    });
}

#[test]
fn a_veth_takes_redirects_once_its_peer_has_gro() {
    isolated(async || {
        let release = nix::sys::utsname::uname().unwrap().release().to_string_lossy().into_owned();
        let version: Vec<u32> = release.split('.').map_while(|part| part.parse().ok()).collect();
        let reported = |takes_redirects| {
            (version >= vec![6, 3]).then_some(XdpFeatures {
                redirects: true,
                takes_redirects,
                takes_frags: takes_redirects,
            })
        };
        assert_eq!(link("wan").await.xdp, reported(false));
        let mut watcher = Watcher::new().unwrap();
        sh("ethtool --features peer gro on");
        assert_eq!(next(&mut watcher).await, Change::Network);
        assert_eq!(link("wan").await.xdp, reported(true));
    });
}

#[test]
fn a_family_that_the_kernel_lacks_is_no_error() {
    let generic = netlink::Client::new(NETLINK_GENERIC).unwrap();
    assert!(netdev::Family::find_by_name(&generic, "absent").unwrap().is_none());
}

#[test]
fn each_burst_of_network_changes_is_reported_once() {
    isolated(async || {
        let mut watcher = Watcher::new().unwrap();
        for command in [
            "ip link set wan mtu 1300",
            "ip address add 198.51.100.1/24 dev wan",
            "for host in 1 2 3 4 5; do ip route add 203.0.113.$host via 192.0.2.1; done",
            "ip rule add from 192.0.2.7 table 7",
            "tc qdisc add dev wan root handle 1: htb",
        ] {
            sh(command);
            assert_eq!(next(&mut watcher).await, Change::Network, "{command}");
            assert_quiet(&mut watcher, command).await;
        }
        sh("tc class add dev wan parent 1: classid 1:1 htb rate 1mbit");
        assert_quiet(&mut watcher, "a class").await;
    });
}

#[test]
fn a_neighbour_is_reported_only_when_its_known_address_goes_wrong() {
    isolated(async || {
        sh("ip neighbour add 192.0.2.1 dev wan lladdr 02:00:00:00:00:0a nud reachable");
        let mut watcher = Watcher::new().unwrap();
        for (case, command, reported) in [
            ("known from before, changed", "replace 192.0.2.1 lladdr 02:00:00:00:00:0b nud reachable", true),
            ("gone stale", "replace 192.0.2.1 lladdr 02:00:00:00:00:0b nud stale", false),
            ("failed", "replace 192.0.2.1 nud failed", true),
            ("new", "add 192.0.2.5 lladdr 02:00:00:00:00:05 nud reachable", false),
            ("deleted", "delete 192.0.2.5", true),
            ("never resolved", "add 192.0.2.6 nud failed", false),
        ] {
            sh(&format!("ip neighbour {command} dev wan"));
            if reported {
                assert_eq!(next(&mut watcher).await, Change::Neighbours, "{case}");
            }
            assert_quiet(&mut watcher, case).await;
        }
    });
}

#[test]
fn a_change_survives_cancelled_waits() {
    isolated(async || {
        let mut watcher = Watcher::new().unwrap();
        sh("ip link set wan mtu 1300");
        for _ in 0..10_000 {
            if let Ok(change) = timeout(Duration::from_millis(1), watcher.next()).await {
                return assert_eq!(change.unwrap(), Change::Network);
            }
        }
        panic!("the change was lost");
    });
}

#[test]
fn an_overrun_reports_everything_and_relearns_the_neighbours() {
    isolated(async || {
        let mut watcher = Watcher::new().unwrap();
        // New neighbours alone are never reported, so only the overrun can be.
        let mut ip = Command::new("ip").args(["-batch", "-"]).stdin(Stdio::piped()).spawn().unwrap();
        for host in 0..20_000 {
            let command =
                format!("neighbour add 10.0.{}.{} dev wan lladdr 02:00:00:00:00:0a", host / 250, host % 250);
            writeln!(ip.stdin.as_ref().unwrap(), "{command}").unwrap();
        }
        assert!(ip.wait().unwrap().success());
        assert_eq!(next(&mut watcher).await, Change::Network);
        assert_eq!(next(&mut watcher).await, Change::Neighbours);
        sh("ip neighbour replace 10.0.79.249 dev wan lladdr 02:00:00:00:00:0b");
        assert_eq!(next(&mut watcher).await, Change::Neighbours);
    });
}

fn forwards(interface: &str) -> bool {
    std::fs::read_to_string(format!("/proc/sys/net/ipv4/conf/{interface}/forwarding")).unwrap() == "1\n"
}

#[test]
fn forwarding_changes_only_where_it_must() {
    isolated(async || {
        assert_eq!(forwarding::enable(&["wan"]).unwrap(), ["wan"]);
        assert!(forwards("wan") && !forwards("peer"));
        assert_eq!(forwarding::enable(&["wan", "peer"]).unwrap(), ["peer"]);
        forwarding::disable(&["vanished", "peer"]).unwrap();
        assert!(forwards("wan") && !forwards("peer"));
    });
}

#[test]
fn a_failure_to_enable_forwarding_changes_nothing() {
    isolated(async || {
        for name in ["absent", "all", "../conf/peer"] {
            let error = forwarding::enable(&["wan", name]).unwrap_err();
            assert!(error.to_string().contains(name), "{error}");
            assert!(!forwards("wan") && !forwards("peer"), "{name}");
        }
    });
}
