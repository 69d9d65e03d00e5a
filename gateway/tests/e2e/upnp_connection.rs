//! UPnP's connection actions against real traffic, and its events against real sockets.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};

use gateway::lab::{CLIENT, ControlPoint, HOME_LAN, Lab, PUBLIC, REMOTE, Topology, exchange, wait_for};
use quick_xml::events::Event;

use crate::support::*;

const NEIGHBOUR: Ipv4Addr = Ipv4Addr::new(192, 168, 1, 11);
pub const EVENTS: &str = "/ip/events/2";

on_both_hooks!(a_termination_stops_traffic_until_a_connection_is_requested);

fn administered() -> Topology {
    Topology::home().config("home", &format!("upnp.administrators = ['{CLIENT}/32']"))
}

fn control_point(lab: &Lab) -> ControlPoint {
    ControlPoint::discover(lab.host("client"), CLIENT).unwrap()
}

fn status(igd: &ControlPoint) -> String {
    let status = igd.call("GetStatusInfo", &[]).unwrap();
    ["NewConnectionStatus", "NewLastConnectionError"].map(|name| status.text(name).unwrap()).join(" ")
}

fn set(igd: &ControlPoint, timer: &str, seconds: &str) {
    igd.call(&format!("Set{timer}"), &[(&format!("New{timer}"), seconds)]).unwrap();
}

fn assert_forwarding(lab: &Lab, expected: bool) {
    let (inside, outside) = (lab.host("client").udp((CLIENT, 0)), lab.host("remote").udp((REMOTE, 0)));
    let (inside, outside) = (inside.unwrap(), outside.unwrap());
    if expected {
        round_trip(&inside, outside.local_addr().unwrap(), &outside);
    } else {
        assert_not_delivered(&inside, outside.local_addr().unwrap(), &outside);
    }
}

/// The head of an HTTP message.
struct Head(String);

impl Head {
    fn read(stream: &mut impl BufRead) -> Self {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(stream.read_line(&mut head).unwrap(), 0, "cut short: {head}");
        }
        Self(head)
    }

    fn get(&self, name: &str) -> &str {
        let mut headers = self.0.lines().filter_map(|line| line.split_once(": "));
        headers
            .find(|it| it.0.eq_ignore_ascii_case(name))
            .unwrap_or_else(|| panic!("no {name} in {}", self.0))
            .1
    }

    fn status(&self) -> &str {
        self.0.split(' ').nth(1).unwrap()
    }
}

fn gena(lab: &Lab, method: &str, path: &str, headers: &str) -> Head {
    let mut stream = lab.host("client").connect((HOME_LAN, 5000)).unwrap();
    write!(stream, "{method} {path} HTTP/1.1\r\nHOST: {HOME_LAN}:5000\r\n{headers}\r\n\r\n").unwrap();
    Head::read(&mut BufReader::new(stream))
}

pub struct Subscriber {
    listener: TcpListener,
    sid: String,
    next_key: u32,
}

impl Subscriber {
    pub fn new(lab: &Lab, path: &str) -> Self {
        let listener = lab.host("client").listen((CLIENT, 0)).unwrap();
        // Nothing listens at the first URL, so each event has to go on to the second.
        let callbacks = format!("<http://{CLIENT}:9/><http://{}/in>", listener.local_addr().unwrap());
        let response = gena(lab, "SUBSCRIBE", path, &format!("NT: upnp:event\r\nCALLBACK: {callbacks}"));
        let granted = [response.status(), response.get("timeout"), response.get("content-length")];
        assert_eq!(granted, ["200", "Second-1800", "0"]);
        assert_contains(response.get("server"), &["UPnP/1.1"]);
        Self { listener, sid: response.get("sid").into(), next_key: 0 }
    }

    /// The next event's variables, and its connection, unanswered.
    fn receive(&mut self) -> (String, TcpStream) {
        let (stream, source) = self.listener.accept().expect("no event came");
        assert_eq!(source.ip(), HOME_LAN);
        let mut stream = BufReader::new(stream);
        let head = Head::read(&mut stream);
        assert!(head.0.starts_with("NOTIFY /in HTTP/1.1\r\n"), "{}", head.0);
        assert_eq!(
            ["nt", "nts", "sid", "seq"].map(|name| head.get(name)),
            ["upnp:event", "upnp:propchange", &self.sid, &self.next_key.to_string()]
        );
        self.next_key += 1;
        let mut body = vec![0; head.get("content-length").parse().unwrap()];
        stream.read_exact(&mut body).unwrap();
        (variables(str::from_utf8(&body).unwrap()), stream.into_inner())
    }

