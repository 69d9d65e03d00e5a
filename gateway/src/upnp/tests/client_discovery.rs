//! How real control points get from a search to the control URL.

use super::discovery::{answer, headers, search};
use super::*;

const IGD1: &str = "urn:schemas-upnp-org:device:InternetGatewayDevice:1";
const IGD2: &str = "urn:schemas-upnp-org:device:InternetGatewayDevice:2";

/// Searches a gateway with the default configuration, and fetches the LOCATION of its one response.
fn discover(target: &str, delivery: Delivery, agent: &str) -> (Gateway, String) {
    let responses = answer(IgdVersion::Auto, &search(target), delivery).unwrap();
    assert_eq!(headers(&responses, "ST"), [target]);
    assert!(headers(&responses, "USN")[0].starts_with("uuid:"));
    let path = headers(&responses, "LOCATION")[0].strip_prefix(&format!("http://{LOCAL}")).unwrap();
    let mut gateway = Gateway::new();
    let root = gateway.get(path, agent);
    (gateway, root)
}

/// The first element of this name after the service type.
fn after<'a>(root: &'a str, urn: &str, name: &str) -> &'a str {
    texts(root.split_once(urn).expect(urn).1, name)[0]
}

#[test]
fn windows_and_xbox_see_nothing_of_version_2() {
    for agent in ["Microsoft-Windows/10.0 UPnP/1.0", "MICROSOFT-WINDOWS/6.1", "FDSSDP"] {
        let (mut gateway, root) = discover(IGD1, Delivery::Multicast, agent);
        let documents = gateway.get(after(&root, V1, "SCPDURL"), agent) + &root;
        for newer in [":2<", "DeviceProtection", "IPv6Firewall", "AddAny", "MappingRange", "GetListOf"] {
            assert!(!documents.contains(newer), "{agent}: {newer}");
        }
    }
}

#[test]
fn bits_reads_architecture_1_1_everywhere() {
    let agent = "Microsoft BITS/7.8";
    let (mut gateway, root) = discover(IGD1, Delivery::Multicast, agent);
    for path in texts(&root, "SCPDURL").into_iter().chain(["/igd.xml"]) {
        let response = gateway.send(&format!("GET {path} HTTP/1.1\nHost: {LOCAL}\nUser-Agent: {agent}"), "");
        assert!(response.headers()["server"].to_str().unwrap().contains(" UPnP/1.1 "));
        assert_eq!(texts(response.body(), "specVersion"), ["<major>1</major><minor>1</minor>"]);
    }
}

#[test]
fn mdnsresponder_gets_version_1_from_a_gateway_that_offers_both() {
    for delivery in [Delivery::Unicast, Delivery::Multicast] {
        let (_, root) = discover(V1, delivery, "Mozilla/4.0 (compatible; UPnP/1.0; Windows NT/5.1)");
        assert_eq!(after(&root, "WANIPConnection:1", "controlURL"), "/ip/control");
    }
}

#[test]
fn js_libp2p_finds_version_2_by_default() {
    let (mut gateway, root) = discover(IGD2, Delivery::Multicast, "node");
    assert_eq!(after(&root, V2, "controlURL"), "/ip/control");
    assert_eq!(
        gateway.call(V2, "GetExternalIPAddress", &[]).unwrap().get("NewExternalIPAddress"),
        "203.0.113.1"
    );
}

#[test]
fn syncthing_walks_a_tree_of_the_roots_version_after_either_search() {
    for target in [IGD2, IGD1] {
        let (_, root) = discover(target, Delivery::Multicast, "Go-http-client/1.1");
        let steps = [IGD2, "<deviceList>", ":WANDevice:2", "<deviceList>", ":WANConnectionDevice:2", V2];
        steps.iter().fold(&*root, |rest, step| rest.split_once(step).expect(step).1);
    }
}

#[test]
fn miniupnpc_searches_for_version_1_and_then_calls_the_type_that_it_read() {
    for target in [IGD1, V1, "upnp:rootdevice"] {
        let (mut gateway, root) =
            discover(target, Delivery::Multicast, "Debian/12, UPnP/1.1, MiniUPnPc/2.2.4");
        assert!(root.contains(":WANCommonInterfaceConfig:1<"));
        let mut urls =
            ["SCPDURL", "controlURL", "eventSubURL"].into_iter().flat_map(|name| texts(&root, name));
        assert!(urls.all(|url| url.len() < 128));
        assert_eq!(after(&root, V2, "controlURL"), "/ip/control");
        // `call` uses that one URL, and checks the namespace of the reply.
        for urn in [V2, V1] {
            assert_eq!(
                gateway.call(urn, "GetStatusInfo", &[]).unwrap().get("NewConnectionStatus"),
                "Connected"
            );
        }
    }
}
