//! Entries beyond the plain one: names, wildcards, broadcast, and what other mechanisms make.

use std::net::SocketAddr;
use std::time::Instant;

use super::*;
use crate::net::{Port, Protocol};
use crate::table::testing::EXTERNAL;
use crate::table::{Command, Request, Shape, Suggestion};

const EVERYTHING: &str = "policy.rules = ['allow 0-65535 any 0-65535']";
const WILDCARD: (&str, &str) = ("NewExternalPort", "0");
const PEER_NAME: (&str, &str) = ("NewRemoteHost", "peer.example");

impl Gateway {
    pub(super) fn configured(toml: &str) -> Self {
        let config = toml::from_str(&format!("wan.interface = 'wan'\nlan.interfaces = ['lan']\n{toml}"));
        Self { bench: Bench::with(config.unwrap(), EXTERNAL, Instant::now()), ..Self::new() }
    }

    pub(super) fn resolve(&mut self, name: &str, addresses: &[&str]) {
        let addresses = addresses.iter().map(|address| address.parse().unwrap()).collect();
        self.resolved.names.insert(0, (name.to_owned(), Ok(addresses)));
    }

    fn entry(&mut self, index: usize) -> Outputs {
        self.call(V2, "GetGenericPortMappingEntry", &[("NewPortMappingIndex", &index.to_string())]).unwrap()
    }

    fn admitted(&self) -> String {
        self.bench.kernel.ports.values().next().unwrap().filters[0].to_string()
    }

    fn open(&mut self, port: u16, protocol: Protocol, shape: Shape) {
        let request =
            Request { protocol, shape, suggestion: Suggestion::default(), ..self.natpmp_request(port, "") };
        self.bench.run(Command::Open(request)).unwrap();
    }
}

#[test]
fn names_are_resolved_together_and_read_back_as_written() {
    let (mut gateway, names) = (Gateway::new(), [("NewInternalClient", "Console.lan."), PEER_NAME]);
    let arguments = [&names, &ENTRY[1..4], &ENTRY[5..]].concat();
    let Step::Resolve(asked) = gateway.invoke(V2, "AddPortMapping", &arguments) else { panic!("no lookup") };
    assert_eq!(asked, ["Console.lan.", "peer.example"]);
    gateway.resolve("Console.lan.", &["192.168.1.99", "192.168.1.10"]);
    gateway.resolve("peer.example", &["203.0.113.10"]);
    gateway.add(V2, &names).unwrap();

    gateway.bench.restart();
    gateway.resolved = Resolved::default();
    let entry = gateway.entry(0);
    assert_eq!(names.map(|(name, _)| (name, entry.get(name))), names);
    assert!(gateway.specific(V2, &[("NewRemoteHost", "203.0.113.10")]).is_ok());
    assert_eq!(gateway.specific(V2, &[("NewRemoteHost", "other.example")]), Err(714));
    assert_eq!(gateway.delete(V2, &[("NewRemoteHost", "PEER.example")]), Ok(()));
}

#[test]
fn a_renewal_follows_a_name_to_its_new_address() {
    let mut gateway = Gateway::new();
    for (addresses, admitted) in [
        (&["203.0.113.10"][..], "203.0.113.10/32"),
        (&["203.0.113.11", "203.0.113.10"], "203.0.113.10/32"),
        (&["203.0.113.12"], "203.0.113.12/32"),
    ] {
        gateway.resolve("peer.example", addresses);
        gateway.add(V2, &[PEER_NAME]).unwrap();
        assert_eq!(gateway.admitted(), admitted);
    }
}

#[test]
fn a_name_that_is_malformed_unknown_or_anothers_opens_nothing() {
    let mut gateway = Gateway::new();
    for name in
        ["a..b", "-a", "a b", "0x7f000001", "2130706433", "1.2.3.256", &"a".repeat(64), &"a.".repeat(128)]
    {
        assert_eq!(gateway.add(V2, &[("NewRemoteHost", name)]), Err(402), "{name}");
    }
    for (lookup, code) in [
        (Err(LookupError::Unknown), 402),
        (Ok(vec![]), 402),
        (Ok(vec![Ipv4Addr::UNSPECIFIED.into()]), 402),
        (Ok(vec!["2001:db8:1::10".parse().unwrap()]), 402),
        (Err(LookupError::TimedOut), 501),
        (Err(LookupError::Busy), 501),
        (Ok(vec![NEIGHBOUR.into()]), 606),
    ] {
        gateway.resolved.names = vec![("console".into(), lookup)];
        assert_eq!(gateway.add(V2, &[("NewInternalClient", "console")]), Err(code));
    }
    assert!(gateway.bench.kernel.ports.is_empty());
}

#[test]
fn the_first_wildcard_wins_and_its_internal_port_is_only_listed() {
    let mut gateway = Gateway::configured(EVERYTHING);
    assert_eq!(gateway.add(V2, &[WILDCARD, ("NewInternalPort", "0")]), Err(732));
    gateway.add(V2, &[WILDCARD, ("NewInternalPort", "7")]).unwrap();
    gateway.add(V2, &[WILDCARD]).unwrap();
    assert_eq!(gateway.bench.table.iter().next().unwrap().internal.port, Port::ALL);
    assert_eq!(gateway.specific(V2, &[WILDCARD]).unwrap().get("NewInternalPort"), "8000");
    gateway.with_entry(V2, "AddAnyPortMapping", &[WILDCARD]).unwrap();
    assert_eq!(gateway.walk(), ["0", "8000"]);

    gateway.peer = NEIGHBOUR.into();
    assert_eq!((gateway.add(V2, &[WILDCARD]), gateway.delete(V2, &[WILDCARD])), (Err(718), Err(606)));
    gateway.peer = CLIENT.into();
    assert_eq!((gateway.delete(V2, &[WILDCARD]), gateway.delete(V2, &[WILDCARD])), (Ok(()), Err(714)));
    gateway.bench.table.set_relaying(true, gateway.bench.now);
    assert_eq!(gateway.add(V2, &[WILDCARD]), Err(716));
}