    fn next(&mut self) -> String {
        let (variables, mut stream) = self.receive();
        stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n").unwrap();
        variables
    }

    /// Takes events until one holds `words`.
    pub fn wait_for(&mut self, words: &str) {
        while !self.next().contains(words) {}
    }
}

/// Each as `Name=value;`.
fn variables(xml: &str) -> String {
    let (mut reader, mut found) = (quick_xml::Reader::from_str(xml), String::new());
    loop {
        match reader.read_event().unwrap() {
            Event::Start(tag) if tag.name().prefix().is_none() => {
                found += &format!("{}=", tag.name().into_inner())
            }
            Event::Text(text) => found += text.trim(),
            Event::End(tag) if tag.name().prefix().is_none() => found += ";",
            Event::Eof => return found,
            _ => {}
        }
    }
}

fn a_termination_stops_traffic_until_a_connection_is_requested(mode: &str) {
    let lab = start_on(mode, administered());
    let igd = control_point(&lab);
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    let inside = lab.host("client").udp((CLIENT, 0)).unwrap();
    let outside = lab.host("remote").udp((REMOTE, 7000)).unwrap();
    let (near, far) = connect_out(&lab);
    for (action, error) in [("RequestTermination", "USER"), ("ForceTermination", "FORCED")] {
        let public = round_trip(&inside, (REMOTE, 7000), &outside);
        round_trip(&inside, (REMOTE, 7000), &outside);
        igd.call(action, &[]).unwrap();
        assert_eq!(status(&igd), format!("Disconnected ERROR_{error}_DISCONNECT"));
        assert_contains(&lab.gateway("home").output(&["status"]).unwrap(), &["TERMINATED"]);
        assert_not_delivered(&inside, (REMOTE, 7000), &outside);
        assert_not_delivered(&outside, public, &inside);
        assert_tcp_closed(&lab, 8080, 8000);
        igd.call("RequestConnection", &[]).unwrap();
        assert_eq!(status(&igd), "Connected ERROR_NONE");
        assert_eq!(lab.gateway("home").status().unwrap()["terminated"], false);
        exchange(&near, &far, 64 << 10).unwrap();
    }
    assert_tcp_open(&lab, 8080, 8000);
}

#[test]
fn a_host_that_is_no_administrator_cannot_end_the_connection() {
    let by_default = (start(Topology::home()), "client", CLIENT);
    let unnamed = (start(administered().lan_host("neighbour", NEIGHBOUR)), "neighbour", NEIGHBOUR);
    for (lab, host, address) in [by_default, unnamed] {
        let igd = ControlPoint::discover(lab.host(host), address).unwrap();
        assert_contains(&igd.call("ForceTermination", &[]).err().unwrap().to_string(), &["error 606"]);
        assert_forwarding(&lab, true);
    }
}

#[test]
fn a_termination_outlasts_the_daemon_and_a_new_daemon_connects() {
    let lab = start(administered());
    control_point(&lab).call("ForceTermination", &[]).unwrap();
    lab.gateway("home").kill().unwrap();
    assert_forwarding(&lab, false);
    lab.gateway("home").start().unwrap();
    assert_eq!(status(&control_point(&lab)), "Connected ERROR_NONE");
    assert_forwarding(&lab, true);
}

#[test]
fn the_timers_warn_and_then_stop_traffic() {
    let lab = start(administered());
    let (igd, mut subscriber) = (control_point(&lab), Subscriber::new(&lab, EVENTS));
    subscriber.next();
    set(&igd, "WarnDisconnectDelay", "3600");
    set(&igd, "AutoDisconnectTime", "1");
    assert_eq!(subscriber.next(), "ConnectionStatus=PendingDisconnect;");
    assert_forwarding(&lab, true);
    set(&igd, "AutoDisconnectTime", "0");
    igd.call("RequestConnection", &[]).unwrap();
    assert_eq!(subscriber.next(), "ConnectionStatus=Connected;");
    set(&igd, "WarnDisconnectDelay", "1");
    set(&igd, "IdleDisconnectTime", "1");
    subscriber.wait_for("ConnectionStatus=Disconnected;");
    assert_eq!(status(&igd), "Disconnected ERROR_IDLE_DISCONNECT");
    assert_forwarding(&lab, false);
}

