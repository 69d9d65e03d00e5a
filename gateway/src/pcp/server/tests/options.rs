//! THIRD_PARTY, DESCRIPTION and PORT_SET.

use super::*;

pub fn ask_all(
    bench: &mut Bench,
    source: &str,
    operation: Operation,
    seconds: u32,
    options: &[PcpOption],
) -> Vec<Response> {
    let source: SocketAddr = source.parse().unwrap();
    let request =
        Request { lifetime: Lifetime(seconds), client: source.ip(), operation, options: options.into() };
    let replies = testing::exchange(bench, source, &request.emit());
    replies.iter().map(|reply| Response::parse(&reply.datagram).unwrap()).collect()
}

#[test]
fn a_trusted_client_maps_and_deletes_for_another_host() {
    for source in [CLIENT, "[2001:db8:1::10]:40000"] {
        let (mut bench, options) = (trusting(), [third_party("192.168.1.20")]);
        for (operation, lifetime, held) in
            [(tcp(8080, 0), 600, 1), (tcp(8080, 0), 0, 0), (peer(8081, 0, REMOTE), 600, 1)]
        {
            let response = &ask_all(&mut bench, source, operation, lifetime, &options)[0];
            assert_eq!((response.result, &response.options[..]), (ResultCode::SUCCESS, &options[..]));
            let hosts: Vec<_> = bench.table.iter().map(|it| it.internal.host.address.to_string()).collect();
            assert_eq!(hosts, vec!["192.168.1.20"; held]);
        }
    }
}

#[test]
fn third_party_needs_trust_and_a_host_on_the_inside() {
    use ResultCode as Code;
    for (case, source, hosts, expected) in [
        ("routed behind the LAN", CLIENT, &["10.1.2.3"][..], Code::SUCCESS),
        ("an untrusted client", "192.168.1.11:40000", &["192.168.1.20"], Code::UNSUPP_OPTION),
        ("the client itself", CLIENT, &["192.168.1.10"], Code::MALFORMED_REQUEST),
        ("twice", CLIENT, &["192.168.1.20", "192.168.1.20"], Code::MALFORMED_OPTION),
        ("the Internet", CLIENT, &["198.51.100.7"], Code::NOT_AUTHORIZED),
        ("the WAN's subnet", CLIENT, &["203.0.113.10"], Code::NOT_AUTHORIZED),
        ("a WAN subnet inside a LAN route", CLIENT, &["10.9.0.7"], Code::NOT_AUTHORIZED),
        ("the gateway", CLIENT, &["192.168.1.1"], Code::NOT_AUTHORIZED),
        ("the LAN's broadcast", CLIENT, &["192.168.1.255"], Code::NOT_AUTHORIZED),
        ("loopback", CLIENT, &["127.0.0.1"], Code::NOT_AUTHORIZED),
        ("an IPv6 host", "[2001:db8:1::10]:40000", &[], Code::NOT_AUTHORIZED),
    ] {
        let options: Vec<_> = hosts.iter().copied().map(third_party).collect();
        assert_eq!(
            ask_all(&mut trusting(), source, tcp(8080, 0), 600, &options)[0].result,
            expected,
            "{case}"
        );
    }
}

#[test]
fn a_description_is_cut_to_the_limit_replaced_and_erased() {
    let longest = "x".repeat(1016);
    for (toml, texts) in [
        ("pcp.max_description = 7", [("€€€", "€€"), ("new", "new"), ("", "")]),
        ("", [(&longest, &longest), ("new", "new"), ("", "")]),
    ] {
        let mut bench = configured(toml);
        for (sent, kept) in texts {
            let response = ask(&mut bench, tcp(8080, 0), 600, &[PcpOption::Description(sent.into())]);
            assert_eq!(response.options, [PcpOption::Description(kept.into())]);
            assert_eq!(bench.table.iter().next().unwrap().description, kept);
        }
    }
}

#[test]
fn a_port_set_is_granted_as_far_as_it_can_be_and_deleted_whole() {
    let mut bench = configured("policy.mappings_per_subscriber = 32");
    let made = ask(&mut bench, tcp(50_000, 37_056), 600, &[set(50_000, 100, true)]);
    assert_eq!((ports(&made), &made.options[..]), ((50_000, 37_056), &[set(50_000, 32, true)][..]));
    assert_eq!(bench.kernel.ports.len(), 32);
    for _ in 0..2 {
        let deleted = ask(&mut bench, tcp(50_000, 0), 0, &[set(50_000, 32, false)]);
        assert_eq!((deleted.result, deleted.options), (ResultCode::SUCCESS, vec![set(50_000, 32, false)]));
        assert!(bench.kernel.ports.is_empty());
    }
}

#[test]
fn a_single_port_is_reported_without_port_set() {
    for (toml, size) in [("", 1), ("policy.mappings_per_subscriber = 1", 10)] {
        let response = ask(&mut configured(toml), tcp(8080, 0), 600, &[set(8080, size, false)]);
        assert_eq!((response.result, response.options), (ResultCode::SUCCESS, vec![]));
    }
}

#[test]
fn each_overlapped_mapping_is_renewed_or_deleted_with_its_own_response() {
    let mut bench = Bench::new();
    ask(&mut bench, tcp(7100, 7100), 600, &[]);
    ask(&mut bench, tcp(7101, 7201), 600, &[set(7101, 99, false)]);
    let mut both = |lifetime| -> Vec<_> {
        let responses = ask_all(&mut bench, CLIENT, tcp(7100, 0), lifetime, &[set(7100, 100, false)]);
        responses.into_iter().map(|it| (ports(&it), it.lifetime.0, it.options)).collect()
    };
    let rest = vec![set(7101, 99, false)];
    assert_eq!(both(900), [((7100, 7100), 900, vec![]), ((7101, 7201), 900, rest.clone())]);
    assert_eq!(both(0), [((7100, 0), 0, vec![]), ((7101, 0), 0, rest)]);
    assert!(bench.kernel.ports.is_empty());
}

#[test]
fn a_request_inside_a_set_renews_that_set() {
    let mut bench = Bench::new();
    ask(&mut bench, tcp(7001, 9001), 600, &[set(7001, 10, false)]);
    let shifted = ask(&mut bench, tcp(7005, 0), 700, &[set(7005, 10, false)]);
    assert_eq!((ports(&shifted), shifted.options), ((7005, 9001), vec![set(7001, 10, false)]));
    let plain = ask(&mut bench, tcp(7005, 0), 800, &[]);
    assert_eq!((ports(&plain), plain.options), ((7005, 9005), vec![]));
    let deadline = Some(bench.now + Duration::from_secs(800));
    assert_eq!(bench.kernel.ports.values().map(|held| held.deadline).collect::<Vec<_>>(), [deadline; 10]);
}

#[test]
fn an_overlapped_mapping_of_another_nonce_gets_its_own_error() {
    let mut bench = Bench::new();
    ask(&mut bench, tcp(7000, 0), 600, &[]);
    ask(&mut bench, Operation::Map(Map { nonce: Nonce([2; 12]), ..map(Protocol::TCP, 7003, 0) }), 600, &[]);
    let responses = ask_all(&mut bench, CLIENT, tcp(7000, 0), 0, &[set(7000, 10, false)]);
    let results: Vec<_> = responses.iter().map(|it| (ports(it).0, it.result)).collect();
    assert_eq!(results, [(7000, ResultCode::SUCCESS), (7003, ResultCode::NOT_AUTHORIZED)]);
    assert_eq!(bench.table.iter().len(), 1);
}