#[test]
fn a_broadcast_mapping_is_every_hosts_own() {
    let broadcast = [("NewInternalClient", "255.255.255.255"), ("NewProtocol", "UDP")];
    assert_eq!(Gateway::new().add(V2, &broadcast), Err(606));
    let mut gateway = Gateway::configured("policy.rules = ['allow 8080 255.255.255.255 8000']");
    assert_eq!(gateway.add(V2, &broadcast[..1]), Err(606));
    gateway.add(V2, &broadcast).unwrap();
    gateway.peer = NEIGHBOUR.into();
    gateway.add(V2, &broadcast).unwrap();
    assert_eq!(gateway.walk(), ["8080"]);
    assert_eq!(gateway.delete(V2, &broadcast), Ok(()));
}

#[test]
fn a_port_set_is_an_entry_for_each_port_and_a_peer_is_none() {
    let mut gateway = Gateway::new();
    gateway.open(5000, Protocol::TCP, Shape::Set { size: 3.try_into().unwrap(), parity: false });
    gateway.open(6000, Protocol::TCP, Shape::Peer(SocketAddr::from(([203, 0, 113, 10], 443))));
    assert_eq!(gateway.walk(), ["5000", "5001", "5002"]);
    assert_eq!(gateway.specific(V2, &[("NewExternalPort", "5002")]).unwrap().get("NewInternalPort"), "5002");
    assert_eq!(gateway.specific(V2, &[("NewExternalPort", "6000")]), Err(714));
    let outputs = gateway.range("GetListOfPortMappings", "5001", "65535", "0").unwrap();
    assert_eq!(texts(outputs.get("NewPortListing"), "p:NewInternalPort"), ["5001", "5002"]);
}

#[test]
fn a_dmz_is_a_wildcard_of_each_protocol() {
    let mut gateway = Gateway::configured(EVERYTHING);
    gateway.open(0, Protocol::ALL, Shape::Single);
    assert_eq!(gateway.walk(), ["0", "0"]);
    assert_eq!([gateway.entry(0).get("NewProtocol"), gateway.entry(1).get("NewProtocol")], ["TCP", "UDP"]);
    assert_eq!(gateway.specific(V2, &[WILDCARD]).unwrap().get("NewInternalPort"), "1");
    assert_eq!(gateway.delete(V2, &[WILDCARD]), Err(606));
    gateway.peer = NEIGHBOUR.into();
    assert_eq!(gateway.add(V2, &[WILDCARD]), Err(729));
}

#[test]
fn well_known_ports_show_only_where_the_policy_gives_them() {
    let mut gateway = Gateway::configured(
        "policy.rules = ['allow 80 192.168.1.10 8000']
         forward = [{ protocol = 'tcp', external_port = 2222, internal = '192.168.1.10:22' }]",
    );
    let web = [("NewExternalPort", "80")];
    assert_eq!(gateway.specific(V2, &web), Err(714));
    gateway.add(V2, &web).unwrap();
    assert_eq!(gateway.walk(), ["80"]);
    assert_eq!(gateway.specific(V2, &[("NewExternalPort", "2222")]), Err(606));
}

#[test]
fn add_any_gives_another_port_beside_another_client_or_remote_host() {
    let mut gateway = Gateway::configured("policy.mappings_per_subscriber = 2");
    let reserve = |gateway: &mut Gateway, changes: &Args| {
        gateway.with_entry(V2, "AddAnyPortMapping", changes).map(|it| it.get("NewReservedPort") == "8080")
    };
    assert_eq!(reserve(&mut gateway, &[]), Ok(true));
    assert_eq!(reserve(&mut gateway, &[("NewRemoteHost", "203.0.113.10")]), Ok(false));
    let udp = [("NewProtocol", "UDP")];
    assert_eq!((gateway.add(V1, &udp), reserve(&mut gateway, &udp)), (Err(501), Err(728)));
    gateway.peer = NEIGHBOUR.into();
    assert_eq!((reserve(&mut gateway, &[]), reserve(&mut gateway, &udp)), (Ok(false), Ok(true)));
}

#[test]
fn a_walk_sorts_the_array_once_however_busy_the_table_is() {
    let mut gateway = Gateway::new();
    let ports: Vec<_> = (5000..5100).map(|port| port.to_string()).collect();
    for port in &ports {
        gateway.add(V2, &[("NewExternalPort", port)]).unwrap();
    }
    for (index, port) in ports.iter().enumerate() {
        assert_eq!(gateway.entry(index).get("NewExternalPort"), port);
        gateway.add(V2, &[("NewExternalPort", port)]).unwrap();
        gateway.peer = NEIGHBOUR.into();
        gateway.add(V2, &[("NewExternalPort", port), ("NewProtocol", "UDP")]).unwrap();
        gateway.peer = CLIENT.into();
    }
    assert_eq!(gateway.listings.sorted, ports.len());
}
