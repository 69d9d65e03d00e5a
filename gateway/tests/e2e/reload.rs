//! SIGHUP puts a changed file in force.

use gateway::lab::{
    CARRIER_LAN, CLIENT, ControlPoint, Gateway, HOME_LAN, PUBLIC, REMOTE, Topology, exchange, wait_for,
};

use crate::flow::Flow;
use crate::lans::{GUEST, two_lans};
use crate::pcp_command::{Kept, granted, refused};
use crate::support::*;
use crate::upnp_connection::{EVENTS, Subscriber};

on_both_hooks!(flows_mappings_the_epoch_and_subscriptions_outlast_a_reload);

fn flows_mappings_the_epoch_and_subscriptions_outlast_a_reload(mode: &str) {
    let lab = start_on(mode, Topology::home());
    let (home, flow, (inside, outside)) =
        (lab.gateway("home"), Flow::from(&lab, "client"), connect_out(&lab));
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    let mut subscriber = Subscriber::new(&lab, EVENTS);
    wait_for("the epoch to run", || Ok(home.count("/epoch")? >= 2)).unwrap();
    let other = if mode == "tc" { "xdp" } else { "tc" };
    for change in [
        "",
        "pcp.max_lifetime = '10m'",
        "nat.max_sessions = 5000\nwan.ports = '30000-30999'",
        &format!("datapath.mode = '{other}'\n[nat64]"),
    ] {
        let epoch = home.count("/epoch").unwrap();
        flow.assert_outlasts(|| home.reconfigure(change).unwrap());
        assert!(home.count("/epoch").unwrap() >= epoch, "{change}");
        exchange(&inside, &outside, 64 << 10).unwrap();
        assert_tcp_open(&lab, 8080, 8000);
    }
    flow.assert_on(&lab, other);
    assert!((30000..31000).contains(&connect_out(&lab).1.peer_addr().unwrap().port()));
    assert_contains(&run(home.host(), "ip -6 route"), &["64:ff9b::/96"]);
    assert_eq!(granted(lab.host("client"), "map udp 9000 --lifetime 1h")["lifetime"], 600);
    upnpc(&lab, &format!("-a {CLIENT} 8001 8081 TCP"));
    subscriber.wait_for("PortMappingNumberOfEntries=3;");
}

fn public_tcp_ports(gateway: &Gateway) -> Vec<u16> {
    let tcp = gateway.mappings().unwrap().into_iter().filter(|it| it["protocol"] == "tcp");
    let mut ports = Vec::from_iter(
        tcp.map(|it| it["public"].as_str().unwrap().parse::<std::net::SocketAddr>().unwrap().port()),
    );
    ports.sort_unstable();
    ports
}

#[test]
fn a_new_policy_and_new_forwards_apply_at_both_nats() {
    let forward = |external, internal| {
        format!("{{ protocol = 'tcp', external_port = {external}, internal = '{CLIENT}:{internal}' }}")
    };
    let before = format!("forward = [{}, {}]", forward(2222, 22), forward(2223, 23));
    let lab = start(Topology::cascade().config("home", &before));
    let (home, client) = (lab.gateway("home"), lab.host("client"));
    let settle_on = |ports: &[u16]| {
        wait_for("both tables", || Ok(lab.gateways().iter().all(|it| public_tcp_ports(it) == ports)))
            .unwrap();
    };
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    upnpc(&lab, &format!("-a {CLIENT} 9000 9090 TCP"));
    let kept = Kept::start(client, "map tcp 9001");
    kept.until("result", "SUCCESS");
    let listener = client.listen((CLIENT, 9000)).unwrap();
    let outside = lab.host("remote").connect((PUBLIC, 9090)).unwrap();
    let inside = listener.accept().unwrap().0;
    drop(listener);

    let after = format!("forward = [{}, {}]", forward(2222, 24), forward(2224, 25));
    home.reconfigure(&format!("{after}\npolicy.rules = ['allow 8000-8999 any 8000-8999']")).unwrap();
    settle_on(&[2222, 2224, 8080]);
    // Only the gateway's update makes this client ask again before an hour has passed.
    kept.until("result", "NOT_AUTHORIZED");
    std::io::Write::write_all(&mut &outside, b"unwanted").unwrap();
    inside.set_read_timeout(Some(SILENCE)).unwrap();
    assert!(inside.peek(&mut [0]).is_err(), "a forbidden mapping's connection goes on");
    assert_tcp_closed(&lab, 2223, 23);
    for (public, internal) in [(2222, 24), (2224, 25), (8080, 8000)] {
        assert_tcp_open(&lab, public, internal);
    }
    assert_eq!(refused(client, "map tcp 9002"), "NOT_AUTHORIZED");
    home.restart().unwrap();
    settle_on(&[2222, 2224, 8080]);
}

#[test]
fn relaying_starts_and_stops() {
    let lab = Topology::cascade().config("home", "upstream.mode = 'off'").start(PORTGATE).unwrap();
    let home = lab.gateway("home");
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    for (change, state) in [
        ("upstream.mode = 'auto'", "relaying"),
        (&format!("upstream.servers = ['{CARRIER_LAN}']"), "relaying"),
        ("upstream = { mode = 'off', servers = [] }", "off"),
        ("upstream.mode = 'required'", "relaying"),
    ] {
        home.reconfigure(change).unwrap();
        wait_for(change, || {
            let is_public = home.mappings()?[0]["public"] == format!("{PUBLIC}:8080");
            Ok(home.status()?["upstream"]["state"] == state && is_public == (state == "relaying"))
        })
        .unwrap();
        assert_eq!(home.status().unwrap()["upstream"]["source"] == "configuration", change.contains("['"));
    }
    assert_tcp_open(&lab, 8080, 8000);
}

