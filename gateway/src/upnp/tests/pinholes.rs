//! WANIPv6FirewallControl.

use std::time::Duration;

use super::*;

const FIREWALL: &str = "urn:schemas-upnp-org:service:WANIPv6FirewallControl:1";
const HOST: &str = "2001:db8:1::10";
const PINHOLE: [(&str, &str); 6] = [
    ("RemoteHost", ""),
    ("RemotePort", "0"),
    ("InternalClient", HOST),
    ("InternalPort", "8000"),
    ("Protocol", "6"),
    ("LeaseTime", "600"),
];

impl Gateway {
    fn with_firewall(toml: &str) -> Self {
        let gateway = Self::configured(&format!("firewall6.enabled = true\n{toml}"));
        Self { device: device(IgdVersion::Auto).with_firewall(true), peer: HOST.parse().unwrap(), ..gateway }
    }

    /// Calls an action with the arguments of [`PINHOLE`], except for `changes`.
    fn with_pinhole(&mut self, action: &str, changes: &Args) -> Result<Outputs, u16> {
        let changed = |usual: (&'static str, &'static str)| {
            *changes.iter().find(|it| it.0 == usual.0).unwrap_or(&usual)
        };
        self.call(FIREWALL, action, &PINHOLE.map(changed))
    }

    fn add_pinhole(&mut self, changes: &Args) -> Result<String, u16> {
        Ok(self.with_pinhole("AddPinhole", changes)?.get("UniqueID").to_owned())
    }

    fn on_pinhole(&mut self, action: &str, id: &str) -> Result<(), u16> {
        self.call(FIREWALL, action, &[("UniqueID", id), ("NewLeaseTime", "1000")]).map(drop)
    }
}

#[test]
fn only_version_2_of_a_firewall_has_the_service() {
    let mut gateway = Gateway::with_firewall("");
    assert!(gateway.get("/igd.xml", "MiniUPnPc").contains(FIREWALL));
    assert!(!gateway.get("/igd.xml", "Microsoft-Windows").contains(FIREWALL));
    assert!(!Gateway::new().get("/igd.xml", "MiniUPnPc").contains(FIREWALL));
    assert_ne!(gateway.device.config_id, Gateway::new().device.config_id);
}

#[test]
fn a_pinhole_keeps_its_id_through_renewals_and_restarts_and_is_its_hosts_alone() {
    let mut gateway = Gateway::with_firewall("");
    let id = gateway.add_pinhole(&[]).unwrap();
    let narrow = gateway.add_pinhole(&[("RemotePort", "53")]).unwrap();
    assert_ne!(id, narrow);
    assert_eq!(gateway.add_pinhole(&[("RemoteHost", "::")]), Ok(id.clone()));
    gateway.bench.restart();
    assert_eq!(gateway.on_pinhole("UpdatePinhole", &id), Ok(()));
    gateway.bench.advance(Duration::from_secs(700));
    assert_eq!([&id, &narrow].map(|id| gateway.on_pinhole("CheckPinholeWorking", id)), [Err(709), Err(704)]);
    gateway.peer = "2001:db8:1::11".parse().unwrap();
    for action in ["UpdatePinhole", "DeletePinhole", "GetPinholePackets", "CheckPinholeWorking"] {
        assert_eq!(gateway.on_pinhole(action, &id), Err(704), "{action}");
    }
    gateway.peer = HOST.parse().unwrap();
    assert_eq!([0; 2].map(|_| gateway.on_pinhole("DeletePinhole", &id)), [Ok(()), Err(704)]);
}

#[test]
fn a_host_opens_updates_and_deletes_a_pinhole_from_any_of_its_addresses() {
    let mut gateway = Gateway::with_firewall("");
    let [stable, temporary, link_local] =
        [HOST, "2001:db8:1::abcd", "fe80::10"].map(|it| it.parse().unwrap());
    gateway.siblings = vec![stable, temporary, link_local];
    gateway.resolve("console.lan", &["2001:db8:1::11", HOST]);
    gateway.peer = link_local;
    let id = gateway.add_pinhole(&[]).unwrap();
    assert_eq!(gateway.add_pinhole(&[("InternalClient", "2001:db8:1::11")]), Err(606));
    gateway.peer = temporary;
    assert_eq!(gateway.add_pinhole(&[("InternalClient", "console.lan")]), Ok(id.clone()));
    assert_eq!(gateway.add_pinhole(&[("InternalClient", "fe80::10")]), Err(703));
    assert_eq!(["UpdatePinhole", "GetPinholePackets"].map(|it| gateway.on_pinhole(it, &id)), [Ok(()); 2]);
    assert_eq!(Vec::from_iter(gateway.bench.table.iter().map(|it| it.internal.host.address)), [stable]);
    assert_eq!([0; 2].map(|_| gateway.on_pinhole("DeletePinhole", &id)), [Ok(()), Err(704)]);
}

