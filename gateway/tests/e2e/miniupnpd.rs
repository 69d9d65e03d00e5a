//! Our PCP client against a server that we did not write.

use gateway::lab::{CLIENT, Lab, Miniupnpd, PUBLIC, REMOTE, Topology};

use crate::pcp_command::{Kept, NONCE, external, granted, let_the_epoch_age, pcp, refused};
use crate::support::{PORTGATE, assert_tcp_closed, assert_tcp_open, round_trip};

fn lab() -> Lab {
    Topology::home().router("home").build(PORTGATE).unwrap()
}

fn serve(lab: &Lab) -> Miniupnpd {
    Miniupnpd::start(lab.host("home"), "wan", "lan", "").unwrap()
}

#[test]
fn miniupnpd_maps_renews_refuses_and_deletes() {
    let lab = lab();
    let (_server, client) = (serve(&lab), lab.host("client"));
    assert_eq!(granted(client, "announce")["result"], "SUCCESS");
    let map = format!("map tcp 8080 --nonce {NONCE}");
    for lifetime in [600, 900] {
        let made = granted(client, &format!("{map} --external-port 9000 --lifetime {lifetime}"));
        assert_eq!(
            (external(&made), &made["lifetime"]),
            ((Miniupnpd::REPORTED, 9000).into(), &lifetime.into())
        );
        assert_tcp_open(&lab, 9000, 8080);
    }
    let another_nonce = "map tcp 8080 --delete";
    assert_eq!(refused(client, another_nonce), "NOT_AUTHORIZED");
    // It answers PREFER_FAILURE with the next free port.
    pcp(client, "map tcp 8081 --external-port 9000 --prefer-failure")
        .assert_refused(1, &[":9001", "deleted"]);
    assert_tcp_closed(&lab, 9001, 8081);
    assert_eq!(granted(client, &format!("{map} --delete"))["event"], "deleted");
    assert_tcp_closed(&lab, 9000, 8080);

    // It refuses PORT_SET, where RFC 7753 §4 expects a server that lacks it to map one port.
    assert_eq!(refused(client, "map udp 4100 --ports 4"), "MALFORMED_OPTION");
    let single = granted(client, "map udp 4000 --ports 1 --description game");
    let (inside, outside) =
        (client.udp((CLIENT, 4000)).unwrap(), lab.host("remote").udp((REMOTE, 0)).unwrap());
    round_trip(&outside, (PUBLIC, external(&single).port()), &inside);
}

#[test]
fn keep_restores_a_mapping_that_miniupnpd_lost() {
    let lab = lab();
    let server = serve(&lab);
    let mut kept = Kept::start(lab.host("client"), "map tcp 8080 --external-port 9000");
    kept.until("event", "mapped");
    let_the_epoch_age(lab.host("client"));
    drop(server);
    let _server = serve(&lab);
    kept.until("event", "renewed");
    assert_tcp_open(&lab, 9000, 8080);
    kept.interrupt();
    assert_tcp_closed(&lab, 9000, 8080);
}
