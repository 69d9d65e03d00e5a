use std::net::SocketAddr;
use std::time::Duration;

use super::*;
use crate::net::{Port, Protocol};
use crate::table::{Command, Filters, Kind, Owner, Refusal, Shape, Suggestion};

impl Gateway {
    pub(super) fn specific(&mut self, urn: &str, changes: &Args) -> Result<Outputs, u16> {
        self.with_entry(urn, "GetSpecificPortMappingEntry", changes)
    }

    pub(super) fn delete(&mut self, urn: &str, changes: &Args) -> Result<(), u16> {
        self.with_entry(urn, "DeletePortMapping", changes).map(drop)
    }

    fn add_ports(&mut self, ports: &[&str]) {
        for port in ports {
            self.add(V2, &[("NewExternalPort", port)]).unwrap();
        }
    }

    /// The external ports, as `upnpc -l` walks them.
    pub(super) fn walk(&mut self) -> Vec<String> {
        let mut ports = Vec::new();
        loop {
            match self.call(
                V1,
                "GetGenericPortMappingEntry",
                &[("NewPortMappingIndex", &ports.len().to_string())],
            ) {
                Ok(entry) => ports.push(entry.get("NewExternalPort").to_owned()),
                Err(713) => return ports,
                Err(code) => panic!("the list ended with {code}"),
            }
        }
    }

    pub(super) fn range(
        &mut self,
        action: &str,
        start: &str,
        end: &str,
        limit: &str,
    ) -> Result<Outputs, u16> {
        self.call(
            V2,
            action,
            &[
                ("NewStartPort", start),
                ("NewEndPort", end),
                ("NewProtocol", "TCP"),
                ("NewManage", "1"),
                ("NewNumberOfPorts", limit),
            ],
        )
    }

    fn add_by_natpmp(&mut self, port: u16, description: &str) {
        self.bench.run(Command::Open(self.natpmp_request(port, description))).unwrap();
    }

    pub(super) fn natpmp_request(&self, port: u16, description: &str) -> crate::table::Request {
        crate::table::Request {
            kind: Kind::Nat,
            protocol: Protocol::TCP,
            internal: SocketAddr::from((self.peer, port)).into(),
            suggestion: Suggestion { port: Some(Port(port)), ..Suggestion::default() },
            shape: Shape::Single,
            owner: Owner::NatPmp,
            description: Some(description.into()),
            filters: Filters::Add(Vec::new()),
            enabled: true,
            lease: None,
        }
    }
}

#[test]
fn a_mapping_is_added_read_back_overwritten_and_deleted() {
    let mut gateway = Gateway::new();
    gateway.add(V2, &[("NewInternalClient", "192.168.1.10")]).unwrap();
    gateway.bench.advance(Duration::from_secs(600));
    let names = [
        "NewInternalClient",
        "NewInternalPort",
        "NewEnabled",
        "NewPortMappingDescription",
        "NewLeaseDuration",
    ];
    let entry = gateway.specific(V2, &[]).unwrap();
    assert_eq!(names.map(|name| entry.get(name)), ["192.168.1.10", "8000", "1", "test", "3000"]);

    gateway.add(V2, &[("NewEnabled", "false"), ("NewPortMappingDescription", "new")]).unwrap();
    gateway
        .with_entry(V2, "AddAnyPortMapping", &[("NewInternalPort", "8001"), ("NewEnabled", "no")])
        .unwrap();
    let entry = gateway.specific(V2, &[]).unwrap();
    assert_eq!(names.map(|name| entry.get(name)), ["192.168.1.10", "8001", "0", "test", "3600"]);

    assert_eq!(gateway.delete(V2, &[]), Ok(()));
    assert_eq!((gateway.delete(V2, &[]), gateway.specific(V2, &[])), (Err(714), Err(714)));
    assert!(gateway.bench.kernel.ports.is_empty());
}

