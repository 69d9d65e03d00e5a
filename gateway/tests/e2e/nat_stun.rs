//! The NAT's behaviour, as coturn's RFC 5780 client reports it.

use std::net::Ipv4Addr;
use std::process::{Command, Stdio};

use gateway::lab::{CLIENT, Namespace, Process, REMOTE, Topology, cached_tool, stdout_of, wait_for};

use crate::nat_churn;
use crate::support::*;

const OTHER_ADDRESS: &str = "203.0.113.11";

on_both_hooks!(a_stun_client_reports_the_configured_behaviour);

fn coturn(host: &Namespace, program: &str) -> Command {
    let libraries = format!("usr/lib/{}-linux-gnu", std::env::consts::ARCH);
    let folders =
        ["libmariadb3", "libpq5"].map(|package| cached_tool(&format!("{package}/{libraries}")).unwrap());
    let mut command = host.command(cached_tool(&format!("coturn/usr/bin/{program}")).unwrap());
    command.env("LD_LIBRARY_PATH", std::env::join_paths(folders).unwrap());
    command
}

/// Serves on two addresses and two ports, as RFC 5780 needs.
pub fn stun_server(host: &Namespace) -> Process {
    host.add_address("eth0", &format!("{OTHER_ADDRESS}/24")).unwrap();
    let mut command = coturn(host, "turnserver");
    command
        .args("-n --stun-only --no-auth --no-cli --no-tcp --no-tls --no-dtls --relay-threads 1".split(' '));
    command.args("--log-file stdout --pidfile /run/turn.pid --userdb /run/turn.db".split(' '));
    command.args(["-L", &REMOTE.to_string(), "-L", OTHER_ADDRESS]).stdout(Stdio::null());
    let mut server = Process::spawn(command).unwrap();
    wait_for("turnserver to listen", || {
        assert_eq!(server.exit_status()?, None, "turnserver ended");
        let sockets = host.output("ss", &["-Hlun"])?;
        Ok([3478, 3479].iter().all(|port| sockets.contains(&format!("{OTHER_ADDRESS}:{port}"))))
    })
    .unwrap();
    server
}

fn a_stun_client_reports_the_configured_behaviour(mode: &str) {
    let lab = start_on(mode, Topology::home());
    let (home, _server) = (lab.gateway("home"), stun_server(lab.host("remote")));
    let discover = |test: &str| {
        stdout_of(coturn(lab.host("client"), "turnutils_natdiscovery").args([test, &REMOTE.to_string()]))
            .unwrap()
    };
    for (filtering, verdict) in [
        ("address-and-port-dependent", "NAT with Address and Port Dependent Filtering!"),
        ("address-dependent", "NAT with Address Dependent Filtering!"),
        ("endpoint-independent", "NAT with Endpoint Independent Filtering!"),
    ] {
        home.configure(&format!("nat.filtering = '{filtering}'")).unwrap();
        home.restart().unwrap();
        assert_contains(&discover("-f"), &[verdict]);
        assert_contains(&discover("-m"), &["NAT with Endpoint Independent Mapping!"]);
    }
    // The client's hairpin comes from an endpoint that was never contacted, so only this mode admits it.
    assert_contains(&discover("-H"), &["Received a request (maybe a successful hairpinning)"]);
}

#[test]
fn a_quiet_hosts_mapping_stays_endpoint_independent_while_another_has_used_the_ports_up() {
    let topology = Topology::home().lan_host("console", Ipv4Addr::new(192, 168, 1, 11));
    let lab = start(topology.config("home", nat_churn::SMALL));
    let _server = stun_server(lab.host("remote"));
    let discover = |host| {
        stdout_of(coturn(lab.host(host), "turnutils_natdiscovery").args(["-m", &REMOTE.to_string()])).unwrap()
    };
    nat_churn::query(&lab, std::iter::repeat_n(CLIENT, 500));
    assert!(lab.gateway("home").count("/sessions_on_shared_ports").unwrap() > 200);
    for _ in 0..3 {
        assert_contains(&discover("console"), &["NAT with Endpoint Independent Mapping!"]);
    }
}
