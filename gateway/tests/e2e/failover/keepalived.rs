//! Active and standby.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use gateway::lab::{CARRIER_LAN, CLIENT, HOME_LAN, HOME_WAN, Lab, Topology, cached_tool, exchange};

use super::*;

const OUTSIDE: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 1);
const REMOTE: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 10);
/// What docs/guide/failover.md promises.
const RECOVERY: Duration = Duration::from_secs(15);

fn lab() -> Lab {
    let mut topology = Topology::new().plug("internet", "remote", "eth0", &[&format!("{REMOTE}/24")]).route(
        "remote",
        "203.0.113.0/28",
        OUTSIDE,
    );
    for (name, octet) in [("a", 251), ("b", 252)] {
        topology = topology
            .plug("internet", name, "wan", &[&format!("198.51.100.{octet}/24")])
            .plug("access", name, "lan", &[&format!("100.64.0.{octet}/24")])
            .route(name, ANYWHERE, REMOTE)
            .gateway(name, "wan", &["lan"])
            .config(name, BOX);
    }
    let topology = topology
        .plug("access", "home", "wan", &[&format!("{HOME_WAN}/24")])
        .plug("lan", "home", "lan", &[&format!("{HOME_LAN}/24")])
        .route("home", ANYWHERE, CARRIER_LAN)
        .lan_host("client", CLIENT)
        .gateway("home", "wan", &["lan"]);
    topology.start(PORTGATE).unwrap()
}

fn keepalived(host: &Namespace, until: &str) -> Daemon {
    install(host);
    host.output("install", &["-m", "644", &format!("{DEPLOY}/keepalived.conf"), "/run"]).unwrap();
    let mut command = contained(host, cached_tool("keepalived/usr/sbin/keepalived").unwrap());
    command.args([
        "--dont-fork",
        "--log-console",
        "--no-syslog",
        "--vrrp",
        "--use-file=/run/keepalived.conf",
    ]);
    Daemon::start(host, "keepalived", command, until)
}

/// Both mappings admit a stranger again, in time.
fn assert_recovery(lab: &Lab, public: Ipv4Addr, failure: impl FnOnce()) {
    let (client, remote) = (lab.host("client"), lab.host("remote"));
    let (console, server) = (client.udp((CLIENT, 3074)).unwrap(), client.listen((CLIENT, 8000)).unwrap());
    let start = Instant::now();
    failure();
    await_delivery(&remote.udp((REMOTE, 0)).unwrap(), (public, 3075), &console);
    let outside = remote.connect((public, 8080)).unwrap();
    let took = start.elapsed();
    exchange(&outside, &server.accept().unwrap().0, 64 << 10).unwrap();
    println!("recovered in {took:?}");
    assert!(took < RECOVERY, "{took:?}");
}

#[test]
fn upnp_mappings_come_back_on_the_same_public_ports() {
    let lab = lab();
    let (a, b, home) = (lab.gateway("a"), lab.gateway("b"), lab.gateway("home"));
    let _on_a = keepalived(a.host(), "(outside) Entering MASTER");
    let on_b = keepalived(b.host(), "(outside) Entering BACKUP");
    let public = public_address(home);
    for mapping in ["8000 8080 TCP", "3074 3075 UDP", "9000 9090 TCP"] {
        upnpc(&lab, &format!("-a {CLIENT} {mapping}"));
    }
    // `home` has one more for a while, by which it learnt its public address.
    let is_ours = |external: &str| [":8080", ":3075", ":9090"].iter().any(|port| external.ends_with(port));
    let mappings = |gateway: &Gateway| {
        gateway.mappings().unwrap().iter().filter(|it| is_ours(it["external"].as_str().unwrap())).count()
    };
    assert_eq!((mappings(a), mappings(b)), (3, 0));

    // The kernel of `a` goes on forwarding, so only the health check can tell.
    assert_recovery(&lab, public, || {
        a.kill().unwrap();
        wait_for("b to take over", || Ok(mappings(b) == 3)).unwrap();
    });
    upnpc(&lab, "-d 9090 TCP");
    let standbys = || a.log().matches("standby: ").count();
    let before = standbys();
    a.start().unwrap();
    wait_for("a to drop what it had stored", || Ok(standbys() > before)).unwrap();
    assert_eq!((mappings(a), mappings(b)), (0, 2));

    // A flow that reaches the new box before the PCP requests do must not cost the subscriber its address.
    let (chatter, done) = (lab.host("client").udp((CLIENT, 0)).unwrap(), std::sync::mpsc::channel::<()>());
    std::thread::spawn(move || {
        while done.1.recv_timeout(Duration::from_millis(50))
            == Err(std::sync::mpsc::RecvTimeoutError::Timeout)
        {
            let _ = chatter.send_to(b"chatter", (REMOTE, 9));
        }
    });
    assert_recovery(&lab, public, || cut_power(b, [on_b]));
    drop(done.0);
    assert_eq!((mappings(a), public_address(home)), (2, public));
    assert_contains(&a.output(&["whois", &format!("{public}:8080")]).unwrap(), &[&HOME_WAN.to_string()]);
}

#[test]
fn the_health_check_names_what_is_wrong() {
    let lab = start(Topology::home());
    let home = lab.gateway("home");
    let check = || Outcome::of(&mut home.command(&["failover", "check"]));
    assert_eq!(check().code, Some(0));
    lab.host("remote").set_down("eth0").unwrap();
    wait_for("the check to fail", || Ok(check().code != Some(0))).unwrap();
    check().assert_refused(1, &["`wan`", "no carrier"]);
    home.stop().unwrap();
    check().assert_refused(1, &["no daemon"]);
}

#[test]
fn a_standby_ends_its_subscribers_flows_and_keeps_its_own() {
    let lab = start(Topology::home());
    let (home, peer) = (lab.gateway("home"), gateway::lab::REMOTE);
    let remote = lab.host("remote").udp((peer, 7000)).unwrap();
    let (client, own) =
        (lab.host("client").udp((CLIENT, 0)).unwrap(), home.host().udp((gateway::lab::PUBLIC, 0)).unwrap());
    let [clients, owns] = [&client, &own].map(|socket| round_trip(socket, (peer, 7000), &remote));
    home.output(&["failover", "standby"]).unwrap();
    assert_not_delivered(&remote, clients, &client);
    deliver(&remote, owns, &own);
}
