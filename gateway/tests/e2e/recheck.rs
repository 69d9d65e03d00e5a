//! A new nftables rule binds the flows that a fast path carries already.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv6Addr, SocketAddr, TcpStream, UdpSocket};

use gateway::lab::{CLIENT, Lab, PUBLIC, REMOTE, REMOTE6, Topology, embedded, exchange, wait_for};

use crate::firewall;
use crate::flow::Flow;
use crate::shares::Shares;
use crate::support::*;

const LIBERAL: &str = "/proc/sys/net/netfilter/nf_conntrack_tcp_be_liberal";

in_modes!(a_new_rule_stops_a_visitor_and_nobody_else: tc_fast = "tc-fast", xdp = "xdp");

fn nft(lab: &Lab, gateway: &str, command: &str) {
    lab.host(gateway).output("nft", &[command]).unwrap();
}

#[track_caller]
fn await_stop(from: &TcpStream, to: &TcpStream) {
    wait_for("the rule to stop the connection", || Ok(!passes(from, to))).unwrap();
    // The other direction still passes the firewall, and must not bring this one back to the fast path.
    passes(to, from);
    assert!(!passes(from, to), "the connection has resumed");
}

/// The connection carries data, and comes to do so on a fast path in both directions.
#[track_caller]
fn await_fast(lab: &Lab, gateway: &str, (one, other): &(TcpStream, TcpStream)) {
    wait_for("the fast path", || {
        Ok(Shares::during(lab.gateway(gateway), || exchange(one, other, 64 << 10).unwrap()).slow == 0)
    })
    .unwrap();
}

fn a_new_rule_stops_a_visitor_and_nobody_else(mode: &str) {
    let forward = format!("[[forward]]\nprotocol = 'tcp'\nexternal_port = 2222\ninternal = '{CLIENT}:22'");
    let lab = start_on(mode, Topology::home().config("home", &forward));
    let home = lab.gateway("home");
    firewall::load(&lab);
    nft(&lab, "home", "add set inet portgate banned { type inet_service; }");
    nft(&lab, "home", "insert rule inet portgate forward th sport @banned drop");
    let visit = || connect_busy(&lab, ("remote", (PUBLIC, 2222).into()), ("client", 22));
    let (by_rule, by_set, while_down, bystander) = (visit(), visit(), visit(), visit());
    let (download, flow) =
        (connect_busy(&lab, ("client", (REMOTE, 80).into()), ("remote", 80)), Flow::from(&lab, "client"));
    let port = |(stranger, _): &(TcpStream, TcpStream)| stranger.local_addr().unwrap().port();
    flow.assert_on(&lab, mode);

    flow.assert_outlasts(|| {
        await_fast(&lab, "home", &by_rule);
        nft(&lab, "home", &format!("insert rule inet portgate forward tcp sport {} drop", port(&by_rule)));
        await_stop(&by_rule.0, &by_rule.1);
    });
    await_fast(&lab, "home", &by_set);
    nft(&lab, "home", &format!("add element inet portgate banned {{ {} }}", port(&by_set)));
    await_stop(&by_set.0, &by_set.1);

    await_fast(&lab, "home", &while_down);
    home.stop().unwrap();
    nft(&lab, "home", &format!("insert rule inet portgate forward tcp dport {} drop", port(&while_down)));
    run(lab.host("home"), "conntrack --flush");
    home.start().unwrap();
    await_stop(&while_down.1, &while_down.0);

    firewall::load(&lab);
    wait_for("the connection to go on without the rule", || Ok(passes(&by_rule.0, &by_rule.1))).unwrap();
    drop((by_rule, by_set, while_down));
    await_fast(&lab, "home", &bystander);
    await_fast(&lab, "home", &download);
    flow.assert_on(&lab, mode);
}

/// A stream of UDP from `remote` to `client`, which has asked for it: both sockets, and the client's public endpoint.
fn sockets(lab: &Lab, server: IpAddr, port: u16) -> (UdpSocket, UdpSocket, SocketAddr) {
    let [inside, outside] =
        ["client", "remote"].map(|host| lab.host(host).udp((Ipv6Addr::UNSPECIFIED, port)).unwrap());
    let public = deliver(&inside, (server, port), &outside);
    (0..5).for_each(|_| _ = deliver(&outside, public, &inside));
    (inside, outside, public)
}

/// This firewall has no rule for portgate's mark, so only conntrack lets the bystander's segments through.
#[test]
fn a_new_rule_binds_every_kind_of_flow_and_stalls_no_other() {
    const PLAIN: &str =
        "table inet plain { chain through { type filter hook forward priority filter; policy drop;
        ct state invalid drop; ct state established,related accept; iifname { lan, portgate0 } accept; }; }";
    let dual = || Topology::firewall6().config("home", "[nat64]");
    for (topology, gateway, servers) in [
        (dual(), "home", vec![IpAddr::from(REMOTE), REMOTE6.into(), embedded(REMOTE).into()]),
        (Topology::dslite(), "home", vec![REMOTE.into()]),
        (Topology::dslite(), "carrier", vec![REMOTE.into()]),
    ] {
        let lab = topology.config_all("datapath.mode = 'tc-fast'").build(PORTGATE).unwrap();
        nft(&lab, gateway, PLAIN);
        lab.gateways().iter().for_each(|gateway| gateway.start().unwrap());
        lab.gateway("home").wait_for_public_address(PUBLIC).unwrap();
        let is_liberal = || lab.host(gateway).read(LIBERAL).unwrap().trim() == "1";
        assert!(!is_liberal(), "conntrack is changed before any rule is");
        for (server, port) in servers.into_iter().zip((7000..).step_by(3)) {
            let [up, down, mut bystander] = [port, port + 1, port + 2]
                .map(|port| connect_busy(&lab, ("client", SocketAddr::new(server, port)), ("remote", port)));
            [&up, &down, &bystander].into_iter().for_each(|it| await_fast(&lab, gateway, it));
            let flow = sockets(&lab, server, port);
            // conntrack forgets the flows, as it does in time, and the first packets after the change come from outside.
            run(lab.host(gateway), "conntrack --flush");
            let insert = "insert rule inet plain through tcp";
            nft(&lab, gateway, &format!("{insert} dport {port} drop; {insert} sport {} drop", port + 1));
            await_stop(&up.0, &up.1);
            await_stop(&down.1, &down.0);
            // On a loaded machine the entries may come after the recheck. The client sends nothing that would make one.
            flow.0.set_read_timeout(Some(SILENCE)).unwrap();
            wait_for("the stream", || {
                Ok(flow.1.send_to(b"x", flow.2).and_then(|_| flow.0.recv(&mut [0])).is_ok())
            })
            .unwrap();
            bystander.1.write_all(b"x").unwrap();
            bystander.0.read_exact(&mut [0]).unwrap();
            await_fast(&lab, gateway, &bystander);
        }
        assert!(is_liberal());
        lab.gateway(gateway).stop().unwrap();
        lab.gateway(gateway).output(&["detach"]).unwrap();
        assert!(!is_liberal(), "`detach` has left conntrack changed");
    }
}
