mod any_datagram;
mod dslite;
mod ipv6;
mod natpmp;
mod notices;
mod options;
mod peer;
mod wireshark;

use std::time::Duration;

use super::*;
use crate::net::{Filter, Nonce, Port, Protocol};
use crate::table::testing::{Bench, EXTERNAL};
use crate::wire::pcp::{Map, PcpOption, PortSet, Request};

const FORWARD: &str = "[[forward]]\nprotocol = 'tcp'\nexternal_port = 2222\ninternal = '192.168.1.10:22'";
const REMOTE: &str = "198.51.100.7:443";
const CLIENT: &str = "192.168.1.10:40000";

fn map(protocol: Protocol, internal: u16, suggested: u16) -> Map {
    let external = SocketAddr::from(([0, 0, 0, 0], suggested));
    Map { nonce: Nonce([1; 12]), protocol, internal_port: Port(internal), external }
}

fn tcp(internal: u16, suggested: u16) -> Operation {
    Operation::Map(map(Protocol::TCP, internal, suggested))
}

fn request(operation: Operation, lifetime: u32, options: &[PcpOption]) -> Vec<u8> {
    let client = CLIENT.parse::<SocketAddr>().unwrap().ip();
    Request { lifetime: Lifetime(lifetime), client, operation, options: options.into() }.emit()
}

fn peer(internal: u16, suggested: u16, remote: &str) -> Operation {
    Operation::Peer { map: map(Protocol::TCP, internal, suggested), remote: remote.parse().unwrap() }
}

fn set(first: u16, size: u16, parity: bool) -> PcpOption {
    PcpOption::PortSet(PortSet { size: size.try_into().unwrap(), first_internal_port: Port(first), parity })
}

fn third_party(host: &str) -> PcpOption {
    PcpOption::ThirdParty(host.parse().unwrap())
}

/// The internal and the assigned external port.
fn ports(response: &Response) -> (u16, u16) {
    let (Operation::Map(map) | Operation::Peer { map, .. }) = response.operation else {
        panic!("{response:?}")
    };
    (map.internal_port.0, map.external.port())
}

fn configured(toml: &str) -> Bench {
    let config =
        Config::parse("test", format!("wan.interface = 'wan'\nlan.interfaces = ['lan']\n{toml}").as_bytes())
            .unwrap();
    Bench::with(config, EXTERNAL, Instant::now())
}

fn trusting() -> Bench {
    configured("pcp.third_party = ['192.168.1.10/32', '2001:db8:1::/64']")
}

fn pmp_map(opcode: u8, internal: u16, suggested: u16, lifetime: u32) -> Vec<u8> {
    [&[0, opcode, 0, 0][..], &internal.to_be_bytes(), &suggested.to_be_bytes(), &lifetime.to_be_bytes()]
        .concat()
}

fn peers(prefix: &str) -> Filter {
    Filter { prefix: prefix.parse().unwrap(), port: None }
}

fn exchange(bench: &mut Bench, datagram: &[u8]) -> Option<Reply> {
    let mut replies = testing::exchange(bench, CLIENT.parse().unwrap(), datagram);
    assert!(replies.len() <= 1);
    replies.pop()
}

fn ask(bench: &mut Bench, operation: Operation, lifetime: u32, options: &[PcpOption]) -> Response {
    Response::parse(&exchange(bench, &request(operation, lifetime, options)).unwrap().datagram).unwrap()
}

#[test]
fn announce_tells_the_epoch() {
    let mut bench = Bench::new();
    bench.advance(Duration::from_secs(77));
    let response = ask(&mut bench, Operation::Announce, 5, &[]);
    assert_eq!(
        (response.result, response.lifetime, response.epoch),
        (ResultCode::SUCCESS, Lifetime::ZERO, 77)
    );
}

