//! Requests that leave arguments out, or bend them, and still have one plain meaning.

use super::*;

fn without<'a>(arguments: &Args<'a>, left_out: &str) -> Vec<(&'a str, &'a str)> {
    arguments.iter().copied().filter(|it| it.0 != left_out).collect()
}

#[test]
fn an_add_needs_only_its_ports_and_its_protocol() {
    let needed = [ENTRY[1], ENTRY[2], ENTRY[3]];
    let blank = ENTRY.map(|it| if needed.contains(&it) { it } else { (it.0, " ") });
    for (urn, lease) in [(V1, "0"), (V2, "604800")] {
        for arguments in [&needed[..], &blank] {
            let mut gateway = Gateway::new();
            gateway.call(urn, "AddPortMapping", arguments).unwrap();
            let entry =
                gateway.call(urn, "GetGenericPortMappingEntry", &[("NewPortMappingIndex", "0")]).unwrap();
            assert_eq!(
                ENTRY.map(|(name, _)| entry.get(name).trim()),
                ["", "8080", "TCP", "8000", "192.168.1.10", "1", "", lease]
            );
            for action in ["GetSpecificPortMappingEntry", "DeletePortMapping"] {
                gateway.call(urn, action, &needed[..2]).unwrap();
            }
            assert!(gateway.bench.kernel.ports.is_empty());
        }
    }
    let mut gateway = Gateway::new();
    for (name, _) in needed {
        assert_eq!(gateway.call(V2, "AddPortMapping", &without(&ENTRY, name)), Err(402), "{name}");
    }
    let any = gateway.call(V2, "AddAnyPortMapping", &needed[1..]).unwrap();
    assert_eq!(any.get("NewReservedPort"), "8000");
}

#[test]
fn a_request_without_a_remote_host_reaches_no_more_than_one_with_an_empty_one() {
    let mut gateway = Gateway::new();
    gateway.add(V2, &[("NewRemoteHost", "203.0.113.10")]).unwrap();
    gateway.add(V2, &[("NewExternalPort", "9090")]).unwrap();
    assert_eq!(gateway.call(V2, "DeletePortMapping", &ENTRY[1..3]), Err(714));
    gateway.peer = NEIGHBOUR.into();
    assert_eq!(gateway.call(V2, "DeletePortMapping", &[("NewExternalPort", "9090"), ENTRY[2]]), Err(606));
    assert_eq!(gateway.bench.table.iter().len(), 2);
}

#[test]
fn a_range_to_list_may_be_open_and_one_to_delete_may_not() {
    let mut gateway = Gateway::new();
    gateway.add(V2, &[]).unwrap();
    let listing = gateway.call(V2, "GetListOfPortMappings", &[ENTRY[2]]).unwrap();
    assert_eq!(texts(listing.get("NewPortListing"), "p:NewExternalPort"), ["8080"]);
    let range = [("NewStartPort", "8000"), ("NewEndPort", "9000"), ENTRY[2]];
    for (name, _) in range {
        assert_eq!(gateway.call(V2, "DeletePortMappingRange", &without(&range, name)), Err(402), "{name}");
    }
    gateway.call(V2, "DeletePortMappingRange", &range).unwrap();
    assert!(gateway.walk().is_empty());
}

#[test]
fn a_star_is_the_wildcard() {
    let mut gateway = Gateway::new();
    let stars = [("NewRemoteHost", "*"), ("NewExternalPort", "*")];
    assert_eq!(gateway.add(V2, &stars), Err(716));
    assert_eq!(gateway.with_entry(V2, "AddAnyPortMapping", &stars).unwrap().get("NewReservedPort"), "8000");
    assert_eq!(gateway.bench.table.iter().next().unwrap().filters, []);
}

#[test]
fn a_long_description_is_cut_between_characters() {
    let mut gateway = Gateway::new();
    gateway.add(V2, &[("NewPortMappingDescription", &"€".repeat(400))]).unwrap();
    assert_eq!(gateway.specific(V2, &[]).unwrap().get("NewPortMappingDescription"), "€".repeat(338));
}

#[test]
fn an_action_without_arguments_needs_no_body() {
    let mut gateway = Gateway::new();
    let head = |action| format!("POST /ip/control HTTP/1.0\nSOAPAction: '{V1}#{action}'");
    for body in ["", "<Envelope><Body/></Envelope>", "<Envelope><Body><u:action/></Body></Envelope>"] {
        let address = gateway.send(&head("GetExternalIPAddress"), body);
        assert_eq!(texts(address.body(), "NewExternalIPAddress"), ["203.0.113.1"], "{body}");
        assert_eq!(texts(gateway.send(&head("AddPortMapping"), body).body(), "errorCode"), ["402"], "{body}");
    }
}
