//! Whatever a UPnP mapping says, the kernel enforces: each kind, tried with real traffic.

use std::net::{Ipv4Addr, UdpSocket};
use std::thread;

use gateway::lab::{CLIENT, ControlPoint, HOME_LAN, Lab, PUBLIC, REMOTE, Topology, wait_for};

use crate::pcp_command::granted;
use crate::support::{
    assert_contains, assert_not_delivered, assert_tcp_closed, assert_tcp_open, deliver, on_both_hooks,
    round_trip, start, start_on, upnpc,
};

on_both_hooks!(
    only_the_remote_host_gets_in,
    a_disabled_mapping_keeps_its_port_and_admits_nothing,
    a_wildcard_takes_the_ports_that_nothing_else_has,
    a_broadcast_mapping_reaches_every_host,
    replies_leave_by_the_port_that_they_came_in_on,
);

const CONSOLE: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);
/// A second address of `remote`.
const STRANGER: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 77);
const SSDP_GROUP: Ipv4Addr = Ipv4Addr::new(239, 255, 255, 250);

const ENTRY: [(&str, &str); 8] = [
    ("NewRemoteHost", ""),
    ("NewExternalPort", "9000"),
    ("NewProtocol", "UDP"),
    ("NewInternalPort", "4000"),
    ("NewInternalClient", "192.168.1.10"),
    ("NewEnabled", "1"),
    ("NewPortMappingDescription", "test"),
    ("NewLeaseDuration", "3600"),
];

/// A home network, with a socket at each end of the mapping that [`ENTRY`] describes.
struct Home {
    control: ControlPoint,
    inside: UdpSocket,
    friend: UdpSocket,
    stranger: UdpSocket,
    lab: Lab,
}

impl Home {
    fn start(mode: &str, config: &str) -> Self {
        let lab = start_on(mode, Topology::home().lan_host("console", CONSOLE).config("home", config));
        let (client, remote) = (lab.host("client"), lab.host("remote"));
        remote.add_address("eth0", &format!("{STRANGER}/24")).unwrap();
        Self {
            control: ControlPoint::discover(client, CLIENT).unwrap(),
            inside: client.udp((Ipv4Addr::UNSPECIFIED, 4000)).unwrap(),
            friend: remote.udp((REMOTE, 7000)).unwrap(),
            stranger: remote.udp((STRANGER, 7000)).unwrap(),
            lab,
        }
    }

    /// Calls an action with the arguments of [`ENTRY`], except for `changes`. An error is its text.
    fn call(&self, action: &str, changes: &[(&str, &str)]) -> Result<(), String> {
        let arguments = ENTRY.map(|usual| *changes.iter().find(|it| it.0 == usual.0).unwrap_or(&usual));
        self.control.call(action, &arguments).map(drop).map_err(|error| error.to_string())
    }

    #[track_caller]
    fn add(&self, changes: &[(&str, &str)]) {
        self.call("AddPortMapping", changes).unwrap();
    }

    /// Enough round trips for XDP, where it runs, to take the flow over.
    #[track_caller]
    fn converse(&self, outside: &UdpSocket, port: u16) {
        for _ in 0..3 {
            round_trip(outside, (PUBLIC, port), &self.inside);
        }
    }

    #[track_caller]
    fn assert_shut(&self, outside: &UdpSocket, port: u16) {
        assert_not_delivered(outside, (PUBLIC, port), &self.inside);
    }

    /// Gives the gateway a file of its own under `/etc`. The mount is private to its namespace.
    fn replace_etc(&self, name: &str, contents: &str) {
        let (home, own) = (self.lab.host("home"), format!("/run/{name}"));
        home.write(&own, contents).unwrap();
        home.output("mount", &["--no-mtab", "--bind", &own, &format!("/etc/{name}")]).unwrap();
    }

    /// The gateway knows these hosts, and asks about all others of the returned socket, which never answers.
    fn with_names(&self, hosts: &str) -> UdpSocket {
        self.replace_etc("hosts", hosts);
        self.replace_etc("nsswitch.conf", "hosts: files dns\n");
        self.replace_etc("resolv.conf", "nameserver 127.0.0.1\noptions timeout:30\n");
        self.lab.host("home").udp((Ipv4Addr::LOCALHOST, 53)).unwrap()
    }
}

