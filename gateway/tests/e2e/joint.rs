//! One host asks for one port by several protocols.

use gateway::lab::{CLIENT, Lab, PUBLIC, REMOTE, Topology, wait_for};
use serde_json::{Value, json};

use crate::natpmp::natpmpc;
use crate::pcp_command::{NONCE, external, granted};
use crate::support::*;

/// For each of the gateway's mappings on this public port, the sources of its leases.
fn holders(lab: &Lab, gateway: &str, port: u16) -> Value {
    let mappings = lab.gateway(gateway).mappings().unwrap();
    let sources =
        |it: &Value| Value::from_iter(it["leases"].as_array().unwrap().iter().map(|it| it["source"].clone()));
    mappings.iter().filter(|it| it["public"] == format!("{PUBLIC}:{port}")).map(sources).collect()
}

#[test]
fn libtorrent_gets_its_port_by_both_of_its_protocols() {
    for (topology, second) in [
        (Topology::home(), "pcp"),
        (Topology::home().config("home", "pcp.enabled = false"), "natpmp"),
        (Topology::cascade(), "pcp"),
    ] {
        let lab = start(topology);
        let (client, script) = (lab.host("client"), include_str!("python/torrent.py"));
        let mut libtorrent = client.spawn("/usr/bin/python3", &["-c", script, "upnp", second]).unwrap();
        let alerts = || client.read("/run/alerts").unwrap_or_default();
        wait_for("libtorrent to report TCP and UDP by each protocol", || {
            assert_eq!(libtorrent.exit_status()?, None, "this test needs python3-libtorrent");
            Ok(alerts().lines().count() >= 4)
        })
        .unwrap();
        assert!(
            alerts().lines().all(|it| it.contains("successfully") && it.contains("/6881")),
            "{}",
            alerts()
        );
        assert_eq!(holders(&lab, "home", 6881), json!([["upnp", second], ["upnp", second]]));
        assert_eq!(lab.gateway("home").count("/mappings").unwrap(), 2);
        lab.host("remote").connect((PUBLIC, 6881)).unwrap();
    }
}

#[test]
fn a_port_held_by_three_protocols_stays_open_through_both_nats_until_the_last_has_ended() {
    let lab = start(Topology::cascade().config("home", "policy.mappings_per_subscriber = 1"));
    let (home, client) = (lab.gateway("home"), lab.host("client"));
    let map = format!("map tcp 8000 --nonce {NONCE}");
    assert_contains(&natpmpc(&lab, "-a 8080 8000 tcp 600").stdout, &["public port 8080 protocol TCP"]);
    upnpc(&lab, &format!("-e game -a {CLIENT} 8000 8080 TCP 900"));
    let by_pcp = granted(client, &format!("{map} --external-port 8080 --prefer-failure --lifetime 300"));
    assert_eq!((external(&by_pcp), &by_pcp["lifetime"]), ((PUBLIC, 8080).into(), &300.into()));
    home.kill().unwrap();
    home.start().unwrap();
    home.wait_for_public_address(PUBLIC).unwrap();
    assert_eq!(holders(&lab, "home", 8080), json!([["upnp", "pcp", "natpmp"]]));
    assert_eq!(holders(&lab, "carrier", 8080), json!([["pcp"]]));
    assert_contains(&home.output(&["mappings", "--source", "natpmp"]).unwrap(), &["upnp+pcp+natpmp", "game"]);

    upnpc(&lab, "-d 8080 TCP");
    assert_tcp_open(&lab, 8080, 8000);
    assert_eq!(natpmpc(&lab, "-a 0 8000 tcp 0").code, Some(0));
    assert_tcp_open(&lab, 8080, 8000);
    assert_eq!(holders(&lab, "home", 8080), json!([["pcp"]]));
    granted(client, &format!("{map} --delete"));
    assert_tcp_closed(&lab, 8080, 8000);
    assert_eq!(holders(&lab, "carrier", 8080), json!([]));
}

#[test]
fn the_kernel_closes_a_joint_mapping_with_its_last_lease() {
    let lab = start(Topology::home());
    let (home, remote) = (lab.gateway("home"), lab.host("remote"));
    let inside = lab.host("client").udp((CLIENT, 9000)).unwrap();
    upnpc(&lab, &format!("-a {CLIENT} 9000 9090 UDP 600"));
    assert_contains(&natpmpc(&lab, "-a 9090 9000 udp 1").stdout, &["public port 9090"]);
    wait_for("the short lease to end", || Ok(holders(&lab, "home", 9090) == json!([["upnp"]]))).unwrap();
    deliver(&remote.udp((REMOTE, 0)).unwrap(), (PUBLIC, 9090), &inside);

    // The delete of the long lease brings the kernel's deadline forward.
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP 600"));
    assert_contains(&natpmpc(&lab, "-a 8080 8000 tcp 5").stdout, &["public port 8080"]);
    upnpc(&lab, "-d 8080 TCP");
    home.kill().unwrap();
    let _listener = lab.host("client").listen((CLIENT, 8000)).unwrap();
    wait_for("the port to close", || Ok(remote.connect_within((PUBLIC, 8080), SILENCE).is_err())).unwrap();
}
