//! UPnP's HTTP server, on real connections.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use gateway::lab::{CLIENT, HOME_LAN, Lab, Namespace, REMOTE, Topology, wait_for};

use crate::support::*;

pub const HTTP_PORT: u16 = 5000;
pub const GET: &str = "GET /igd.xml HTTP/1.0\r\n\r\n";
pub const CONNECTION: (&str, &str) = ("/ip/control", "urn:schemas-upnp-org:service:WANIPConnection:1");
const COMMON: (&str, &str) = ("/link/control", "urn:schemas-upnp-org:service:WANCommonInterfaceConfig:1");
const ENTRY: &str = "<NewRemoteHost/><NewExternalPort>8080</NewExternalPort><NewProtocol>TCP</NewProtocol>\
    <NewInternalPort>8000</NewInternalPort><NewInternalClient>192.168.1.10</NewInternalClient>\
    <NewEnabled>1</NewEnabled><NewPortMappingDescription/><NewLeaseDuration>0</NewLeaseDuration>";

#[track_caller]
pub fn header<'a>(message: &'a str, name: &str) -> &'a str {
    let mut headers = message.lines().filter_map(|line| line.split_once(':'));
    let found = headers.find(|(key, _)| key.eq_ignore_ascii_case(name));
    found.unwrap_or_else(|| panic!("no {name} in:\n{message}")).1.trim()
}

/// Sends `text` on a new connection, and returns the response.
pub fn request(host: &Namespace, gateway: Ipv4Addr, text: &str) -> String {
    send(&host.connect((gateway, HTTP_PORT)).unwrap(), text)
}

/// Returns the next response. Every final one must state its length.
pub fn send(mut stream: &TcpStream, text: &str) -> String {
    stream.write_all(text.as_bytes()).unwrap();
    let (mut reader, mut response) = (BufReader::new(stream), String::new());
    while !response.ends_with("\r\n\r\n") {
        assert_ne!(reader.read_line(&mut response).unwrap(), 0, "closed after {response:?}");
    }
    if status(&response) != 100 {
        let length = header(&response, "Content-Length").parse().unwrap();
        reader.take(length).read_to_string(&mut response).unwrap();
    }
    response
}

pub fn status(response: &str) -> u16 {
    response.split(' ').nth(1).unwrap().parse().unwrap()
}

/// A request's head, without its framing header and blank line, and its body.
pub fn soap((path, urn): (&str, &str), action: &str, arguments: &str) -> (String, String) {
    let head =
        format!("POST {path} HTTP/1.1\r\nHost: {HOME_LAN}:{HTTP_PORT}\r\nSOAPAction: \"{urn}#{action}\"\r\n");
    let body = format!(
        "<s:Envelope xmlns:s=\"http://schemas.xmlsoap.org/soap/envelope/\"><s:Body>\
         <u:{action} xmlns:u=\"{urn}\">{arguments}</u:{action}></s:Body></s:Envelope>"
    );
    (head, body)
}

pub fn framed((head, body): (String, String)) -> String {
    format!("{head}Content-Length: {}\r\n\r\n{body}", body.len())
}

fn chunk(data: &str) -> String {
    format!("{:x}\r\n{data}\r\n", data.len())
}

fn ask(lab: &Lab, text: &str) -> String {
    request(lab.host("client"), HOME_LAN, text)
}

#[test]
fn open_nat_is_told_to_continue_before_it_sends_the_body() {
    let lab = start(Topology::home());
    let stream = lab.host("client").connect((HOME_LAN, HTTP_PORT)).unwrap();
    let (head, body) = soap(CONNECTION, "AddPortMapping", ENTRY);
    let head = format!("{head}Content-Length: {}\r\nExpect: 100-continue\r\n\r\n", body.len());
    assert_eq!(status(&send(&stream, &head)), 100);
    assert_eq!(status(&send(&stream, &body)), 200);
    assert_tcp_open(&lab, 8080, 8000);
}

#[test]
fn upnp_dart_sends_chunks_and_gets_a_content_length() {
    let lab = start(Topology::home());
    let (head, body) = soap(CONNECTION, "AddPortMapping", ENTRY);
    let chunks = [&body[..100], &body[100..], ""].map(chunk).concat();
    let response = ask(&lab, &format!("{head}transfer-encoding: chunked\r\n\r\n{chunks}"));
    assert_contains(&response, &["200 OK", "Content-Length: ", "AddPortMappingResponse"]);
    assert_tcp_open(&lab, 8080, 8000);
}