fn only_the_remote_host_gets_in(mode: &str) {
    let home = Home::start(mode, "");
    home.add(&[("NewRemoteHost", &REMOTE.to_string())]);
    home.converse(&home.friend, 9000);
    home.assert_shut(&home.stranger, 9000);
}

fn a_disabled_mapping_keeps_its_port_and_admits_nothing(mode: &str) {
    let home = Home::start(mode, "");
    home.add(&[("NewEnabled", "0")]);
    home.assert_shut(&home.friend, 9000);
    let rival = ControlPoint::discover(home.lab.host("console"), CONSOLE).unwrap();
    let arguments = ENTRY.map(|(name, value)| (name, if name == "NewInternalClient" { "" } else { value }));
    assert_contains(&rival.call("AddPortMapping", &arguments).err().unwrap().to_string(), &["718"]);

    home.add(&[]);
    home.converse(&home.friend, 9000);
    home.add(&[("NewEnabled", "0")]);
    home.assert_shut(&home.friend, 9000);
    home.assert_shut(&home.stranger, 9000);
}

fn a_wildcard_takes_the_ports_that_nothing_else_has(mode: &str) {
    let home = Home::start(mode, "policy.rules = ['allow 0-65535 any 0-65535']");
    let tcp = [("NewExternalPort", "0"), ("NewProtocol", "TCP")];
    home.add(&tcp);
    home.add(&[("NewExternalPort", "8080"), ("NewProtocol", "TCP")]);
    assert_tcp_open(&home.lab, 81, 81);
    assert_tcp_open(&home.lab, 8080, 4000);
    home.assert_shut(&home.friend, 4000);

    home.add(&[("NewExternalPort", "0"), ("NewInternalPort", "1"), ("NewRemoteHost", &REMOTE.to_string())]);
    home.converse(&home.friend, 4000);
    home.assert_shut(&home.stranger, 4000);

    home.call("DeletePortMapping", &tcp).unwrap();
    assert_tcp_closed(&home.lab, 82, 82);
}

fn a_broadcast_mapping_reaches_every_host(mode: &str) {
    let rules = "policy.rules = ['allow 9000 255.255.255.255 4000', 'allow 1024-65535 any 1024-65535']";
    let home = Home::start(mode, rules);
    let console = home.lab.host("console").udp((Ipv4Addr::UNSPECIFIED, 4000)).unwrap();
    home.add(&[("NewInternalClient", "255.255.255.255")]);
    for _ in 0..3 {
        let source = deliver(&home.friend, (PUBLIC, 9000), &home.inside);
        assert_eq!(source, home.friend.local_addr().unwrap());
        assert_eq!(console.recv_from(&mut [0; 64]).unwrap(), (32, source));
    }
    home.call("DeletePortMapping", &[]).unwrap();
    home.assert_shut(&home.friend, 9000);
}

fn replies_leave_by_the_port_that_they_came_in_on(mode: &str) {
    let home = Home::start(mode, "");
    for port in ["9000", "9001"] {
        home.add(&[("NewExternalPort", port)]);
        home.add(&[("NewExternalPort", port), ("NewProtocol", "TCP")]);
    }
    for _ in 0..2 {
        home.converse(&home.friend, 9000);
        home.converse(&home.stranger, 9001);
    }
    // The host could not tell a second flow from the same remote socket from the first, which goes on.
    home.assert_shut(&home.friend, 9001);
    assert_eq!(home.lab.gateway("home").count("/drops/session_collision").unwrap(), 1);
    home.converse(&home.friend, 9000);
    assert_tcp_open(&home.lab, 9001, 4000);
    assert_tcp_open(&home.lab, 9000, 4000);

    let range =
        [("NewStartPort", "9000"), ("NewEndPort", "9001"), ("NewProtocol", "TCP"), ("NewManage", "0")];
    home.control.call("DeletePortMappingRange", &range).unwrap();
    assert_tcp_closed(&home.lab, 9000, 4000);
    assert_tcp_closed(&home.lab, 9001, 4000);
    home.call("DeletePortMapping", &[]).unwrap();
    home.converse(&home.stranger, 9001);
}