#[test]
fn a_mapping_is_made_renewed_and_deleted() {
    let mut bench = Bench::new();
    let assigned = Operation::Map(Map { external: (EXTERNAL, 9000).into(), ..map(Protocol::TCP, 8080, 0) });
    let made = ask(&mut bench, tcp(8080, 9000), 1, &[]);
    assert_eq!((made.result, made.lifetime, made.operation), (ResultCode::SUCCESS, Lifetime(120), assigned));
    let renewed = ask(&mut bench, tcp(8080, 9001), u32::MAX, &[]);
    assert_eq!((renewed.lifetime, renewed.operation), (Lifetime(86_400), assigned));
    for _ in 0..2 {
        let deleted = ask(&mut bench, tcp(8080, 0), 0, &[]);
        assert_eq!(
            (deleted.result, deleted.lifetime, deleted.operation),
            (ResultCode::SUCCESS, Lifetime::ZERO, tcp(8080, 0))
        );
        assert!(bench.kernel.ports.is_empty());
    }
}

#[test]
fn another_nonce_is_refused_for_as_long_as_the_mapping_lives() {
    let mut bench = Bench::new();
    ask(&mut bench, tcp(8080, 0), 600, &[]);
    bench.advance(Duration::from_secs(100));
    let thief = Operation::Map(Map { nonce: Nonce([2; 12]), ..map(Protocol::TCP, 8080, 0) });
    for lifetime in [600, 0] {
        let response = ask(&mut bench, thief, lifetime, &[]);
        assert_eq!(
            (response.result, response.lifetime, response.operation),
            (ResultCode::NOT_AUTHORIZED, Lifetime(500), thief)
        );
    }
}

#[test]
fn prefer_failure_refuses_another_port() {
    let mut bench = Bench::new();
    let options = [PcpOption::PreferFailure];
    assert_eq!(ask(&mut bench, tcp(8080, 9000), 600, &options).options, options);
    assert_eq!(ask(&mut bench, tcp(8081, 9000), 600, &options).result, ResultCode::CANNOT_PROVIDE_EXTERNAL);
    assert_eq!(ask(&mut bench, tcp(8081, 9000), 600, &[]).result, ResultCode::SUCCESS);
}

#[test]
fn filters_add_up_until_they_are_cleared() {
    let mut bench = Bench::new();
    let [a, b, c] = ["198.51.100.0/24", "198.51.101.0/24", "198.51.102.7/32"].map(peers);
    for (options, expected) in [
        (vec![PcpOption::Filter(a)], vec![a]),
        (vec![PcpOption::Filter(b)], vec![a, b]),
        (vec![], vec![a, b]),
        (vec![PcpOption::Filter(a), PcpOption::ClearFilters, PcpOption::Filter(c)], vec![c]),
        (vec![PcpOption::ClearFilters], vec![]),
    ] {
        assert_eq!(ask(&mut bench, tcp(8080, 0), 600, &options).options, options);
        assert_eq!(bench.kernel.ports.values().next().unwrap().filters, expected);
    }
}

#[test]
fn a_description_is_stored_and_echoed_only_when_sent() {
    let mut bench = Bench::new();
    let described = [PcpOption::Description("games".into())];
    assert_eq!(ask(&mut bench, tcp(8080, 0), 600, &described).options, described);
    for (case, ignored) in
        [("unknown and optional", [200, 0, 0, 0, 201, 0, 0, 0]), ("not UTF-8", [128, 0, 0, 1, 0xff, 0, 0, 0])]
    {
        let reply =
            exchange(&mut bench, &[request(tcp(8080, 0), 600, &[]), ignored.into()].concat()).unwrap();
        assert_eq!((reply.refusal, reply.datagram.len()), (None, 60), "{case}");
    }
    assert_eq!(bench.table.iter().next().unwrap().description, "games");
}

#[test]
fn some_datagrams_get_silence() {
    let whole = request(tcp(8080, 0), 600, &[]);
    for datagram in [&[][..], &[2], &whole[..20], &announcement(0), &[0, 0x80]] {
        assert!(exchange(&mut Bench::new(), datagram).is_none(), "{datagram:?}");
    }
}

