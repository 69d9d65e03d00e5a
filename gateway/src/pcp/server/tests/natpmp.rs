use super::*;

const UDP: u8 = 1;
const TCP: u8 = 2;

fn answer(bench: &mut Bench, datagram: &[u8]) -> Vec<u8> {
    exchange(bench, datagram).unwrap().datagram
}

/// The result, external port and lifetime of a response that is sound in every other field.
fn mapped(bench: &mut Bench, opcode: u8, internal: u16, suggested: u16, lifetime: u32) -> (u8, u16, u32) {
    let reply: [u8; 16] = answer(bench, &pmp_map(opcode, internal, suggested, lifetime)).try_into().unwrap();
    assert_eq!(reply[..3], [0, 128 + opcode, 0]);
    assert_eq!(reply[4..8], bench.table.epoch(bench.now).to_be_bytes());
    assert_eq!(reply[8..10], internal.to_be_bytes());
    (reply[3], u16::from_be_bytes([reply[10], reply[11]]), u32::from_be_bytes(*reply.last_chunk().unwrap()))
}

#[test]
fn the_address_is_told_with_the_epoch_or_is_zero_with_an_error() {
    let mut bench = Bench::new();
    bench.advance(Duration::from_secs(77));
    assert_eq!(answer(&mut bench, &[0, 0]), [0, 128, 0, 0, 0, 0, 0, 77, 203, 0, 113, 1]);
    bench.table.set_addresses(None, Vec::new());
    bench.settle();
    assert_eq!(answer(&mut bench, &[0, 0]), [0, 128, 0, 3, 0, 0, 0, 77, 0, 0, 0, 0]);
    assert_eq!(mapped(&mut bench, TCP, 8080, 9000, 600), (3, 0, 0));
}

#[test]
fn a_natpmp_mapping_is_made_repeated_deleted_and_expires() {
    let mut bench = Bench::new();
    assert_eq!(mapped(&mut bench, UDP, 8080, 9000, 600), (0, 9000, 600));
    assert_eq!(mapped(&mut bench, UDP, 8080, 9000, 5), (0, 9000, 5), "below pcp.min_lifetime");
    assert_eq!(mapped(&mut bench, UDP, 8080, 9001, u32::MAX), (0, 9000, 86_400));
    let open: Vec<_> =
        bench.kernel.ports.iter().map(|(key, held)| (key.0, held.internal.to_string())).collect();
    assert_eq!(open, [(Protocol::UDP, "192.168.1.10:8080".into())]);
    let (result, other, _) = mapped(&mut bench, UDP, 8081, 9000, 600);
    assert!(result == 0 && other != 9000);
    for _ in 0..2 {
        assert_eq!(mapped(&mut bench, UDP, 8080, other, 0), (0, 0, 0));
        assert_eq!(bench.kernel.ports.len(), 1);
    }
    bench.advance(Duration::from_secs(600));
    assert!(bench.kernel.ports.is_empty());
}

#[test]
fn delete_all_takes_one_protocol_of_one_host_and_tells_if_any_stays() {
    let mut bench = configured(FORWARD);
    testing::exchange(&mut bench, "192.168.1.11:4000".parse().unwrap(), &pmp_map(UDP, 7000, 0, 600));
    for (opcode, port) in [(UDP, 8080), (UDP, 8081), (TCP, 8080)] {
        mapped(&mut bench, opcode, port, 0, 600);
    }
    assert_eq!((mapped(&mut bench, UDP, 0, 0, 0), bench.table.iter().len()), ((0, 0, 0), 3));
    assert_eq!((mapped(&mut bench, TCP, 0, 0, 0), bench.table.iter().len()), ((2, 0, 0), 2));
}

#[test]
fn natpmp_learns_of_forwards_and_flows_but_changes_no_one_elses_mapping() {
    let mut bench = configured(FORWARD);
    assert_eq!(mapped(&mut bench, TCP, 22, 9000, 600), (0, 2222, 600));
    assert_eq!(mapped(&mut bench, TCP, 22, 0, 0), (2, 0, 0));
    let flow = SocketAddr::from(([192, 168, 1, 10], 7000));
    bench.kernel.add_implicit(Protocol::TCP, flow.into(), (EXTERNAL, 7777).into());
    assert_eq!(mapped(&mut bench, TCP, 7000, 9000, 600), (0, 7777, 600));
    ask(&mut bench, tcp(8080, 0), 600, &[PcpOption::Filter(peers("198.51.100.0/24"))]);
    assert_eq!(mapped(&mut bench, TCP, 8080, 0, 600), (2, 0, 0), "NAT-PMP would lift the filter");
    assert_eq!((mapped(&mut bench, TCP, 8080, 0, 0), bench.table.iter().len()), ((0, 0, 0), 3));
}

#[test]
fn natpmp_and_pcp_hold_one_port_together_and_each_deletes_only_its_lease() {
    for toml in ["", "pcp.nonce = 'same-host'"] {
        let mut bench = configured(toml);
        assert_eq!(ports(&ask(&mut bench, tcp(8080, 9000), 600, &[])), (8080, 9000));
        for deleted in [8080, 0] {
            assert_eq!(mapped(&mut bench, TCP, 8080, 9001, 900), (0, 9000, 900));
            for _ in 0..2 {
                assert_eq!(mapped(&mut bench, TCP, deleted, 0, 0), (0, 0, 0));
                let left = bench.table.iter().map(|it| it.remaining(bench.now).unwrap().as_secs());
                assert_eq!(Vec::from_iter(left), [600]);
            }
        }
    }
}

#[test]
fn natpmp_errors_keep_their_length_and_name_the_port() {
    for (toml, internal, result) in [
        ("", 80, 2),
        ("policy.rules = ['allow 0-65535 any 0-65535']", 0, 2),
        ("policy.mappings_per_subscriber = 0", 8080, 4),
    ] {
        assert_eq!(mapped(&mut configured(toml), TCP, internal, 9000, 600), (result, 0, 0), "{toml}");
    }
}

#[test]
fn an_unknown_opcode_comes_back_whole_and_the_rest_gets_silence() {
    let mut bench = Bench::new();
    assert_eq!(answer(&mut bench, &[0, 9, 7, 7, 1, 2, 3, 4, 5]), [0, 137, 0, 5, 1, 2, 3, 4, 5]);
    assert_eq!(answer(&mut bench, &[0, 9]), [0, 137, 0, 5, 0, 0, 0, 0]);
    let whole = pmp_map(TCP, 8080, 0, 600);
    for datagram in [&[0][..], &whole[..11], &pmp_map(128 + TCP, 8080, 0, 600)] {
        assert!(exchange(&mut bench, datagram).is_none(), "{datagram:?}");
    }
    let to_wan = testing::server(&bench).handle(&whole, CLIENT.parse().unwrap(), EXTERNAL);
    assert!(matches!(to_wan, Verdict::Ignore("not_to_lan")));
}

#[test]
fn a_protocol_that_is_off_is_an_unsupported_version_of_the_other() {
    let mut natpmp_alone = configured("pcp.enabled = false");
    assert_eq!(answer(&mut natpmp_alone, &request(tcp(8080, 0), 600, &[])), [0, 129, 0, 1, 0, 0, 0, 0]);
    assert_eq!(mapped(&mut natpmp_alone, TCP, 8080, 9000, 600), (0, 9000, 600));
    assert_eq!(answer(&mut configured("pcp.natpmp = false"), &[0, 0])[..4], [2, 128, 0, 1]);
}
