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
fn default_routes_are_kept_lowest_metric_first() {
    isolated(async || {
        sh("ip route add default via 192.0.2.20 metric 20
            ip nexthop add id 7 via 192.0.2.10 dev wan
            ip route add default nhid 7 metric 10
            ip route add default metric 30 nexthop via 192.0.2.31 nexthop via 192.0.2.32
            ip route add blackhole default metric 40
            ip route add 0.0.0.0/1 via 192.0.2.50
            ip route add default via 192.0.2.99 table 1000
            seq 0 299 | while read n; do echo route add 198.18.$((n / 200)).$((n % 200)) dev wan table 1000; done | ip -batch -
            ip route add default via 192.0.2.98 table 1001
            ip rule add from 192.0.2.7 table 1001");
        let network = read().await.unwrap();
        assert_eq!(routers(&network.routes), ["192.0.2.10", "192.0.2.20", "192.0.2.31", "192.0.2.32"]);
        assert_eq!(routers(&network.policy_routes), ["192.0.2.99", "192.0.2.98"]);
        assert_eq!(network.default_router(network.link("wan").unwrap()), "192.0.2.10".parse().ok());
    });
}

fn routers(routes: &[Route]) -> Vec<String> {
    routes.iter().map(|route| route.router.unwrap().to_string()).collect()
}

const IPV6: &str = "for link in wan peer; do
        echo 0 > /proc/sys/net/ipv6/conf/$link/accept_dad
        echo 0 > /proc/sys/net/ipv6/conf/$link/disable_ipv6
    done
    ip address add 2001:db8::2/64 dev wan nodad";

#[test]
fn each_links_ipv6_default_route_is_found() {
    isolated(async || {
        sh(IPV6);
        sh("ip route add ::/0 via fe80::20 dev peer metric 20
            ip route add ::/0 metric 10 nexthop via fe80::11 dev wan nexthop via fe80::12 dev wan
            ip route add 2000::/3 via fe80::30 dev wan");
        assert_eq!(routers(&read().await.unwrap().routes), ["fe80::11", "fe80::12", "fe80::20"]);
    });
}

#[test]
fn the_kernel_says_which_link_a_host_is_behind() {
    isolated(async || {
        sh(IPV6);
        sh("ip address add 192.168.1.1/24 dev peer; ip route add default via 192.0.2.1");
        // The routes come after the reading, which therefore cannot hold them.
        let network = read().await.unwrap();
        sh("ip route add 10.0.0.0/8 via 192.168.1.2
            ip route add 10.1.0.0/16 via 192.0.2.1
            ip route add 10.2.0.0/16 nexthop via 192.0.2.1 nexthop via 192.168.1.2
            ip route add 10.3.0.0/16 via 192.0.2.1 metric 1
            ip route add 10.3.0.0/16 via 192.168.1.2 metric 2
            ip nexthop add id 7 via 192.168.1.2 dev peer
            ip route add 172.16.0.0/16 nhid 7
            ip route add 172.17.0.0/16 dev peer
            ip route add 192.168.1.77 via 192.0.2.1
            ip route add 2001:db8:1::/48 via fe80::1 dev peer");
        let [wan, peer] = ["wan", "peer"].map(|name| network.link(name).unwrap().index);
        for (host, behind_wan, behind_peer, on_peer) in [
            ("198.51.100.1", true, false, false),
            ("192.168.1.9", false, true, true),
            ("192.168.1.1", false, true, true),
            ("192.168.1.77", true, false, false),
            ("10.9.0.1", false, true, false),
            ("10.1.0.1", true, false, false),
            ("10.2.0.1", true, true, false),
            ("10.3.0.1", true, true, false),
            ("172.16.0.1", false, true, false),
            ("172.17.0.1", false, true, true),
            ("2001:db8:1::9", false, true, false),
            ("2001:db8::9", true, false, false),
            ("2001:db8:2::9", false, false, false),
        ] {
            let it = host.parse().unwrap();
            let found =
                (network.is_behind(wan, it), network.is_behind(peer, it), network.is_on_link(peer, it));
            assert_eq!(found, (behind_wan, behind_peer, on_peer), "{host}");
        }
    });
}

#[test]
fn local_prefixes_are_found_and_only_added_ones_need_a_new_listing() {
    isolated(async || {
        let prefixes = |network: &Network| {
            String::from_iter(network.local_routes.iter().map(|route| format!("{} ", route.destination)))
        };
        let mut watcher = Watcher::new().unwrap();
        sh("ip link set lo up
            ip address add 198.51.100.1/29 dev lo
            ip address add 198.51.100.16/29 dev lo noprefixroute");
        assert_eq!(next(&mut watcher).await, Change::Network);
        assert!(!watcher.take_outdated().local_routes);
        sh("ip route add local 203.0.113.0/24 dev lo");
        assert_eq!(next(&mut watcher).await, Change::Network);
        assert!(watcher.take_outdated().local_routes);
        let network = read().await.unwrap();
        let of_addresses =
            "198.51.100.1/32 198.51.100.16/32 127.0.0.1/32 192.0.2.2/32 198.51.100.0/29 127.0.0.0/8 ";
        assert_eq!(prefixes(&read_again(&network).await.unwrap()), format!("{of_addresses}203.0.113.0/24 "));
        sh("ip route delete local 203.0.113.0/24 dev lo");
        assert_eq!(prefixes(&read_again(&network).await.unwrap()), of_addresses);
    });
}

#[test]
fn a_flood_of_routes_is_one_change_and_hides_no_default_route() {
    isolated(async || {
        let mut watcher = Watcher::new().unwrap();
        let flood = |verb| {
            sh(&format!(
                "seq 0 4999 | while read n; do echo route {verb} 198.18.$((n / 200)).$((n % 200)) dev wan; done | ip -batch -"
            ))
        };
        flood("add");
        assert_eq!(next(&mut watcher).await, Change::Routes);
        assert_quiet(&mut watcher, "routes").await;
        flood("delete");
        sh("ip route add default via 192.0.2.1");
        assert_eq!(next(&mut watcher).await, Change::Network);
        assert_quiet(&mut watcher, "a default route").await;
        assert_eq!(watcher.take_outdated(), Default::default());
    });
}

#[test]
fn the_detour_of_an_earlier_release_loses_its_stale_routes() {
    isolated(async || {
        let ends = detour::create(&read().await.unwrap()).unwrap();
        sh("ip route add 64:ff9b::/96 dev portgate0 proto static
            ip route add default dev portgate0 proto static scope global mtu 1500");
        let plan = detour::Plan { routes: vec!["2001:db8:64::/96".parse().unwrap()], ..Default::default() };
        detour::route(&plan, ends, &read().await.unwrap()).unwrap();
        sh(r#"[ -z "$(ip -4 route show dev portgate0)" ]
            [ "$(ip -6 route show dev portgate0 | cut -d' ' -f1)" = 2001:db8:64::/96 ]"#);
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
            "for host in 1 2 3 4 5; do ip route add default via 192.0.2.1 metric $host; done",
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