#[test]
fn bad_adds_get_the_code_of_their_version_and_change_nothing() {
    let foreign = ("NewInternalClient", "192.168.1.11");
    let cases: &[(&Args, u16, u16)] = &[
        (&[("NewExternalPort", "73616")], 402, 402),
        (&[("NewInternalPort", "-1")], 402, 402),
        (&[("NewLeaseDuration", "-2")], 402, 402),
        (&[("NewEnabled", "2")], 402, 402),
        (&[("NewRemoteHost", "1.2.3")], 402, 402),
        (&[("NewInternalClient", "::1")], 402, 402),
        (&[("NewProtocol", "SCTP"), foreign], 601, 601),
        (&[("NewExternalPort", "0"), foreign], 716, 716),
        (&[("NewInternalPort", "0"), foreign], 732, 732),
        (&[foreign], 718, 606),
        (&[("NewExternalPort", "80")], 718, 606),
        (&[("NewInternalPort", "1023")], 718, 606),
    ];
    let mut gateway = Gateway::new();
    for &(changes, v1, v2) in cases {
        assert_eq!((gateway.add(V1, changes), gateway.add(V2, changes)), (Err(v1), Err(v2)), "{changes:?}");
    }
    assert_eq!(gateway.with_entry(V2, "AddAnyPortMapping", &[("NewExternalPort", "80")]), Err(606));
    assert!(gateway.bench.kernel.ports.is_empty());
}

#[test]
fn leases_follow_the_version_of_the_request() {
    for (urn, asked, left) in [
        (V1, "0", "0"),
        (V1, "4294967295", "4294967295"),
        (V2, "0", "604800"),
        (V2, "604800", "604800"),
        (V2, "604801", "604800"),
        (V2, "1", "1"),
    ] {
        let mut gateway = Gateway::new();
        gateway.add(urn, &[("NewLeaseDuration", asked)]).unwrap();
        gateway.bench.advance(Duration::from_millis(900));
        assert_eq!(gateway.specific(urn, &[]).unwrap().get("NewLeaseDuration"), left, "{urn} {asked}");
    }
}

#[test]
fn a_neighbour_can_neither_see_nor_take_nor_delete_a_mapping() {
    let mut gateway = Gateway::new();
    gateway.add(V2, &[]).unwrap();
    assert_eq!(gateway.walk(), ["8080"]);
    gateway.peer = NEIGHBOUR.into();
    for (urn, code) in [(V1, 714), (V2, 606)] {
        assert_eq!((gateway.specific(urn, &[]), gateway.delete(urn, &[])), (Err(code), Err(code)));
        assert_eq!(gateway.delete(urn, &[("NewExternalPort", "80")]), Err(code));
        assert_eq!(gateway.add(urn, &[]), Err(718));
    }
    assert!(gateway.walk().is_empty());
    assert_eq!(gateway.range("GetListOfPortMappings", "0", "65535", "0"), Err(730));
    assert_eq!(gateway.range("DeletePortMappingRange", "0", "65535", "0"), Err(730));
    assert_eq!(gateway.bench.table.iter().len(), 1);
}

#[test]
fn another_mechanisms_mapping_is_listed_and_left_alone() {
    let mut gateway = Gateway::new();
    gateway.add_by_natpmp(8080, "");
    assert_eq!(gateway.walk(), ["8080"]);
    assert_eq!((gateway.add(V1, &[]), gateway.add(V2, &[])), (Err(718), Err(729)));
    assert_eq!((gateway.delete(V1, &[]), gateway.delete(V2, &[])), (Err(714), Err(606)));
    assert_eq!(gateway.range("DeletePortMappingRange", "8080", "8080", "0"), Err(730));
}

#[test]
fn a_control_point_joins_its_hosts_own_mapping_and_reads_and_deletes_its_own_lease() {
    let (mut gateway, same) = (Gateway::new(), [("NewInternalPort", "8080")]);
    gateway.add_by_natpmp(8080, "theirs");
    let read = |gateway: &mut Gateway| {
        let entry = gateway.specific(V2, &[]).unwrap();
        ["NewPortMappingDescription", "NewLeaseDuration"].map(|name| entry.get(name).to_owned())
    };
    for action in ["AddPortMapping", "AddAnyPortMapping"] {
        gateway.with_entry(V2, action, &same).unwrap();
        assert_eq!(gateway.walk(), ["8080"]);
        assert_eq!(read(&mut gateway), ["test", "3600"]);
        assert_eq!(gateway.add(V2, &[]), Err(729), "another internal port");
        gateway.range("DeletePortMappingRange", "8080", "8080", "0").unwrap();
        assert_eq!(read(&mut gateway), ["theirs", "86400"]);
    }
    gateway.add(V2, &same).unwrap();
    assert_ne!(gateway.with_entry(V2, "AddAnyPortMapping", &[]).unwrap().get("NewReservedPort"), "8080");
    gateway.peer = NEIGHBOUR.into();
    assert_eq!((gateway.add(V2, &same), gateway.delete(V2, &[])), (Err(718), Err(606)));
}

