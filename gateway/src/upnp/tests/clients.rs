//! The habits of real control points.

use super::*;

#[test]
fn prefixes_attributes_order_and_header_spelling_do_not_matter() {
    let typed = |(name, value): &(&str, &str)| {
        format!(
            "\r\n  <{name} xmlns:dt=\"urn:schemas-microsoft-com:datatypes\" dt:dt=\"string\">{value}</{name}>"
        )
    };
    let arguments: String = ENTRY.iter().rev().map(typed).collect();
    for (header, s, u) in [
        (format!("SOAPAction: \"{V1}#AddPortMapping\""), "SOAP-ENV:", "m:"),
        (format!("SOAPACTION: {V1}#AddPortMapping"), "soap:", "u:"),
        (format!("Soapaction:\"{V1}#AddPortMapping\"\nContent-Type: text/xml; charset=\"utf-8\""), "", ""),
    ] {
        let mut gateway = Gateway::new();
        let body = format!(
            "<{s}Envelope><{s}Header><a><b/></a></{s}Header>\
             <{s}Body><{u}AddPortMapping>{arguments}</{u}AddPortMapping></{s}Body></{s}Envelope>"
        );
        let response = gateway.send(&format!("POST /ip/control HTTP/1.1\nHOST: {LOCAL}\n{header}"), &body);
        assert_eq!(response.status(), 200, "{header}");
        assert_eq!(gateway.bench.table.iter().next().unwrap().internal.to_string(), "192.168.1.10:8000");
    }
}

#[test]
fn libtorrent_finds_the_external_address_with_no_prefix() {
    let Step::Reply(reply) = Gateway::new().invoke(V1, "GetExternalIPAddress", &[]) else {
        panic!("no reply")
    };
    assert_eq!(texts(&reply.body, "NewExternalIPAddress"), ["203.0.113.1"]);
}

#[test]
fn go_ethereum_hears_that_nat_is_on() {
    assert_eq!(Gateway::new().call(V2, "GetNATRSIPStatus", &[]).unwrap().get("NewNATEnabled"), "1");
}

#[test]
fn igd_next_calls_version_2_actions_as_version_1() {
    let mut gateway = Gateway::new();
    assert_eq!(gateway.with_entry(V1, "AddAnyPortMapping", &[]).unwrap().get("NewReservedPort"), "8080");
    assert_eq!(gateway.with_entry(V1, "AddAnyPortMapping", &[("NewInternalPort", "80")]), Err(606));
}

#[test]
fn older_tailscale_writes_udp_in_lower_case_and_asks_for_port_0() {
    let mut gateway = Gateway::new();
    let outputs = gateway
        .with_entry(V2, "AddAnyPortMapping", &[("NewProtocol", "udp"), ("NewExternalPort", "0")])
        .unwrap();
    let port = gateway.bench.table.iter().next().unwrap().public().port();
    assert!(port >= 1024);
    assert_eq!(outputs.get("NewReservedPort"), port.to_string());
}

#[test]
fn js_libp2p_renews_by_repeating_its_first_request_and_deletes_with_no_protocol() {
    let mut gateway = Gateway::new();
    gateway.add(V2, &[]).unwrap();
    gateway.peer = NEIGHBOUR.into();
    let first = gateway.with_entry(V2, "AddAnyPortMapping", &[]).unwrap();
    assert_ne!(first.get("NewReservedPort"), "8080");
    assert_eq!(gateway.with_entry(V2, "AddAnyPortMapping", &[]), Ok(first));
    assert_eq!(gateway.with_entry(V2, "DeletePortMapping", &[("NewProtocol", "")]), Err(601));
    assert_eq!(gateway.bench.table.iter().len(), 2);
}

#[test]
fn actions_that_are_not_on_offer_are_invalid() {
    let mut gateway = Gateway::offering(IgdVersion::V1);
    assert_eq!(gateway.with_entry(V1, "AddAnyPortMapping", &[]), Err(401));
    assert_eq!(gateway.add(V2, &[]), Err(401));
    assert_eq!(gateway.call(V1, "GetTotalBytesSent", &[]), Err(401));
    let head = format!("POST /ip/control HTTP/1.0\nSOAPAction: {V1}#GetStatusInfo");
    for (body, code) in [("<Envelope><Body><AddPortMapping/></Body></Envelope>", "401"), ("<", "402")] {
        assert_eq!(texts(gateway.send(&head, body).body(), "errorCode"), [code]);
    }
}

#[test]
fn libtorrent_reads_718_for_a_taken_port_and_retries_on_another() {
    for urn in [V1, V2] {
        let mut gateway = Gateway::new();
        gateway.add(urn, &[]).unwrap();
        gateway.peer = NEIGHBOUR.into();
        assert_eq!(gateway.add(urn, &[]), Err(718));
        assert_eq!(gateway.add(urn, &[("NewExternalPort", "40123")]), Ok(()));
    }
}

#[test]
fn rainbow_six_siege_leaves_the_internal_client_empty() {
    let mut gateway = Gateway::new();
    gateway.peer = NEIGHBOUR.into();
    gateway.add(V1, &[("NewInternalClient", ""), ("NewProtocol", "UDP")]).unwrap();
    assert_eq!(gateway.bench.table.iter().next().unwrap().internal.to_string(), "192.168.1.11:8000");
}

#[test]
fn weupnp_asks_for_lease_0_and_never_renews() {
    for (urn, lease) in [(V1, "0"), (V2, "604800")] {
        let mut gateway = Gateway::new();
        gateway.add(urn, &[("NewLeaseDuration", "0")]).unwrap();
        let entry = gateway.call(urn, "GetSpecificPortMappingEntry", &ENTRY[..3]).unwrap();
        assert_eq!(entry.get("NewLeaseDuration"), lease);
        gateway.bench.advance(std::time::Duration::from_secs(604_801));
        assert_eq!(gateway.call(urn, "GetSpecificPortMappingEntry", &ENTRY[..3]).is_ok(), urn == V1);
    }
}

#[test]
fn upnpc_reads_a_new_mapping_back_and_lists_until_713() {
    let mut gateway = Gateway::new();
    gateway.add(V2, &[]).unwrap();
    let entry = gateway.call(V2, "GetSpecificPortMappingEntry", &ENTRY[..3]).unwrap();
    assert_eq!([entry.get("NewInternalClient"), entry.get("NewInternalPort")], ["192.168.1.10", "8000"]);
    let mut at = |index| gateway.call(V2, "GetGenericPortMappingEntry", &[("NewPortMappingIndex", index)]);
    assert_eq!(at("0").unwrap().get("NewExternalPort"), "8080");
    assert_eq!(at("1"), Err(713));
}