#[test]
fn servers_move_stop_and_start_and_a_terminated_connection_stays_so() {
    let lab = start(Topology::home().config("home", &format!("upnp.administrators = ['{CLIENT}/32']")));
    let (home, client, flow) = (lab.gateway("home"), lab.host("client"), Flow::from(&lab, "client"));
    let discover = || ControlPoint::discover(client, CLIENT).unwrap();
    discover().call("ForceTermination", &[]).unwrap();
    std::thread::scope(|scope| {
        let reloading = scope.spawn(|| home.reconfigure("upnp.port = 80\nnat.udp_timeout = 200").unwrap());
        while !reloading.is_finished() {
            assert!(!flow.gets_out());
        }
    });
    assert_eq!(discover().location.port_u16(), Some(80));
    assert!(client.connect((HOME_LAN, 5000)).is_err());
    home.reconfigure("upnp.igd = '1'").unwrap();
    let status = discover().call("GetStatusInfo", &[]).unwrap();
    assert_eq!(status.text("NewConnectionStatus").unwrap(), "Disconnected");
    assert!(!flow.gets_out());

    home.reconfigure(
        "upnp.enabled = false\npcp = { enabled = false, natpmp = false }\nupstream.mode = 'off'",
    )
    .unwrap();
    assert_eq!(run(home.host(), "ss -Htuln"), "");
    flow.round_trip();
    home.reconfigure("upnp.enabled = true\npcp.enabled = true").unwrap();
    discover().call("GetStatusInfo", &[]).unwrap();
    granted(client, "map udp 9000");
}

#[test]
fn interfaces_join_and_leave_the_file() {
    let lab = start(two_lans().config("home", "lan.interfaces = ['lan']"));
    let (home, flow, guest) = (lab.gateway("home"), Flow::from(&lab, "client"), Flow::from(&lab, "guest"));
    let has_programs = |name| run(home.host(), "bpftool net").contains(&format!("{name}("));
    let join = || {
        flow.assert_outlasts(|| home.reconfigure("lan.interfaces = ['lan', 'lan2']").unwrap());
        assert_eq!(guest.round_trip().ip(), PUBLIC);
        ControlPoint::discover(lab.host("guest"), GUEST).unwrap();
        granted(lab.host("guest"), "announce");
        assert!(has_programs("lan2"));
    };
    assert!(!guest.gets_out());
    for apply in [Gateway::reload, Gateway::restart] {
        join();
        home.configure("lan.interfaces = ['lan']").unwrap();
        apply(home).unwrap();
        assert!(!forwards(home.host(), "lan2") && !has_programs("lan2") && !guest.gets_out());
        wait_for("UPnP to leave", || Ok(!run(home.host(), "ss -Htuln").contains("lan2"))).unwrap();
    }

    // While the WAN is replaced, its neighbour never reaches the LAN.
    lab.host("remote").add_route("192.168.1.0/24", PUBLIC).unwrap();
    let (inside, outside) =
        (lab.host("client").udp((CLIENT, 7000)).unwrap(), lab.host("remote").udp((REMOTE, 0)).unwrap());
    std::thread::scope(|scope| {
        let reloading = scope.spawn(|| home.reconfigure("wan.interface = 'lan2'").unwrap());
        while !reloading.is_finished() {
            outside.send_to(b"unwanted", (CLIENT, 7000)).unwrap();
            std::thread::sleep(std::time::Duration::from_micros(200));
        }
    });
    assert_not_delivered(&outside, (CLIENT, 7000), &inside);
    assert!(!has_programs("wan"));
    assert_eq!(home.status().unwrap()["external_address"], "192.168.2.1");
    home.stop().unwrap();
    home.output(&["detach"]).unwrap();
    assert_untouched(home.host());
}

#[test]
fn a_router_becomes_a_b4_and_a_router_again() {
    let lab = Topology::dslite().build(PORTGATE).unwrap();
    let home = lab.gateway("home");
    let b4 = home.host().read(Gateway::CONFIG).unwrap();
    let plain =
        Vec::from_iter(b4.lines().filter(|line| !line.starts_with("aftr") && !line.starts_with("mode")))
            .join("\n");
    home.host().write(Gateway::CONFIG, &plain).unwrap();
    lab.gateways().iter().try_for_each(Gateway::start).unwrap();
    let flow = Flow::from(&lab, "client");
    for (file, is_b4) in [(&b4, true), (&plain, false), (&b4, true)] {
        home.host().write(Gateway::CONFIG, file).unwrap();
        home.reload().unwrap();
        assert_eq!(home.host().index("portgate0").is_ok(), is_b4);
        assert_eq!(home.host().read("/proc/sys/net/ipv6/conf/all/forwarding").unwrap().trim() == "1", is_b4);
        if is_b4 { assert_eq!(flow.recover().ip(), PUBLIC) } else { assert!(!flow.gets_out()) }
    }
}
