//! A router keeps nothing of a gateway that has turned away from it across a restart.

use gateway::lab::{CLIENT, Gateway, Miniupnpd, PUBLIC, wait_for};

use super::{EVERY_PROTOCOL, await_tcp_open, below_miniupnpd, protocol, redirected};
use crate::edge::uplinks::two_carriers;
use crate::support::*;

fn records(gateway: &Gateway) -> String {
    gateway.host().read(&format!("{}/routers.json", Gateway::STATE_DIR)).unwrap()
}

#[test]
fn miniupnpd_keeps_nothing_after_a_restart_with_relaying_off() {
    for old in ["upnp", "natpmp"] {
        let (lab, _server) = below_miniupnpd("", &format!("upstream.protocols = ['{old}']"));
        let home = lab.gateway("home");
        home.wait_for_public_address(Miniupnpd::REPORTED).unwrap();
        upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
        assert_eq!(redirected(&lab), 1);
        home.kill().unwrap();
        home.configure("upstream.mode = 'off'").unwrap();
        home.start().unwrap();
        wait_for("the entry to go", || Ok(redirected(&lab) == 0)).unwrap();
        wait_for("the router to be forgotten", || Ok(records(home) == "[]")).unwrap();
        assert_eq!(home.mappings().unwrap().len(), 1);
    }
}

#[test]
fn a_port_on_miniupnpd_passes_from_upnp_to_pcp_in_a_restart() {
    let (lab, _server) = below_miniupnpd("", "upstream.protocols = ['upnp']");
    let home = lab.gateway("home");
    home.wait_for_public_address(Miniupnpd::REPORTED).unwrap();
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    home.configure(EVERY_PROTOCOL).unwrap();
    home.restart().unwrap();
    wait_for("the UPnP router to be forgotten", || Ok(records(home) == "[]")).unwrap();
    await_tcp_open(&lab, 8080, 8000);
    assert_eq!(protocol(&lab, "home"), "pcp");
    upnpc(&lab, "-d 8080 TCP");
    assert_eq!(redirected(&lab), 1, "only PCP's address mapping stays");
}

#[test]
fn an_uplink_that_a_restart_removes_leaves_nothing_on_its_upnp_router() {
    let lab = two_carriers(1);
    let (home, mobile) = (lab.gateway("home"), lab.gateway("mobile"));
    mobile.reconfigure("pcp.enabled = false\npcp.natpmp = false").unwrap();
    home.configure(EVERY_PROTOCOL).unwrap();
    home.restart().unwrap();
    home.wait_for_public_address(PUBLIC).unwrap();
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    let has_it = || anyhow::Ok(mobile.mappings()?.iter().any(|it| it["protocol"] == "tcp"));
    wait_for("the mirror", has_it).unwrap();
    home.configure("uplink = []").unwrap();
    home.restart().unwrap();
    wait_for("the mirror to go", || Ok(!has_it()?)).unwrap();
    await_tcp_open(&lab, 8080, 8000);
}

#[test]
fn a_damaged_record_of_the_routers_is_written_again() {
    let (lab, _server) = below_miniupnpd(Miniupnpd::UPNP_ALONE, "");
    let home = lab.gateway("home");
    home.wait_for_public_address(Miniupnpd::REPORTED).unwrap();
    // Later releases must read this form.
    let expected =
        r#"[{"interface":"wan","uplink":0,"own":"192.168.0.2","server":"192.168.0.1","protocol":"upnp"}]"#;
    assert_eq!(records(home), expected);
    home.stop().unwrap();
    home.host().write(&format!("{}/routers.json", Gateway::STATE_DIR), &expected[..40]).unwrap();
    home.start().unwrap();
    home.wait_for_public_address(Miniupnpd::REPORTED).unwrap();
    assert_eq!(records(home), expected);
}