#[test]
fn bad_requests_get_their_error_and_change_nothing() {
    use PcpOption::{ClearFilters, PreferFailure, ThirdParty};
    use ResultCode as Code;

    let good = request(tcp(8080, 9000), 600, &[]);
    let with = |tail: &[u8]| [&good, tail].concat();
    let changed = |mut bytes: Vec<u8>, at: usize, byte| {
        bytes[at] = byte;
        bytes
    };
    let of = |protocol, port| request(Operation::Map(map(Protocol(protocol), port, 0)), 600, &[]);
    let filtered = |prefix| request(tcp(8080, 0), 600, &[PcpOption::Filter(peers(prefix))]);
    let to = |remote, options: &[_]| request(peer(8080, 0, remote), 600, options);
    let optioned = |options: &[_]| request(tcp(8080, 9000), 600, options);
    let many: Vec<_> = (0..40).map(|n| PcpOption::Filter(peers(&format!("198.51.100.{n}/32")))).collect();
    for (case, datagram, expected) in [
        ("version 1", vec![1, 0], Code::UNSUPP_VERSION),
        ("a later version", changed(good.clone(), 0, 3), Code::UNSUPP_VERSION),
        ("not a multiple of four", with(&[0]), Code::MALFORMED_REQUEST),
        ("too long", with(&[0; 1044]), Code::MALFORMED_REQUEST),
        ("too short for MAP", good[..56].into(), Code::MALFORMED_REQUEST),
        ("another client address", changed(with(&[99, 0, 0, 0]), 23, 11), Code::ADDRESS_MISMATCH),
        ("unknown opcode", changed(good.clone(), 1, 77), Code::UNSUPP_OPCODE),
        ("a port of all protocols", of(0, 8080), Code::MALFORMED_REQUEST),
        ("the same in a delete", changed(request(tcp(8080, 0), 0, &[]), 36, 0), Code::MALFORMED_REQUEST),
        ("PEER of all ports", request(peer(0, 0, REMOTE), 600, &[]), Code::MALFORMED_REQUEST),
        ("PEER of all protocols", changed(to(REMOTE, &[]), 36, 0), Code::MALFORMED_REQUEST),
        ("PEER to port 0", to("198.51.100.7:0", &[]), Code::MALFORMED_REQUEST),
        ("PEER to loopback", to("127.0.0.1:80", &[]), Code::MALFORMED_REQUEST),
        ("PEER to a group", to("224.0.0.9:80", &[]), Code::MALFORMED_REQUEST),
        ("PEER to the LAN", to("192.168.1.20:80", &[]), Code::MALFORMED_REQUEST),
        ("PEER to IPv6", to("[2001:db8::7]:80", &[]), Code::MALFORMED_REQUEST),
        ("PEER with PREFER_FAILURE", to(REMOTE, &[PreferFailure]), Code::MALFORMED_REQUEST),
        ("PEER with FILTER", to(REMOTE, &[ClearFilters]), Code::UNSUPP_OPTION),
        ("an empty set", with(&[130, 0, 0, 5, 0, 0, 0x1f, 0x90, 0, 0, 0, 0]), Code::MALFORMED_OPTION),
        ("two sets", optioned(&[set(8080, 2, false), set(8080, 2, false)]), Code::MALFORMED_OPTION),
        ("a set that insists", optioned(&[set(8080, 2, false), PreferFailure]), Code::MALFORMED_OPTION),
        ("a set of other ports", optioned(&[set(8081, 2, false)]), Code::MALFORMED_OPTION),
        ("DMZ", of(0, 0), Code::UNSUPP_PROTOCOL),
        ("SCTP", of(132, 8080), Code::UNSUPP_PROTOCOL),
        ("a well-known port", of(6, 80), Code::NOT_AUTHORIZED),
        ("unknown mandatory option", with(&[99, 0, 0, 0]), Code::UNSUPP_OPTION),
        ("THIRD_PARTY", request(tcp(8080, 0), 600, &[ThirdParty(EXTERNAL)]), Code::UNSUPP_OPTION),
        ("an option on ANNOUNCE", request(Operation::Announce, 0, &[PreferFailure]), Code::UNSUPP_OPTION),
        ("framing comes first", with(&[99, 0, 0, 0, 200, 0, 0, 1]), Code::MALFORMED_OPTION),
        ("PREFER_FAILURE with data", with(&[2, 0, 0, 4, 0, 0, 0, 0]), Code::MALFORMED_OPTION),
        ("PREFER_FAILURE twice", with(&[2, 0, 0, 0, 2, 0, 0, 0]), Code::MALFORMED_OPTION),
        ("PREFER_FAILURE with no port", request(tcp(8080, 0), 600, &[PreferFailure]), Code::MALFORMED_OPTION),
        ("PREFER_FAILURE in a delete", request(tcp(8080, 9000), 0, &[PreferFailure]), Code::MALFORMED_OPTION),
        ("FILTER in a delete", request(tcp(8080, 0), 0, &[ClearFilters]), Code::MALFORMED_OPTION),
        ("IPv4 prefix under 96", changed(filtered("198.51.100.0/24"), 65, 24), Code::MALFORMED_OPTION),
        ("prefix over 128", changed(filtered("198.51.100.0/24"), 65, 129), Code::MALFORMED_OPTION),
        ("IPv6 peers of an IPv4 mapping", filtered("2001:db8::/32"), Code::MALFORMED_OPTION),
        ("too many filters", request(tcp(8080, 0), 600, &many), Code::EXCESSIVE_REMOTE_PEERS),
    ] {
        let mut bench = Bench::new();
        let Reply { datagram: reply, refusal } = exchange(&mut bench, &datagram).expect(case);
        assert_eq!(ResultCode(reply[3]), expected, "{case}");
        assert_eq!(reply[..8], [2, datagram[1] | 0x80, 0, expected.0, 0, 0, 7, 8], "{case}");
        assert!(reply.iter().zip(&datagram).skip(24).all(|(echo, sent)| echo == sent), "{case}");
        assert!(refusal.is_some() && bench.kernel.ports.is_empty() && bench.disk.is_empty(), "{case}");
    }
}

