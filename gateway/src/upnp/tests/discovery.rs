use std::time::{Duration, Instant, SystemTime};

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::*;
use crate::host::Link;

const IGD: &str = "urn:schemas-upnp-org:device:InternetGatewayDevice";
const UDN: &str = "uuid:11111111-2222-4333-8444-555555555550";

fn discovery(igd: IgdVersion) -> Discovery {
    Discovery::new(device(igd), "192.168.1.1/24".parse().unwrap(), 5000)
}

pub(super) fn search(target: &str) -> String {
    format!(
        "M-SEARCH * HTTP/1.1\r\nHOST: 239.255.255.250:1900\r\nST: {target}\r\nMAN: \"ssdp:discover\"\r\nMX: 2\r\n\r\n"
    )
}

pub(super) fn answer(
    igd: IgdVersion,
    datagram: &str,
    delivery: Delivery,
) -> Result<Vec<String>, &'static str> {
    discovery(igd).answer(
        datagram.as_bytes(),
        (CLIENT, 40_000).into(),
        delivery,
        SystemTime::UNIX_EPOCH,
        || false,
    )
}

pub(super) fn headers<'a>(messages: &'a [String], name: &str) -> Vec<&'a str> {
    let value =
        |message: &'a String| message.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
    messages.iter().map(|message| value(message).unwrap()).collect()
}

#[test]
fn a_response_has_every_header_of_the_standard() {
    let responses = answer(IgdVersion::Auto, &search("upnp:rootdevice"), Delivery::Multicast).unwrap();
    let expected = format!(
        "HTTP/1.1 200 OK\r\nCACHE-CONTROL: max-age=1800\r\nLOCATION: http://192.168.1.1:5000/igd.xml\r\n\
         SERVER: Linux/6.1 UPnP/1.1 portgate/{}\r\nDATE: Thu, 01 Jan 1970 00:00:00 GMT\r\nEXT:\r\n\
         ST: upnp:rootdevice\r\nUSN: {UDN}::upnp:rootdevice\r\nBOOTID.UPNP.ORG: 7\r\nCONFIGID.UPNP.ORG: {}\r\n\r\n",
        env!("CARGO_PKG_VERSION"),
        device(IgdVersion::Auto).config_id,
    );
    assert_eq!(responses, [expected]);
}

#[test]
fn each_clients_search_is_answered_with_its_own_target() {
    let (igd1, igd2) = (format!("{IGD}:1"), format!("{IGD}:2"));
    let root = "upnp:rootdevice";
    for (client, datagram, target) in [
        ("miniupnpc", search(&igd1), &*igd1),
        ("js-libp2p", search(&igd2), &igd2),
        ("mDNSResponder", search(V1), V1),
        ("by UDN", search(UDN), UDN),
        ("libtorrent", search(root).replace(": ", ":"), root),
        ("lower case", search(root).replace("ST:", "st:").replace("MAN:", "Man:"), root),
        ("unquoted MAN", search(root).replace('"', ""), root),
        ("no blank line", search(root).replace("\r\n\r\n", "\r\n"), root),
        ("no last line end", search(root).trim_end().into(), root),
    ] {
        for delivery in [Delivery::Multicast, Delivery::Unicast] {
            let responses = answer(IgdVersion::Auto, &datagram, delivery).expect(client);
            assert_eq!(headers(&responses, "ST"), [target], "{client}");
            assert!(headers(&responses, "USN")[0].ends_with(target), "{client}");
        }
    }
}

#[test]
fn tailscales_unicast_search_for_all_finds_each_advertisement_once() {
    let responses = answer(IgdVersion::Auto, &search("ssdp:all"), Delivery::Unicast).unwrap();
    let mut names = headers(&responses, "USN");
    names.sort_unstable();
    names.dedup();
    assert_eq!((responses.len(), names.len()), (3 + 2 * 2 + 2, 9));
    assert!(names.contains(&&*format!("{UDN}::{IGD}:2")));
    assert!(names.contains(&&*format!("uuid:11111111-2222-4333-8444-555555555552::{V2}")));
}

