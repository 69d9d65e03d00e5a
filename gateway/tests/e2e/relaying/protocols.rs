//! Real clients below real routers that serve UPnP or NAT-PMP.

use gateway::lab::{CLIENT, Gateway, LTE, Lab, Miniupnpd, PUBLIC, REMOTE, Topology, wait_for};

use super::{EVERY_PROTOCOL, await_connection, await_tcp_open, below_miniupnpd, protocol, redirected, serve};
use crate::doctor::{assert_finds, await_trouble};
use crate::edge::uplinks::two_carriers;
use crate::nat_stun::stun_server;
use crate::natpmp::natpmpc;
use crate::pcp_command::{NONCE, external, granted, let_the_epoch_age, lose_state};
use crate::proxy::three_nats;
use crate::support::*;

const UPNP_ALONE: &str = "pcp.enabled = false\npcp.natpmp = false";
const NATPMP_ALONE: &str = "pcp.enabled = false\nupnp.enabled = false";

/// `upnpc`, `natpmpc`, libtorrent and a PCP client each open a port, which comes back after `restart_empty`.
fn assert_every_client_is_served(lab: &Lab, restart_empty: impl FnOnce()) {
    let client = lab.host("client");
    upnpc(lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    assert_contains(&natpmpc(lab, "-a 8081 8001 tcp 600").stdout, &["public port 8081 protocol TCP"]);
    assert_eq!(
        external(&granted(client, &format!("map tcp 8002 --external-port 8082 --nonce {NONCE}"))).port(),
        8082
    );
    upnpc(lab, &format!("-a {CLIENT} 9000 9090 UDP"));
    let _libtorrent =
        client.spawn("/usr/bin/python3", &["-c", include_str!("../python/torrent.py"), "upnp"]).unwrap();
    (0..3).for_each(|n| assert_tcp_open(lab, 8080 + n, 8000 + n));
    await_connection(lab, (PUBLIC, 6881).into());
    restart_empty();
    (0..3).for_each(|n| await_tcp_open(lab, 8080 + n, 8000 + n));
    await_connection(lab, (PUBLIC, 6881).into());
    let inside = client.udp((CLIENT, 9000)).unwrap();
    inside.set_read_timeout(Some(SILENCE)).unwrap();
    // Each try is a new flow. Conntrack never translates one that began before miniupnpd had the rule.
    let arrives = || {
        lab.host("remote").udp((REMOTE, 0))?.send_to(b"back", (PUBLIC, 9090))?;
        Ok(inside.recv(&mut [0; 4]).is_ok())
    };
    wait_for("UDP port 9090 to open", arrives).unwrap();
    assert_finds(lab.gateway("home"), &[]);
    lab.gateway("home").output(&["forget", &CLIENT.to_string()]).unwrap();
}

#[test]
fn every_client_is_served_below_miniupnpd_with_upnp_alone() {
    let (lab, server) = below_miniupnpd(Miniupnpd::UPNP_ALONE, "");
    lab.gateway("home").wait_for_public_address(Miniupnpd::REPORTED).unwrap();
    assert_eq!(protocol(&lab, "home"), "upnp");
    let mut server = Some(server);
    assert_every_client_is_served(&lab, || {
        drop(server.take());
        server = Some(serve(&lab, Miniupnpd::UPNP_ALONE));
    });
    assert_eq!(redirected(&lab), 0);
}

#[test]
fn every_client_is_served_below_miniupnpd_by_natpmp() {
    let (lab, server) = below_miniupnpd("", "upstream.protocols = ['natpmp']");
    lab.gateway("home").wait_for_public_address(Miniupnpd::REPORTED).unwrap();
    let mut server = Some(server);
    assert_every_client_is_served(&lab, || {
        let_the_epoch_age(lab.host("home"));
        drop(server.take());
        server = Some(serve(&lab, ""));
    });
    assert_eq!(redirected(&lab), 0);
}

#[test]
fn every_client_is_served_below_a_router_with_natpmp_alone() {
    let lab = start(Topology::upnp_router().config("router", &format!("{NATPMP_ALONE}\npcp.natpmp = true")));
    assert_eq!(protocol(&lab, "home"), "natpmp");
    let router = lab.gateway("router");
    assert_every_client_is_served(&lab, || {
        wait_for("the epoch to age", || Ok(router.count("/epoch")? >= 7)).unwrap();
        lose_state(router);
    });
    assert_eq!(router.count("/mappings").unwrap(), 0);
}

#[test]
fn miniupnpd_keeps_nothing_of_a_gateway_that_has_crashed() {
    let (lab, _server) = below_miniupnpd(Miniupnpd::UPNP_ALONE, "");
    let home = lab.gateway("home");
    home.wait_for_public_address(Miniupnpd::REPORTED).unwrap();
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    upnpc(&lab, &format!("-a {CLIENT} 8001 8081 TCP 1"));
    home.kill().unwrap();
    home.start().unwrap();
    wait_for("the lease that ran out to go", || Ok(redirected(&lab) == 1)).unwrap();
    assert_tcp_open(&lab, 8080, 8000);
    // Without its store, the gateway knows its entries by their descriptions.
    home.kill().unwrap();
    home.host().run(|| std::fs::remove_dir_all(Gateway::STATE_DIR)).unwrap();
    home.start().unwrap();
    wait_for("the forgotten entry to go", || Ok(redirected(&lab) == 0)).unwrap();
}

#[test]
fn a_port_that_miniupnpd_has_given_away_fails_or_moves_as_the_client_wishes() {
    let (lab, _server) = below_miniupnpd(Miniupnpd::UPNP_ALONE, "");
    let home = lab.gateway("home");
    home.wait_for_public_address(Miniupnpd::REPORTED).unwrap();
    // A program on the gateway itself has the same internal client, whose entry miniupnpd would overwrite.
    run(home.host(), "upnpc -m wan -e ssh -a 192.168.0.2 2222 8080 TCP");
    let refused =
        Outcome::of(lab.host("client").command("upnpc").args(["-a", "192.168.1.10", "8000", "8080", "TCP"]));
    assert_contains(&refused.stdout, &["718"]);
    let moved = external(&granted(lab.host("client"), "map tcp 8000 --external-port 8080")).port();
    assert_ne!(moved, 8080);
    assert_tcp_open(&lab, moved, 8000);
    home.reconfigure("upstream.mode = 'off'").unwrap();
    wait_for("the gateway's entry to go", || Ok(redirected(&lab) == 1)).unwrap();
    assert_contains(&run(home.host(), "upnpc -m wan -l"), &["8080->192.168.0.2:2222"]);
}

#[test]
fn three_nats_work_with_upnp_on_either_hop() {
    for (below, above) in [("home", "hotel"), ("hotel", "carrier")] {
        let lab = start(three_nats().config_all(EVERY_PROTOCOL).config(above, UPNP_ALONE));
        for gateway in ["home", "hotel"] {
            assert_eq!(protocol(&lab, gateway), if gateway == below { "upnp" } else { "pcp" });
        }
        upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
        assert_eq!(external(&granted(lab.host("client"), "map tcp 8001")), (PUBLIC, 8001).into());
        assert_tcp_open(&lab, 8080, 8000);
        assert_tcp_open(&lab, 8001, 8001);
        upnpc(&lab, "-d 8080 TCP");
        let on_carrier = lab.gateway("carrier").mappings().unwrap();
        assert_eq!(on_carrier.iter().filter(|it| it["protocol"] == "tcp").count(), 1, "{on_carrier:?}");
    }
}

#[test]
fn each_uplink_speaks_its_own_routers_protocol() {
    let lab = two_carriers(1);
    let home = lab.gateway("home");
    lab.gateway("mobile").reconfigure(UPNP_ALONE).unwrap();
    home.configure(EVERY_PROTOCOL).unwrap();
    home.restart().unwrap();
    home.wait_for_public_address(PUBLIC).unwrap();
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    let _listener = lab.host("client").listen((CLIENT, 8000)).unwrap();
    [PUBLIC, LTE].into_iter().for_each(|address| await_connection(&lab, (address, 8080).into()));
    let protocols = home.status().unwrap()["uplinks"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| it["upstream"]["protocol"].clone())
        .collect::<Vec<_>>();
    assert_eq!(protocols, ["pcp", "upnp"]);
    upnpc(&lab, "-d 8080 TCP");
    let is_gone = || Ok(lab.gateway("mobile").mappings()?.iter().all(|it| it["protocol"] != "tcp"));
    wait_for("the mirror to go", is_gone).unwrap();
}

#[test]
fn the_default_opens_nothing_by_upnp_and_doctor_says_that_it_could() {
    let (lab, _server) = below_miniupnpd(Miniupnpd::UPNP_ALONE, "upstream.protocols = ['pcp']");
    let home = lab.gateway("home");
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    await_trouble(
        home,
        "the router at 192.168.0.1 offers UPnP, which upstream.protocols leaves off -> add \"upnp\"",
    );
    assert_eq!(redirected(&lab), 0);
    home.reconfigure(EVERY_PROTOCOL).unwrap();
    await_tcp_open(&lab, 8080, 8000);
    assert_contains(&home.output(&["status"]).unwrap(), &["relaying to the UPnP server at 192.168.0.1"]);
}

#[test]
fn doctor_warns_when_stun_sees_another_address_than_the_router_grants_ports_on() {
    let (lab, _server) = below_miniupnpd(Miniupnpd::UPNP_ALONE, "");
    let _coturn = stun_server(lab.host("remote"));
    lab.gateway("home").reconfigure(&format!("wan.stun = ['{REMOTE}']")).unwrap();
    await_trouble(lab.gateway("home"), "grants the ports on 11.0.0.1, but STUN sees 203.0.113.1");
}