#[test]
fn a_unique_id_that_comes_round_again_is_not_given_to_a_second_address() {
    let mut gateway = Gateway::with_firewall("");
    let first = gateway.add_pinhole(&[]).unwrap();
    gateway.add_pinhole(&[("InternalPort", "8001")]).unwrap();
    let (_, mut last) = gateway.bench.disk.pop_last().unwrap();
    last.mapping.id = crate::table::MappingId(1 << 16);
    gateway.bench.disk.insert(last.mapping.id, last);
    gateway.bench.restart();
    gateway.peer = "2001:db8:1::abcd".parse().unwrap();
    assert_ne!(gateway.add_pinhole(&[("InternalClient", "2001:db8:1::abcd")]).unwrap(), first);
}

#[test]
fn bad_pinholes_get_their_error_and_open_nothing() {
    let mut gateway = Gateway::with_firewall("policy.mappings_per_subscriber = 1");
    for (change, code) in [
        (("RemoteHost", "203.0.113.10"), 402),
        (("InternalPort", "65536"), 402),
        (("LeaseTime", "0"), 601),
        (("LeaseTime", "86401"), 601),
        (("InternalClient", "2001:db8:1::11"), 606),
        (("InternalPort", "22"), 606),
        (("Protocol", "0"), 705),
        (("Protocol", "47"), 705),
        (("Protocol", "262"), 705),
        (("InternalPort", "0"), 706),
        (("InternalClient", ""), 708),
    ] {
        assert_eq!(gateway.add_pinhole(&[change]), Err(code), "{change:?}");
    }
    assert_eq!((gateway.add(V2, &[]), gateway.bench.table.iter().len()), (Err(606), 0));
    gateway.add_pinhole(&[("Protocol", "65535")]).unwrap();
    assert_eq!(gateway.add_pinhole(&[]), Err(701));
    gateway.peer = CLIENT.into();
    assert_eq!(gateway.add_pinhole(&[]), Err(606));
}

#[test]
fn a_pinhole_needs_only_its_port_its_protocol_and_its_lease() {
    let mut gateway = Gateway::with_firewall("");
    let id = gateway.call(FIREWALL, "AddPinhole", &PINHOLE[3..]).unwrap().get("UniqueID").to_owned();
    assert_eq!(gateway.add_pinhole(&[("RemoteHost", "*"), ("RemotePort", "")]), Ok(id));
    for (name, _) in &PINHOLE[3..] {
        let rest = Vec::from_iter(PINHOLE.into_iter().filter(|it| it.0 != *name));
        assert_eq!(gateway.call(FIREWALL, "AddPinhole", &rest), Err(402), "{name}");
    }
    let timeout = gateway.call(FIREWALL, "GetOutboundPinholeTimeout", &[("Protocol", "6")]).unwrap();
    assert_eq!(timeout.get("OutboundPinholeTimeout"), "7440");
}

#[test]
fn the_policy_decides_whether_pinholes_and_wildcards_are_allowed() {
    for (hosts, allowed, outcome) in [(HOST, "1", Ok(())), ("192.168.1.0/24", "0", Err(703))] {
        let mut gateway =
            Gateway::with_firewall(&format!("policy.rules = ['allow 0-65535 {hosts} 0-65535']"));
        assert_eq!(
            gateway.call(FIREWALL, "GetFirewallStatus", &[]).unwrap().get("InboundPinholeAllowed"),
            allowed
        );
        assert_eq!(gateway.add_pinhole(&[("InternalPort", "0"), ("Protocol", "65535")]).map(drop), outcome);
    }
}

#[test]
fn a_name_stands_for_its_ipv6_address() {
    let mut gateway = Gateway::with_firewall("");
    gateway.resolve("console.lan", &["192.168.1.10", "2001:db8:1::99", HOST]);
    gateway.resolve("peer.example", &["203.0.113.10", "2001:db8:e::10"]);
    let named = gateway.add_pinhole(&[("InternalClient", "console.lan"), ("RemoteHost", "peer.example")]);
    assert_eq!(named.unwrap(), gateway.add_pinhole(&[("RemoteHost", "2001:db8:e::10")]).unwrap());
}

#[test]
fn the_outbound_timeout_is_that_of_the_protocol() {
    let mut gateway = Gateway::with_firewall("nat.udp_timeout = 200");
    for (protocol, seconds) in [("6", "7440"), ("132", "7440"), ("17", "200"), ("58", "60"), ("65535", "200")]
    {
        let answer = gateway.with_pinhole("GetOutboundPinholeTimeout", &[("Protocol", protocol)]).unwrap();
        assert_eq!(answer.get("OutboundPinholeTimeout"), seconds, "{protocol}");
    }
}