#[test]
fn the_status_and_its_events_follow_the_wan_address_and_carrier() {
    let lab = start(Topology::home());
    let (home, igd) = (lab.host("home"), control_point(&lab));
    let (mut ip, mut link) = (Subscriber::new(&lab, EVENTS), Subscriber::new(&lab, "/link/events/1"));
    ip.next();
    assert_eq!(link.next(), "PhysicalLinkStatus=Up;");
    // A veth claims 10 Gbit/s.
    assert_contains(&upnpc(&lab, "-s"), &["MaxBitRateDown : 4294967295 bps"]);
    home.delete_address("wan", &format!("{PUBLIC}/24")).unwrap();
    ip.wait_for("ConnectionStatus=Disconnected;ExternalIPAddress=;");
    assert_eq!(status(&igd), "Disconnected ERROR_IP_CONFIGURATION");
    home.add_address("wan", "203.0.113.2/24").unwrap();
    ip.wait_for("ConnectionStatus=Connected;ExternalIPAddress=203.0.113.2;");
    lab.host("remote").set_down("eth0").unwrap();
    ip.wait_for("ConnectionStatus=Disconnected;");
    assert_eq!(link.next(), "PhysicalLinkStatus=Down;");
    assert_eq!(status(&igd), "Disconnected ERROR_NO_CARRIER");
    lab.host("remote").set_up("eth0").unwrap();
    ip.wait_for("ConnectionStatus=Connected;");
    assert_eq!(link.next(), "PhysicalLinkStatus=Up;");
}

/// The SystemUpdateID of an initial event.
fn first_update_id(subscriber: &mut Subscriber) -> u32 {
    let usual = format!(
        "PossibleConnectionTypes=IP_Routed;ConnectionStatus=Connected;ExternalIPAddress={PUBLIC};\
         PortMappingNumberOfEntries=0;SystemUpdateID="
    );
    let event = subscriber.next();
    event.strip_prefix(&usual).unwrap_or_else(|| panic!("{event}")).trim_end_matches(';').parse().unwrap()
}

#[test]
fn each_change_of_a_mapping_is_evented_and_counted_once() {
    let lab = start(Topology::cascade());
    let mut subscriber = Subscriber::new(&lab, EVENTS);
    let first = first_update_id(&mut subscriber);
    let add = format!("-a {CLIENT} 8000 8080 TCP");
    for ((command, entries), id) in
        [(&*add, 1), (&format!("-e renamed {add}"), 1), ("-d 8080 TCP", 0)].into_iter().zip(first + 1..)
    {
        upnpc(&lab, command);
        assert_eq!(subscriber.next(), format!("PortMappingNumberOfEntries={entries};SystemUpdateID={id};"));
    }
    upnpc(&lab, &format!("{add} 1"));
    subscriber.wait_for(&format!("PortMappingNumberOfEntries=0;SystemUpdateID={};", first + 5));
}

#[test]
fn a_stuck_or_dead_subscriber_delays_no_one_and_catches_up_in_one_event() {
    let lab = start(Topology::home());
    let [mut stuck, mut cancelled, dead, mut healthy] = [(); 4].map(|()| Subscriber::new(&lab, EVENTS));
    drop(dead);
    let (held, mut abandoned) = (stuck.receive().1, cancelled.receive().1);
    let first = first_update_id(&mut healthy);
    for n in 1..=3 {
        upnpc(&lab, &format!("-a {CLIENT} 800{n} 800{n} TCP"));
        assert_eq!(healthy.next(), format!("PortMappingNumberOfEntries={n};SystemUpdateID={};", first + n));
    }
    held.set_nonblocking(true).unwrap();
    assert!(
        held.peek(&mut [0]).is_err(),
        "the others were served only after the gateway gave up on this one"
    );
    drop(held);
    assert_contains(&stuck.next(), &["ConnectionStatus=Connected;", "PortMappingNumberOfEntries=3;"]);
    assert_eq!(gena(&lab, "UNSUBSCRIBE", EVENTS, &format!("SID: {}", cancelled.sid)).status(), "200");
    assert_eq!(abandoned.read(&mut [0]).unwrap(), 0);
    let lost = || Ok(lab.gateway("home").count("/refusals/upnp/event_undelivered")? >= 2);
    wait_for("the lost events to be counted", lost).unwrap();
}

#[test]
fn a_callback_to_another_host_is_refused() {
    let lab = start(Topology::home().lan_host("neighbour", NEIGHBOUR));
    for other in [NEIGHBOUR, REMOTE] {
        let headers = format!("NT: upnp:event\r\nCALLBACK: <http://{other}:4000/>");
        assert_eq!(gena(&lab, "SUBSCRIBE", EVENTS, &headers).status(), "412");
    }
    assert_eq!(lab.gateway("home").count("/refusals/upnp/foreign_callback").unwrap(), 2);
}