#[test]
fn other_datagrams_are_ignored_with_a_reason() {
    let all = search("ssdp:all");
    for (datagram, reason) in [
        (search(&format!("{IGD}:3")), "other_target"),
        (search("urn:schemas-upnp-org:service:WANPPPConnection:1"), "other_target"),
        (all.replace("M-SEARCH", "NOTIFY"), "not_a_search"),
        (all.replace("discover", "other"), "malformed"),
        (all.replace("\nST:", "\nXX:"), "malformed"),
        (all.replace("MX: 2", "MX: soon"), "no_mx"),
        (search(&"x".repeat(3000)), "too_long"),
        (String::new(), "malformed"),
    ] {
        assert_eq!(answer(IgdVersion::Auto, &datagram, Delivery::Multicast), Err(reason), "{datagram}");
    }
    assert!(answer(IgdVersion::Auto, &all.replace("MX: 2\r\n", ""), Delivery::Unicast).is_ok());
    let forged = "203.0.113.10:53".parse().unwrap();
    let answered = discovery(IgdVersion::Auto).answer(
        all.as_bytes(),
        forged,
        Delivery::Unicast,
        SystemTime::UNIX_EPOCH,
        || false,
    );
    assert_eq!(answered, Err("off_link"));
}

#[test]
fn version_1_mode_never_mentions_version_2() {
    assert_eq!(answer(IgdVersion::V1, &search(V2), Delivery::Multicast), Err("other_target"));
    let (mut discovery, now) = (discovery(IgdVersion::V1), Instant::now());
    discovery.set_announcing(true, now);
    let mut messages = discovery.announce(now, &mut StdRng::seed_from_u64(1));
    messages.extend(answer(IgdVersion::V1, &search("ssdp:all"), Delivery::Multicast).unwrap());
    assert_eq!(messages.len(), 27);
    assert!(headers(&messages, "USN").iter().all(|name| !name.ends_with(":2")));
}

#[test]
fn byebye_comes_first_and_alive_is_renewed_in_time() {
    let (mut discovery, mut now) = (discovery(IgdVersion::Auto), Instant::now());
    let rng = &mut StdRng::seed_from_u64(1);
    let first = [["ssdp:byebye"; 9], ["ssdp:alive"; 9]].concat();
    discovery.set_announcing(true, now);
    assert_eq!(headers(&discovery.announce(now, rng), "NTS"), first);
    for _ in 0..50 {
        discovery.set_announcing(true, now);
        assert!(discovery.announce(now, rng).is_empty());
        let next = discovery.next_deadline().unwrap();
        assert!(next - now < Duration::from_secs(900));
        now = next;
        assert_eq!(headers(&discovery.announce(now, rng), "NTS"), ["ssdp:alive"; 9]);
    }
    assert_eq!(headers(&discovery.byebye(), "NTS"), ["ssdp:byebye"; 9]);

    discovery.set_announcing(false, now);
    assert_eq!((discovery.next_deadline(), discovery.byebye()), (None, vec![]));
    discovery.set_announcing(true, now);
    assert_eq!(headers(&discovery.announce(now, rng), "NTS"), first);
}

#[test]
fn one_address_of_a_link_answers_each_peer() {
    let addresses =
        ["10.0.0.1/24", "192.168.1.1/24", "192.168.1.2/24", "fe80::1/64", "fd00::1/64", "2001:db8::1/64"];
    let link = Link { addresses: addresses.map(|net| net.parse().unwrap()).into(), ..Link::default() };
    for (peer, own) in [
        ("192.168.1.10", "192.168.1.1"),
        ("172.16.0.1", "10.0.0.1"),
        ("fe80::10", "2001:db8::1"),
        ("fd00::10", "fd00::1"),
    ] {
        assert_eq!(answering_address(&link, peer.parse().unwrap()), own.parse().ok(), "{peer}");
    }
}