#[test]
fn a_failed_disk_is_a_short_error() {
    let mut bench = Bench::new();
    bench.disk_fails = true;
    let response = ask(&mut bench, tcp(8080, 0), 600, &[]);
    assert_eq!((response.result, response.lifetime), (ResultCode::NO_RESOURCES, Lifetime(30)));
}

#[test]
fn passing_troubles_are_short_errors() {
    let mut offline = Bench::new();
    offline.table.set_addresses(None, Vec::new());
    for (mut bench, expected) in [
        (offline, ResultCode::NETWORK_FAILURE),
        (configured("policy.mappings_per_subscriber = 0"), ResultCode::USER_EX_QUOTA),
    ] {
        let response = ask(&mut bench, tcp(8080, 0), 600, &[]);
        assert_eq!((response.result, response.lifetime), (expected, Lifetime(30)));
    }
}

#[test]
fn a_poor_suggestion_does_no_harm_and_only_the_protocol_asked_for_opens() {
    for suggested in ["127.0.0.1:9000", "198.51.100.1:9000", "[ff02::1]:9000", "0.0.0.0:80"] {
        let mut bench = Bench::new();
        let asked = Map { external: suggested.parse().unwrap(), ..map(Protocol::TCP, 8080, 0) };
        let refused = ask(&mut bench, Operation::Map(asked), 600, &[PcpOption::PreferFailure]);
        assert_eq!(refused.result, ResultCode::CANNOT_PROVIDE_EXTERNAL, "{suggested}");
        let granted = ask(&mut bench, Operation::Map(asked), 600, &[]);
        let open: Vec<_> = bench.kernel.ports.keys().copied().collect();
        assert_eq!(open, [(Protocol::TCP, (EXTERNAL, ports(&granted).1).into())], "{suggested}");
    }
}

#[test]
fn a_static_forward_is_reported_for_ever_and_cannot_be_deleted() {
    let mut bench = configured(FORWARD);
    let told = ask(&mut bench, tcp(22, 9000), 600, &[]);
    assert_eq!(
        (told.result, told.lifetime, ports(&told)),
        (ResultCode::SUCCESS, Lifetime::FOREVER, (22, 2222))
    );
    assert_eq!(ask(&mut bench, tcp(22, 0), 0, &[]).result, ResultCode::NOT_AUTHORIZED);
}

#[test]
fn deleting_all_protocols_ends_only_a_dmz_mapping() {
    let mut bench = configured("policy.rules = ['allow 0-65535 any 0-65535']");
    let dmz = Operation::Map(map(Protocol::ALL, 0, 0));
    for (operation, lifetime, left) in [(tcp(8080, 0), 600, 1), (dmz, 600, 2), (dmz, 0, 1), (dmz, 0, 1)] {
        assert_eq!(ask(&mut bench, operation, lifetime, &[]).result, ResultCode::SUCCESS);
        assert_eq!(bench.table.iter().len(), left);
    }
}