/// The oversized requests are never finished: a server that waited for the rest would time out.
#[test]
fn requests_past_a_limit_are_refused_without_waiting_for_their_end() {
    let lab = start(Topology::home());
    let (head, _) = soap(CONNECTION, "AddPortMapping", ENTRY);
    let filler = "x".repeat(17 << 10);
    for (text, expected) in [
        (format!("{head}Content-Length: 1000000000\r\n\r\n"), 413),
        (format!("{head}Content-Length: 16385\r\nExpect: 100-continue\r\n\r\n"), 413),
        (format!("{head}Transfer-Encoding: chunked\r\n\r\n{}", chunk(&filler)), 413),
        (format!("{head}Filler: {}", &filler[..9 << 10]), 431),
        (format!("{head}{}", "A: b\r\n".repeat(100)), 431),
        (format!("{head}Content-Length: 18446744073709551616\r\n\r\n"), 400),
        (format!("{head}Transfer-Encoding: chunked\r\n\r\nnot a size\r\n"), 400),
        ("\x16\x03\x01 not HTTP\r\n".into(), 400),
    ] {
        assert_eq!(status(&ask(&lab, &text)), expected, "{text:.250}");
    }
    let home = lab.gateway("home");
    for (reason, count) in [("body_too_long", 3), ("head_too_long", 2), ("malformed_http", 3)] {
        wait_for(reason, || Ok(home.count(&format!("/refusals/upnp/{reason}")).ok() == Some(count))).unwrap();
    }

    let (head, body) = soap(CONNECTION, "AddPortMapping", ENTRY);
    let deep = format!("{ENTRY}{}{}", "<a>".repeat(1000), "</a>".repeat(1000));
    for bad in [
        (head.clone(), format!("<!DOCTYPE s:Envelope [<!ENTITY a \"b\">]>{body}")),
        (head.clone(), body[..body.len() / 2].into()),
        soap(CONNECTION, "AddPortMapping", &deep),
    ] {
        assert_contains(&ask(&lab, &framed(bad)), &["HTTP/1.1 500", "<errorCode>402<"]);
    }
    assert_eq!(home.count("/mappings").unwrap(), 0);
    assert_eq!(status(&ask(&lab, &framed((head, format!("{body:16384}"))))), 200);
}

#[test]
fn slow_and_idle_connections_from_one_host_do_not_shut_out_another() {
    let lab = start(Topology::home().lan_host("slow", Ipv4Addr::new(192, 168, 1, 11)));
    let add = framed(soap(CONNECTION, "AddPortMapping", ENTRY));
    // More than the server holds in all: some silent, some within the head, some within the body.
    let stalled: Vec<TcpStream> = lab.host("slow").run(|| {
        let stall = |sent: usize| {
            let mut stream = TcpStream::connect((HOME_LAN, HTTP_PORT)).unwrap();
            stream.write_all(&add.as_bytes()[..sent]).unwrap();
            stream
        };
        [0, 20, add.len() - 20].into_iter().cycle().take(600).map(stall).collect()
    });
    assert_eq!(status(&ask(&lab, &add)), 200);
    assert_tcp_open(&lab, 8080, 8000);
    // Room was made at the slow host's cost, and not by waiting for its connections to time out.
    assert!(lab.gateway("home").count("/refusals/upnp/too_many_connections").unwrap() > 0);
    drop(stalled);
}

#[test]
fn the_wan_totals_count_what_xdp_forwards() {
    const ROUNDS: u64 = 300;
    let lab = start_on("xdp", Topology::home());
    let totals = || {
        ["PacketsSent", "PacketsReceived", "BytesSent", "BytesReceived"].map(|name| {
            let response = ask(&lab, &framed(soap(COMMON, &format!("GetTotal{name}"), "")));
            let (_, value) = response.split_once(&format!("<NewTotal{name}>")).expect(&response);
            value.split('<').next().unwrap().parse::<u64>().unwrap()
        })
    };
    let inside = lab.host("client").udp((CLIENT, 4000)).unwrap();
    let outside = lab.host("remote").udp((REMOTE, 7000)).unwrap();
    let public = round_trip(&inside, (REMOTE, 7000), &outside);
    let before = totals();
    // Twice as much comes in as goes out, so that the directions cannot be mistaken.
    for _ in 0..ROUNDS {
        round_trip(&inside, (REMOTE, 7000), &outside);
        deliver(&outside, public, &inside);
    }
    let after = totals();
    assert!(lab.gateway("home").count("/packets/xdp").unwrap() > ROUNDS * 5 / 2);
    // Ethernet, IPv4, UDP and the payload. The margin is for the link's own packets, such as ARP.
    let frame = 14 + 20 + 8 + 32;
    for (index, expected) in [ROUNDS, 2 * ROUNDS, ROUNDS * frame, 2 * ROUNDS * frame].into_iter().enumerate()
    {
        let counted = after[index] - before[index];
        assert!((expected..expected * 11 / 10).contains(&counted), "from {before:?} to {after:?}");
    }
}
