//! Sloppy requests, sent byte for byte to portgate and to miniupnpd.

use std::io::{Read, Write};
use std::net::SocketAddr;

use gateway::lab::{CLIENT, HOME_LAN, Lab, Miniupnpd, PUBLIC, REMOTE, Topology};

use crate::support::*;

const WITHOUT_REMOTE_HOST: &str = include_str!("requests/add-without-remote-host.xml");
const BARE_AMPERSAND: &str = include_str!("requests/add-bare-ampersand.xml");
const PORT: u16 = 4046;
const KEY: &str = "<NewExternalPort>4046</NewExternalPort><NewProtocol>UDP</NewProtocol>";

/// A gateway's control URL, and the service that requests name.
struct Control<'a>(&'a Lab, &'a str, &'a str);

impl Control<'_> {
    fn post(&self, action: &str, body: &[u8]) -> String {
        let (Self(lab, path, service), server) = (self, SocketAddr::from((HOME_LAN, 5000)));
        let head = format!(
            "POST {path} HTTP/1.1\r\nHost: {server}\r\nConnection: close\r\nContent-Length: {}\r\n\
             SOAPAction: \"urn:schemas-upnp-org:service:{service}#{action}\"\r\n\r\n",
            body.len()
        );
        let (mut stream, mut answer) = (lab.host("client").connect(server).unwrap(), Vec::new());
        stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
        stream.read_to_end(&mut answer).unwrap();
        String::from_utf8_lossy(&answer).into_owned()
    }

    fn call(&self, action: &str, arguments: &str) -> String {
        let body = format!("<s:Envelope><s:Body><u:{action}>{arguments}</u:{action}></s:Body></s:Envelope>");
        self.post(action, body.as_bytes())
    }

    /// Each request opens [`PORT`], which is then read back and deleted with no RemoteHost. Returns what was read.
    fn grant_each(&self) -> Vec<String> {
        let inside = self.0.host("client").udp((CLIENT, PORT)).unwrap();
        let grant = |(case, body, _): (&str, Vec<u8>, &str)| {
            let added = self.post("AddPortMapping", &body);
            assert!(added.starts_with("HTTP/1.1 200"), "{case}: {added}");
            deliver(&self.0.host("remote").udp((REMOTE, 0)).unwrap(), (PUBLIC, PORT), &inside);
            let entry = self.call("GetSpecificPortMappingEntry", KEY);
            assert_contains(&entry, &["HTTP/1.1 200", &format!(">{CLIENT}<")]);
            assert_contains(&self.call("DeletePortMapping", KEY), &["HTTP/1.1 200"]);
            entry
        };
        sloppy_adds().into_iter().map(grant).collect()
    }
}

/// Each with the description that portgate then writes.
fn sloppy_adds() -> Vec<(&'static str, Vec<u8>, &'static str)> {
    let plain = WITHOUT_REMOTE_HOST;
    let changed = |from: &str, to: &str| {
        assert!(plain.contains(from), "{from}");
        plain.replace(from, to).into_bytes()
    };
    let before_port = |extra: &str| changed("<NewExternalPort>", &format!("{extra}<NewExternalPort>"));
    let to =
        format!("<NewInternalClient>{CLIENT}</NewInternalClient><NewInternalPort>{PORT}</NewInternalPort>");
    let bare = format!("<AddPortMapping>{KEY}{to}</AddPortMapping>");
    vec![
        ("no RemoteHost", plain.into(), "chat"),
        ("a bare ampersand", BARE_AMPERSAND.replace("4047", "4046").into(), "Cat &amp; Mouse"),
        ("an unknown entity", changed("chat", "a&nbsp;b"), "a&amp;nbsp;b"),
        ("a bare bracket", changed("chat", "I <3 chat"), "I &lt;3 chat"),
        ("a name in brackets", changed("chat", "chat <beta>"), "chat &lt;beta&gt;"),
        ("Latin-1", plain.replace("chat", "café").chars().map(|c| c as u8).collect(), "café"),
        ("a control character", changed("chat", "a\u{1b}b"), "a\u{fffd}b"),
        ("a long description", changed("chat", &"x".repeat(2000)), "xxxx"),
        ("a terminator in a value", changed("chat", "chat\0"), "chat<"),
        ("a terminator at the end", format!("{plain}\0").into(), "chat"),
        ("a blank line first", format!("\r\n{plain}").into(), "chat"),
        ("spaces round the numbers", changed(">4046<", "> 4046\n<"), "chat"),
        ("an empty lease", changed(">600<", "><"), "chat"),
        ("a lease of a year", changed(">600<", ">31536000<"), "chat"),
        ("a lease of -1", changed(">600<", ">-1<"), "chat"),
        ("a lease too great for its type", changed(">600<", ">99999999999<"), "chat"),
        ("an empty NewEnabled", changed("<NewEnabled>1", "<NewEnabled>"), "chat"),
        ("a star for any host", before_port("<NewRemoteHost>*</NewRemoteHost>"), "chat"),
        ("a repeated argument", before_port("<NewInternalPort>9999</NewInternalPort>"), "chat"),
        ("a misspelt end tag", changed("</NewEnabled>", "</NewEnable>"), "chat"),
        ("an attribute without quotes", changed("<NewEnabled>", "<NewEnabled type=boolean>"), "chat"),
        ("a short Content-Length", plain[..plain.len() - 5].into(), "chat"),
        ("no envelope, and only the endpoints", bare.into(), "<"),
    ]
}

#[test]
fn sloppy_requests_open_their_ports_and_read_back_escaped() {
    let lab = start(Topology::home());
    for service in ["WANIPConnection:1", "WANIPConnection:2", "WANPPPConnection:1"] {
        let control = Control(&lab, "/ip/control", service);
        for (entry, (_, _, description)) in control.grant_each().iter().zip(sloppy_adds()) {
            assert_contains(entry, &[&format!("<NewPortMappingDescription>{description}")]);
        }
        assert_contains(&control.post("GetExternalIPAddress", b""), &[&PUBLIC.to_string()]);
    }
    // miniupnpc escapes nothing.
    upnpc(&lab, &format!("-e R&D<1> -a {CLIENT} 8000 8080 TCP"));
    assert_eq!(lab.gateway("home").mappings().unwrap()[0]["description"], "R&D<1>");
    assert_tcp_open(&lab, 8080, 8000);
}

#[test]
fn miniupnpd_grants_the_same_sloppy_requests() {
    let lab = Topology::home().router("home").build(PORTGATE).unwrap();
    let _server = Miniupnpd::start(lab.host("home"), "wan", "lan", "http_port=5000").unwrap();
    let control = Control(&lab, "/ctl/IPConn", "WANIPConnection:2");
    control.grant_each();
    assert_contains(&control.post("GetExternalIPAddress", b""), &[&Miniupnpd::REPORTED.to_string()]);
}