#[test]
fn the_remote_host_is_a_filter_and_part_of_the_name() {
    let (mut gateway, remote) = (Gateway::new(), [("NewRemoteHost", "203.0.113.10")]);
    gateway.add(V2, &remote).unwrap();
    assert_eq!(gateway.bench.table.iter().next().unwrap().filters[0].prefix.to_string(), "203.0.113.10/32");
    assert_eq!((gateway.add(V2, &[]), gateway.delete(V2, &[])), (Err(718), Err(714)));
    assert_eq!(gateway.delete(V2, &remote), Ok(()));
}

#[test]
fn the_array_stays_compact_as_mappings_go() {
    let mut gateway = Gateway::new();
    gateway.add_ports(&["5000", "3000", "4000"]);
    gateway.add(V2, &[("NewLeaseDuration", "5")]).unwrap();
    assert_eq!(gateway.walk(), ["5000", "3000", "4000", "8080"]);
    gateway.delete(V2, &[("NewExternalPort", "3000")]).unwrap();
    assert_eq!(gateway.walk(), ["5000", "4000", "8080"]);
    gateway.bench.advance(Duration::from_secs(5));
    assert_eq!(gateway.walk(), ["5000", "4000"]);
}

#[test]
fn ranges_are_listed_by_port_and_deleted_at_once() {
    let mut gateway = Gateway::new();
    gateway.add_ports(&["5000", "3000", "4000", "2999"]);
    gateway.add(V2, &[("NewExternalPort", "3500"), ("NewProtocol", "UDP")]).unwrap();
    for (limit, ports) in [("0", &["3000", "4000", "5000"][..]), ("2", &["3000", "4000"])] {
        let outputs = gateway.range("GetListOfPortMappings", "3000", "5000", limit).unwrap();
        assert_eq!(texts(outputs.get("NewPortListing"), "p:NewExternalPort"), ports);
    }
    for action in ["GetListOfPortMappings", "DeletePortMappingRange"] {
        assert_eq!(gateway.range(action, "5000", "3000", "0"), Err(733));
        assert_eq!(gateway.range(action, "1", "1023", "0"), Err(606));
    }
    gateway.range("DeletePortMappingRange", "3000", "4000", "0").unwrap();
    assert_eq!(gateway.walk(), ["5000", "2999", "3500"]);
}

