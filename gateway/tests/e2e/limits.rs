//! Past a bound comes a refusal with a name, and other clients go on.

use std::io::Write;
use std::net::TcpStream;
use std::os::unix::net::UnixStream;

use gateway::lab::{CLIENT, Gateway, HOME_LAN, Topology, wait_for};

use crate::floods::{NOISY, PCP, receive, with_noisy_host};
use crate::support::*;
use crate::upnp_sockets::{CONNECTION, HTTP_PORT, framed, header, request, soap, status};

fn wait_for_refusal(gateway: &Gateway, reason: &str) {
    wait_for(reason, || Ok(gateway.count(&format!("/refusals/{reason}")).is_ok())).unwrap();
}

#[test]
fn a_client_that_is_slow_to_ask_or_to_read_is_cut_off() {
    let lab = start(Topology::home());
    let action = framed(soap(CONNECTION, "GetStatusInfo", ""));
    let unread = format!("GET /igd.xml HTTP/1.1\r\nHost: {HOME_LAN}\r\n\r\n").repeat(500);
    let stall = |text: &str| -> TcpStream {
        let mut stream = lab.host("client").connect((HOME_LAN, HTTP_PORT)).unwrap();
        stream.write_all(text.as_bytes()).unwrap();
        stream
    };
    let _stalled = [&action[..20], &action[..action.len() - 20], &unread].map(stall);
    for reason in ["upnp/idle", "upnp/slow_body", "upnp/slow_reader"] {
        wait_for_refusal(lab.gateway("home"), reason);
    }
}

#[test]
fn a_host_that_keeps_subscribing_loses_only_its_own_subscriptions() {
    let lab = with_noisy_host(Topology::home());
    let subscribe = |host, headers: &str| {
        request(lab.host(host), HOME_LAN, &format!("SUBSCRIBE /ip/events/1 HTTP/1.0\r\n{headers}\r\n\r\n"))
    };
    let new = |host, address| {
        let response = subscribe(host, &format!("NT: upnp:event\r\nCALLBACK: <http://{address}:8000/>"));
        format!("SID: {}", header(&response, "SID"))
    };
    let quiet = new("client", CLIENT);
    let noisy: Vec<_> = (0..300).map(|_| new("noisy", NOISY)).collect();
    let renewals = [("client", &quiet), ("noisy", &noisy[283]), ("noisy", &noisy[284])];
    assert_eq!(renewals.map(|(host, sid)| status(&subscribe(host, sid))), [200, 412, 200]);
    assert_eq!(lab.gateway("home").count("/refusals/upnp/too_many_subscriptions").unwrap(), 284);
}

#[test]
fn a_flood_of_refusals_fills_no_log_and_hides_no_other_hosts() {
    let lab = with_noisy_host(Topology::home());
    for (host, address, count) in [("noisy", NOISY, 500), ("client", CLIENT, 1)] {
        let socket = lab.host(host).udp((address, 0)).unwrap();
        for _ in 0..count {
            socket.send_to(&[9; 24], (HOME_LAN, PCP)).unwrap();
            receive(&socket);
        }
    }
    let home = lab.gateway("home");
    assert_eq!(home.count("/refusals/pcp/unsupported_version").unwrap(), 501);
    assert_contains(&home.log(), &[&format!("refused {NOISY}"), &format!("refused {CLIENT}")]);
    assert!(home.log().matches("refused").count() < 10, "{}", home.log());
}

#[test]
fn the_control_socket_turns_a_client_too_many_away() {
    let lab = start(Topology::home());
    let home = lab.gateway("home");
    let connect = |_| UnixStream::connect("/run/portgate/control.sock").unwrap();
    let idle: Vec<_> = home.host().run(|| (0..64).map(connect).collect());
    Outcome::of(&mut home.command(&["status"])).assert_refused(1, &["busy with 64 other commands"]);
    drop(idle);
    wait_for_refusal(home, "admin/too_many_connections");
}
