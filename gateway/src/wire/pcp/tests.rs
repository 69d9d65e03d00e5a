use std::net::SocketAddr;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::wireshark::dissect;
use super::*;
use crate::net::{Filter, Nonce, Port, Protocol};

fn map() -> Map {
    let external = "203.0.113.1:8081".parse().unwrap();
    Map { nonce: Nonce([0xab; 12]), protocol: Protocol::TCP, internal_port: Port(8080), external }
}

fn request(operation: Operation, options: Vec<PcpOption>) -> Request {
    Request { lifetime: Lifetime(3600), client: "192.168.1.10".parse().unwrap(), operation, options }
}

fn filter(prefix: &str, port: Option<u16>) -> PcpOption {
    PcpOption::Filter(Filter { prefix: prefix.parse().unwrap(), port: port.map(Port) })
}

fn every_option() -> Vec<PcpOption> {
    vec![
        PcpOption::ThirdParty("192.168.1.11".parse().unwrap()),
        PcpOption::PreferFailure,
        PcpOption::ClearFilters,
        filter("198.51.100.0/24", Some(443)),
        filter("2001:db8::/32", None),
        PcpOption::Description("games".into()),
    ]
}

fn parse(bytes: &[u8]) -> Result<Request, WireError> {
    let view = RequestView::new(bytes)?;
    let operation = view.operation.ok_or(WireError::UnsupportedOpcode)?;
    let options = view.options()?.collect::<Result<_, _>>()?;
    Ok(Request { lifetime: view.lifetime, client: view.client, operation, options })
}

#[test]
fn a_map_request_has_the_standard_layout() {
    let bytes = [
        &[2, 1, 0, 0, 0, 0, 0x0e, 0x10][..],
        &[0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 192, 168, 1, 10],
        &[0xab; 12],
        &[6, 0, 0, 0, 0x1f, 0x90, 0x1f, 0x91],
        &[0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, 203, 0, 113, 1],
        &[2, 0, 0, 0],
        &[128, 0, 0, 1, b'x', 0, 0, 0],
    ]
    .concat();
    let value =
        request(Operation::Map(map()), vec![PcpOption::PreferFailure, PcpOption::Description("x".into())]);
    assert_eq!(value.emit(), bytes);
    assert_eq!(parse(&bytes), Ok(value));
}

#[test]
fn every_opcode_and_option_survives_both_directions() {
    let remote: SocketAddr = "[2001:db8::7]:443".parse().unwrap();
    for operation in [Operation::Announce, Operation::Map(map()), Operation::Peer { map: map(), remote }] {
        let request = request(operation, every_option());
        assert_eq!(parse(&request.emit()), Ok(request));
        let response = Response {
            result: ResultCode(99),
            lifetime: Lifetime(7),
            epoch: 9,
            operation,
            options: every_option(),
        };
        assert_eq!(Response::parse(&response.emit()), Ok(response));
    }
}

#[test]
fn a_long_description_is_cut_between_characters_to_fit() {
    for (others, kept) in [(vec![], 1014), (vec![filter("198.51.100.0/24", None); 2], 987)] {
        let options = [others, vec![PcpOption::Description("€".repeat(1000))]].concat();
        let bytes = request(Operation::Map(map()), options).emit();
        assert!(bytes.len() <= MAX_MESSAGE_LEN);
        assert_eq!(parse(&bytes).unwrap().options.pop(), Some(PcpOption::Description("€".repeat(kept / 3))));
    }
}

#[test]
fn an_error_keeps_the_client_address_only_when_the_request_was_not_parsed() {
    let mut bytes = request(Operation::Map(map()), every_option()).emit();
    let reply = error_response(&bytes, ResultCode::NOT_AUTHORIZED, Lifetime(30), 5);
    assert_eq!(reply[..12], [2, 0x81, 0, 2, 0, 0, 0, 30, 0, 0, 0, 5]);
    assert_eq!((&reply[12..24], &reply[24..]), (&[0; 12][..], &bytes[24..]));
    bytes[1] = 77;
    assert_eq!(error_response(&bytes, ResultCode::UNSUPP_OPCODE, Lifetime(30), 5)[12..], bytes[12..]);
}

#[test]
fn wireshark_reads_what_we_write() {
    let success = |operation| Response {
        result: ResultCode::SUCCESS,
        lifetime: Lifetime(120),
        epoch: 9,
        operation,
        options: vec![],
    };
    let with_options = request(Operation::Map(map()), every_option()).emit();
    let messages = [
        with_options.clone(),
        request(Operation::Peer { map: map(), remote: "198.51.100.7:443".parse().unwrap() }, vec![]).emit(),
        success(Operation::Map(map())).emit(),
        success(Operation::Announce).emit(),
        error_response(&with_options, ResultCode::USER_EX_QUOTA, Lifetime(30), 9),
    ];
    let fields = [
        "portcontrol.opcode",
        "portcontrol.result_code",
        "portcontrol.epoch_time",
        "portcontrol.map.rsp_assigned_external_port",
        "portcontrol.peer.remote_peer_port",
        "portcontrol.option.code",
        "portcontrol.option.filter.prefix_length",
        "portcontrol.option.description",
        "_ws.expert.message",
    ];
    assert_eq!(
        dissect(&messages, &fields),
        [
            "1|||||1,2,3,3,3,128|0,120,32|games|",
            "2||||443||||",
            "1|0|9|8081|||||",
            "0|0|9||||||",
            "1|10|9|8081||1,2,3,3,3,128|0,120,32|games|",
        ]
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(6887), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn damaged_messages_never_panic_and_errors_stay_in_bounds(
        len in 0usize..1200,
        damage in prop::collection::vec((0usize..168, any::<u8>()), 0..6),
    ) {
        let mut bytes = request(Operation::Map(map()), every_option()).emit();
        for (at, byte) in damage {
            bytes[at] = byte;
        }
        for len in [bytes.len(), len, len & !3] {
            bytes.resize(len, 0);
            if let Ok(request) = parse(&bytes) {
                prop_assert!(request.emit().len() <= len);
            }
            let reply = error_response(&bytes, ResultCode::MALFORMED_REQUEST, Lifetime(1), 0);
            prop_assert_eq!(reply.len(), len.next_multiple_of(4).clamp(24, MAX_MESSAGE_LEN));
            prop_assert!(Response::parse(&reply).ok().is_none_or(|reply| reply.result == ResultCode::MALFORMED_REQUEST));
        }
    }
}

#[test]
fn a_port_set_has_the_standard_layout_and_reserved_bits_are_ignored() {
    let set = PortSet { size: 258.try_into().unwrap(), first_internal_port: Port(8080), parity: true };
    let value =
        request(Operation::Map(map()), vec![PcpOption::PortSet(set), filter("198.51.100.0/24", None)]);
    let mut bytes = value.emit();
    assert_eq!(bytes[60..72], [130, 0, 0, 5, 1, 2, 0x1f, 0x90, 1, 0, 0, 0]);
    for reserved in [2, 3, 37, 38, 39, 61, 68, 73, 76] {
        bytes[reserved] = 0xff;
    }
    assert_eq!(parse(&bytes), Ok(value));
}