#[test]
fn a_port_listing_is_one_list_of_entries_with_eight_fields() {
    let mut gateway = Gateway::new();
    gateway.add(V2, &[]).unwrap();
    let other = [
        ("NewRemoteHost", "198.51.100.7"),
        ("NewExternalPort", "9090"),
        ("NewInternalPort", "9000"),
        ("NewEnabled", "0"),
        ("NewPortMappingDescription", "other"),
        ("NewLeaseDuration", "600"),
    ];
    gateway.add(V2, &other).unwrap();
    gateway.bench.advance(Duration::from_secs(100));

    let outputs = gateway.range("GetListOfPortMappings", "1024", "65535", "0").unwrap();
    let (declaration, document) = outputs.get("NewPortListing").split_once("?>").unwrap();
    let (root, contents) = document.trim_start().split_once('>').unwrap();
    assert!(declaration.starts_with("<?xml "), "{declaration}");
    assert!(root.starts_with(r#"<p:PortMappingList xmlns:p="urn:schemas-upnp-org:gw:WANIPConnection""#));
    // The names and their order are those of the sample in WANIPConnection:2 §5.4.24.2.
    let expected = "\
        <p:PortMappingEntry>\
            <p:NewRemoteHost></p:NewRemoteHost>\
            <p:NewExternalPort>8080</p:NewExternalPort>\
            <p:NewProtocol>TCP</p:NewProtocol>\
            <p:NewInternalPort>8000</p:NewInternalPort>\
            <p:NewInternalClient>192.168.1.10</p:NewInternalClient>\
            <p:NewEnabled>1</p:NewEnabled>\
            <p:NewDescription>test</p:NewDescription>\
            <p:NewLeaseTime>3500</p:NewLeaseTime>\
        </p:PortMappingEntry>\
        <p:PortMappingEntry>\
            <p:NewRemoteHost>198.51.100.7</p:NewRemoteHost>\
            <p:NewExternalPort>9090</p:NewExternalPort>\
            <p:NewProtocol>TCP</p:NewProtocol>\
            <p:NewInternalPort>9000</p:NewInternalPort>\
            <p:NewInternalClient>192.168.1.10</p:NewInternalClient>\
            <p:NewEnabled>0</p:NewEnabled>\
            <p:NewDescription>other</p:NewDescription>\
            <p:NewLeaseTime>500</p:NewLeaseTime>\
        </p:PortMappingEntry>\
        </p:PortMappingList>";
    assert_eq!(contents, expected);
}

#[test]
fn a_description_stays_text_in_the_nested_listing_too() {
    let mut gateway = Gateway::new();
    gateway.add_by_natpmp(8080, "</p:NewDescription>&\u{1}");
    assert_eq!(
        gateway.specific(V2, &[]).unwrap().get("NewPortMappingDescription"),
        "</p:NewDescription>&\u{fffd}"
    );
    let outputs = gateway.range("GetListOfPortMappings", "0", "65535", "0").unwrap();
    assert_eq!(
        texts(outputs.get("NewPortListing"), "p:NewDescription"),
        ["&lt;/p:NewDescription&gt;&amp;\u{fffd}"]
    );
}

#[test]
fn behind_a_carrier_only_the_public_endpoint_shows() {
    let mut gateway = Gateway::new();
    let (now, public) = (gateway.bench.now, SocketAddr::from(([198, 51, 100, 7], 40_000)));
    gateway.bench.table.set_relaying(true, now);
    assert_eq!(gateway.call(V2, "GetExternalIPAddress", &[]).unwrap().get("NewExternalIPAddress"), "");
    assert_eq!(gateway.add(V2, &[("NewEnabled", "0")]), Err(501));

    let Step::Submit(command, pending) = gateway.invoke(V2, "AddAnyPortMapping", &ENTRY) else {
        panic!("refused")
    };
    let bench = &mut gateway.bench;
    let ticket = bench.submit(command);
    bench.settle();
    let id = *bench.disk.keys().next().unwrap();
    bench.table.set_public_address(Some(public.ip()), now);
    bench.table.upstream_granted(id, public, Duration::from_secs(120), now);
    bench.settle();
    assert_eq!(texts(&pending.reply(bench.outcome(ticket).unwrap()).body, "NewReservedPort"), ["40000"]);
    assert_eq!(gateway.walk(), ["40000"]);
    assert_eq!(
        gateway.call(V2, "GetExternalIPAddress", &[]).unwrap().get("NewExternalIPAddress"),
        "198.51.100.7"
    );
}

#[test]
fn upstream_errors_follow_rfc_6970_section_4_3() {
    let code = |urn, action, refusal| {
        let mut gateway = Gateway::new();
        gateway.add(V2, &[]).unwrap();
        let Step::Submit(_, pending) = gateway.invoke(urn, action, &ENTRY) else { panic!("refused") };
        error_code(&pending.reply(Err(refusal)))
    };
    let upstream = |result| Refusal::Upstream { result, lifetime: Duration::ZERO };
    let v1 = [501, 718, 501, 501, 501, 501, 501, 501, 501, 501, 718, 501, 501];
    let v2 = [501, 606, 501, 501, 501, 501, 501, 728, 501, 728, 718, 501, 501];
    for (urn, codes) in [(V1, v1), (V2, v2)] {
        assert_eq!(
            (1..=13).map(|result| code(urn, "AddPortMapping", upstream(result))).collect::<Vec<_>>(),
            codes
        );
        assert_eq!(code(urn, "DeletePortMapping", upstream(11)), 714);
        assert_eq!(code(urn, "AddPortMapping", Refusal::UpstreamSilent), 501);
    }
}