#[test]
fn host_names_are_resolved_enforced_and_listed() {
    let home = Home::start("tc", "");
    let _dns = home.with_names(&format!("{CLIENT} desk.test\n{CONSOLE} console.test\n{REMOTE} peer.test\n"));
    let names = [("NewInternalClient", "desk.test"), ("NewRemoteHost", "peer.test")];
    home.add(&names);
    home.converse(&home.friend, 9000);
    home.assert_shut(&home.stranger, 9000);
    assert_contains(&upnpc(&home.lab, "-l"), &["9000->desk.test:4000", "'peer.test'"]);
    let refusal = home.call("AddPortMapping", &[("NewInternalClient", "console.test")]).unwrap_err();
    assert_contains(&refusal, &["606"]);
    home.call("DeletePortMapping", &names).unwrap();
}

#[test]
fn a_silent_name_server_holds_up_no_other_request() {
    let home = Home::start("tc", "");
    let dns = home.with_names("");
    let timed_out = || home.lab.gateway("home").log().contains("lookup_timed_out");
    thread::scope(|scope| {
        let waiting = scope.spawn(|| home.call("AddPortMapping", &[("NewRemoteHost", "silent.test")]));
        dns.recv(&mut [0; 512]).unwrap();
        home.control.call("GetExternalIPAddress", &[]).unwrap();
        assert!(!timed_out(), "the second request waited for the first");
        assert_contains(&waiting.join().unwrap().unwrap_err(), &["501"]);
    });
    assert!(timed_out());
    assert!(home.lab.gateway("home").mappings().unwrap().is_empty());
}

#[test]
fn mappings_of_pcp_and_of_the_administrator_are_listed() {
    let forward = "forward = [{ protocol = 'tcp', external_port = 2222, internal = '192.168.1.10:2200' }]";
    let home = Home::start("tc", forward);
    granted(home.lab.host("client"), "map udp 5000");
    granted(home.lab.host("client"), &format!("peer udp 6000 {REMOTE}:7000"));
    granted(home.lab.host("console"), "map udp 5001");
    let listing = upnpc(&home.lab, "-l");
    assert_contains(&listing, &["0 TCP  2222->192.168.1.10:2200", "1 UDP  5000->192.168.1.10:5000"]);
    assert_eq!(listing.matches("->192").count(), 2, "{listing}");
    assert_contains(&upnpc(&home.lab, "-L"), &["2222->192.168.1.10:2200", "5000->192.168.1.10:5000"]);
}

#[test]
fn an_address_that_is_taken_away_says_byebye_and_the_others_stay_known() {
    let lab = start(Topology::home());
    let (home, second) = (lab.host("home"), Ipv4Addr::new(192, 168, 2, 1));
    let listener = lab.host("client").udp((SSDP_GROUP, 1900)).unwrap();
    listener.join_multicast_v4(&SSDP_GROUP, &CLIENT).unwrap();
    let hear = |from: Ipv4Addr, kind: &str| {
        wait_for(&format!("{kind} from {from}"), || {
            let mut datagram = [0; 2048];
            let (length, source) = listener.recv_from(&mut datagram)?;
            let text = String::from_utf8_lossy(&datagram[..length]);
            Ok(source.ip() == from && text.contains(kind))
        })
        .unwrap_or_else(|error| panic!("no {kind} from {from}: {error}"));
    };
    home.add_address("lan", "192.168.2.1/24").unwrap();
    hear(second, "ssdp:alive");
    home.delete_address("lan", "192.168.2.1/24").unwrap();
    hear(second, "ssdp:byebye");
    hear(HOME_LAN, "ssdp:alive");
    home.delete_address("lan", &format!("{HOME_LAN}/24")).unwrap();
    hear(HOME_LAN, "ssdp:byebye");
}

#[test]
fn a_lookup_too_many_is_refused_and_another_host_still_has_its_own() {
    let home = Home::start("tc", "");
    let _dns = home.with_names(&format!("{CONSOLE} console.test\n"));
    // A lookup holds its place until the resolver gives up, long after its request has.
    thread::scope(|scope| {
        for _ in 0..9 {
            scope.spawn(|| home.call("AddPortMapping", &[("NewRemoteHost", "silent.test")]).unwrap_err());
        }
    });
    assert_eq!(home.lab.gateway("home").count("/refusals/upnp/too_many_lookups").unwrap(), 1);
    let other = ControlPoint::discover(home.lab.host("console"), CONSOLE).unwrap();
    let arguments =
        ENTRY.map(|(name, value)| (name, if name == "NewInternalClient" { "console.test" } else { value }));
    other.call("AddPortMapping", &arguments).unwrap();
}
