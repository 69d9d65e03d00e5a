//! A port that its host holds by two protocols is one entry on a router of any protocol.

use gateway::lab::{CLIENT, Miniupnpd, PUBLIC};

use super::{await_connection, below_miniupnpd, redirected};
use crate::natpmp::natpmpc;
use crate::support::*;

#[test]
fn a_joint_mapping_is_one_entry_on_miniupnpd_until_its_last_lease_ends() {
    for (extra, config) in [(Miniupnpd::UPNP_ALONE, ""), ("", "upstream.protocols = ['natpmp']"), ("", "")] {
        let (lab, _server) = below_miniupnpd(extra, config);
        lab.gateway("home").wait_for_public_address(Miniupnpd::REPORTED).unwrap();
        // miniupnpd may have an entry for the gateway's address mapping too.
        let before = redirected(&lab);
        assert_contains(&natpmpc(&lab, "-a 8080 8000 tcp 600").stdout, &["public port 8080 protocol TCP"]);
        upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
        assert_eq!(redirected(&lab), before + 1, "{extra}{config}");
        upnpc(&lab, "-d 8080 TCP");
        // The shorter lease goes up in the background, and miniupnpd closes a port for a moment to renew it.
        let _listener = lab.host("client").listen((CLIENT, 8000)).unwrap();
        await_connection(&lab, (PUBLIC, 8080).into());
        assert_eq!(natpmpc(&lab, "-a 0 8000 tcp 0").code, Some(0));
        assert_eq!(redirected(&lab), before, "{extra}{config}");
    }
}
