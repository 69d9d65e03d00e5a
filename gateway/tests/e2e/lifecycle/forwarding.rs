//! What `detach` leaves of the host's forwarding, and what it says of that.

use std::collections::BTreeMap;
use std::fs;

use gateway::lab::{CLIENT, Gateway, Lab, Namespace, REMOTE, Topology};

use crate::support::*;

/// Every interface's settings for forwarding and for router advertisements.
fn settings(host: &Namespace) -> BTreeMap<String, String> {
    host.run(|| {
        let scopes =
            ["ipv4", "ipv6"].map(|family| fs::read_dir(format!("/proc/sys/net/{family}/conf")).unwrap());
        let files = scopes.into_iter().flatten().flat_map(|scope| {
            let scope = scope.unwrap().path();
            ["forwarding", "force_forwarding", "accept_ra"].map(|key| scope.join(key))
        });
        files.filter_map(|file| Some((file.display().to_string(), fs::read_to_string(file).ok()?))).collect()
    })
}

fn detach(gateway: &Gateway) -> String {
    let outcome = Outcome::of(&mut gateway.command(&["detach"]));
    assert_eq!((outcome.code, outcome.stdout.as_str()), (Some(0), ""), "{outcome:#?}");
    outcome.stderr
}

/// Each gateway begins as a host whose interfaces differ from the switch for all, and ends in a crash.
fn assert_puts_back(lab: &Lab, meanwhile: impl Fn(&Gateway)) {
    for gateway in lab.gateways() {
        let host = gateway.host();
        for (key, value) in [("lan/forwarding", "1"), ("default/forwarding", "1"), ("lo/accept_ra", "0")] {
            host.sysctl(&format!("net/ipv6/conf/{key}"), value).unwrap();
        }
        let before = settings(host);
        gateway.start().unwrap();
        assert_ne!(settings(host), before);
        meanwhile(gateway);
        gateway.kill().unwrap();
        assert_eq!(detach(gateway), "");
        assert_eq!(settings(host), before, "{}", gateway.name());
    }
}

#[test]
fn detach_puts_back_each_ipv6_setting_in_every_role() {
    for topology in [Topology::nat64(), Topology::dslite()] {
        assert_puts_back(&topology.build(PORTGATE).unwrap(), |_| {});
    }
}

#[test]
fn detach_puts_back_each_ipv6_setting_after_reloads_and_a_crash() {
    assert_puts_back(&Topology::firewall6().build(PORTGATE).unwrap(), |home| {
        home.reconfigure("firewall6.enabled = false").unwrap();
        assert_eq!(home.host().read("/proc/sys/net/ipv6/conf/lan/forwarding").unwrap(), "1\n");
        home.reconfigure("firewall6.enabled = true").unwrap();
        home.kill().unwrap();
        home.start().unwrap();
    });
}

#[test]
fn detach_leaves_forwarding_on_if_it_was_on_before_and_warns() {
    let lab = Topology::firewall6().build(PORTGATE).unwrap();
    let (home, host) = (lab.gateway("home"), lab.host("home"));
    host.sysctl("net/ipv4/ip_forward", "1").unwrap();
    host.sysctl("net/ipv6/conf/all/forwarding", "1").unwrap();
    let before = settings(host);
    home.start().unwrap();
    home.stop().unwrap();
    let ipv4 = ["warning: IPv4 forwarding stays on for lan,", "untranslated"];
    let warnings = detach(home);
    assert_contains(&warnings, &ipv4);
    assert_contains(&warnings, &["warning: IPv6 forwarding stays on for lan,", "unfiltered"]);
    assert_eq!(settings(host), before);
    let (inside, outside) =
        (lab.host("client").udp((CLIENT, 0)).unwrap(), lab.host("remote").udp((REMOTE, 7000)).unwrap());
    assert_eq!(deliver(&inside, (REMOTE, 7000), &outside).ip(), CLIENT);

    host.sysctl("net/ipv6/conf/all/forwarding", "0").unwrap();
    let warnings = detach(home);
    assert_contains(&warnings, &ipv4);
    assert!(!warnings.contains("IPv6"), "{warnings}");
    host.sysctl("net/ipv4/conf/lan/forwarding", "0").unwrap();
    assert_eq!(detach(home), "");
}
