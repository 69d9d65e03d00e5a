use super::*;

const WINDOWS: &str = "Microsoft-Windows/10.0 UPnP/1.0";
const UPNPC: &str = "Debian/12, UPnP/1.1, MiniUPnPc/2.2.4";

#[test]
fn each_client_gets_a_tree_of_one_version() {
    for (igd, agent, version) in [
        (IgdVersion::Auto, UPNPC, 2),
        (IgdVersion::Auto, "", 2),
        (IgdVersion::Auto, WINDOWS, 1),
        (IgdVersion::Auto, "FDSSDP", 1),
        (IgdVersion::Auto, "Mozilla/4.0 (compatible; UPnP/1.0; Windows NT/5.1)", 1),
        (IgdVersion::V1, UPNPC, 1),
        (IgdVersion::V2, WINDOWS, 2),
    ] {
        let mut gateway = Gateway::offering(igd);
        let root = gateway.get("/igd.xml", agent);
        let devices = ["InternetGatewayDevice", "WANDevice", "WANConnectionDevice"];
        assert_eq!(
            texts(&root, "deviceType"),
            devices.map(|name| format!("urn:schemas-upnp-org:device:{name}:{version}")),
            "{agent}"
        );
        assert_eq!(texts(&root, "serviceType"), [COMMON, [V1, V2][version - 1]], "{agent}");
        assert_eq!(texts(&root, "specVersion"), ["<major>1</major><minor>1</minor>"]);
        let service = gateway.get(texts(&root, "SCPDURL")[1], agent);
        for newer in
            ["AddAnyPortMapping", "DeletePortMappingRange", "GetListOfPortMappings", "A_ARG_TYPE", "604800"]
        {
            assert_eq!(service.contains(newer), version == 2, "{agent}: {newer}");
        }
    }
}

#[test]
fn mdnsresponder_finds_the_control_url_after_the_service_type() {
    let root = Gateway::offering(IgdVersion::V1).get("/igd.xml", "");
    assert_eq!(texts(root.split_once("WANIPConnection:1").unwrap().1, "controlURL"), ["/ip/control"]);
}

#[test]
fn the_config_id_follows_the_descriptions() {
    let [auto, again, v1] =
        [IgdVersion::Auto, IgdVersion::Auto, IgdVersion::V1].map(|igd| device(igd).config_id);
    assert!(auto == again && auto != v1 && auto < 1 << 24);
    assert!(Gateway::new().get("/igd.xml", "").contains(&format!("configId=\"{auto}\"")));
}

/// As igd-next does, builds each call from the description alone.
#[test]
fn every_described_action_works_and_returns_what_is_described() {
    let more = [
        ("NewPortMappingIndex", "0"),
        ("NewStartPort", "0"),
        ("NewEndPort", "65535"),
        ("NewManage", "0"),
        ("NewNumberOfPorts", "0"),
        ("NewConnectionType", "IP_Routed"),
        ("NewAutoDisconnectTime", "0"),
        ("NewIdleDisconnectTime", "0"),
        ("NewWarnDisconnectDelay", "0"),
    ];
    let mut called = 0;
    for agent in [WINDOWS, UPNPC] {
        let mut gateway = Gateway { administrator: true, ..Gateway::new() };
        for service in texts(&gateway.get("/igd.xml", agent), "service") {
            let urn = texts(service, "serviceType")[0];
            let description = gateway.get(texts(service, "SCPDURL")[0], agent);
            let variables = texts(texts(&description, "serviceStateTable")[0], "name");
            assert!(texts(&description, "relatedStateVariable").iter().all(|name| variables.contains(name)));
            for action in texts(&description, "action") {
                let name = texts(action, "name")[0];
                let named = |direction| {
                    let arguments = texts(action, "argument").into_iter();
                    arguments
                        .filter(move |it| texts(it, "direction") == [direction])
                        .map(|it| texts(it, "name")[0])
                };
                let inputs: Vec<_> = named("in")
                    .map(|name| *ENTRY.iter().chain(&more).find(|it| it.0 == name).unwrap())
                    .collect();
                gateway.add(V2, &[]).unwrap();
                let before =
                    if name == "SetConnectionType" { "ForceTermination" } else { "RequestConnection" };
                gateway.call(V2, before, &[]).unwrap();
                // Each of these has no plain meaning when it is absent, whatever the action.
                let is_needed = |name: &str| {
                    ["Protocol", "InternalPort", "Index", "Type", "Time", "Delay"]
                        .iter()
                        .any(|it| name.ends_with(it))
                };
                for left_out in (0..inputs.len()).filter(|&at| is_needed(inputs[at].0)) {
                    let fewer = [&inputs[..left_out], &inputs[left_out + 1..]].concat();
                    assert_eq!(
                        gateway.call(urn, name, &fewer),
                        Err(402),
                        "{name} without {:?}",
                        inputs[left_out]
                    );
                }
                let outputs = gateway.call(urn, name, &inputs).expect(name);
                assert!(named("out").all(|name| outputs.0.argument(name).is_some()), "{outputs:?}");
                called += 1;
            }
        }
    }
    assert_eq!(called, (5 + 18) + (5 + 21));
}

#[test]
fn requests_that_name_another_host_or_nothing_of_ours_are_refused() {
    for (head, status) in [
        ("GET /igd.xml HTTP/1.1\nHost: 192.168.1.1", 200),
        ("GET /igd.xml HTTP/1.0", 200),
        ("GET /igd.xml HTTP/1.1", 400),
        ("GET /igd.xml HTTP/1.1\nHost: 192.168.1.1\nHost: rebound.example", 400),
        ("GET /igd.xml HTTP/1.1\nHost: rebound.example:5000", 403),
        ("GET /igd.xml HTTP/1.1\nHost: 192.168.1.1.rebound.example", 403),
        ("POST /ip/control HTTP/1.1\nHost: 203.0.113.1:5000", 403),
        ("GET /other HTTP/1.0", 404),
        ("POST /igd.xml HTTP/1.0", 405),
        ("OPTIONS /ip/control HTTP/1.0", 405),
        ("POST /ip/control HTTP/1.0\nContent-Type: text/plain", 500),
    ] {
        let Step::Reply(reply) = Gateway::new().begin(head, "") else { panic!("{head}") };
        assert_eq!((reply.status.as_u16(), reply.refusal.is_some()), (status, status != 200), "{head}");
    }
}

#[test]
fn traffic_totals_roll_over() {
    let outputs = Gateway::new().call(COMMON, "GetTotalPacketsSent", &[]).unwrap();
    assert_eq!(outputs.get("NewTotalPacketsSent"), (Counter::PacketsSent as u8).to_string());
}
