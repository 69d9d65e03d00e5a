//! The figures and the error table of RFC 6970: SOAP on one side, and PCP to a carrier on the other.

use std::mem::swap;

use super::*;
use crate::upstream::tests::cascade::{Cascade, parse};
use crate::wire::pcp::{Operation, PcpOption, ResultCode};

struct Iwf {
    front: Gateway,
    cascade: Cascade,
}

/// A MAP request's suggested port and lifetime, and whether it has PREFER_FAILURE.
type Asked = (u16, u32, bool);

impl Iwf {
    fn new() -> Self {
        let mut cascade = Cascade::relaying();
        cascade.sent.clear();
        Self { front: Gateway::new(), cascade }
    }

    /// Calls an action with `arguments`, and those of [`ENTRY`] for the rest. Returns the response's body.
    fn call(&mut self, urn: &str, action: &str, arguments: &Args) -> Result<String, u16> {
        let usual = ENTRY.into_iter().filter(|usual| arguments.iter().all(|it| it.0 != usual.0));
        let arguments: Vec<_> = usual.chain(arguments.iter().copied()).collect();
        swap(&mut self.front.bench, &mut self.cascade.home);
        let step = self.front.invoke(urn, action, &arguments);
        swap(&mut self.front.bench, &mut self.cascade.home);
        let reply = match step {
            Step::Submit(command, pending) => pending.reply(self.cascade.run(command)),
            step => self.front.finish(step),
        };
        if reply.status == 200 { Ok(reply.body) } else { Err(error_code(&reply)) }
    }

    fn on_port(&mut self, action: &str, port: &str) -> Result<(), u16> {
        self.call(V2, action, &[("NewExternalPort", port)]).map(drop)
    }

    fn on_range(&mut self, action: &str, start: &str, end: &str) -> Result<String, u16> {
        let range =
            [("NewStartPort", start), ("NewEndPort", end), ("NewManage", "0"), ("NewNumberOfPorts", "0")];
        self.call(V2, action, &range)
    }

    /// What has gone upstream since the last call.
    fn asked(&mut self) -> Vec<Asked> {
        let summary = |datagram: Vec<u8>| {
            let request = parse(&datagram);
            let Operation::Map(map) = request.operation else { panic!("{request:?}") };
            (map.external.port(), request.lifetime.0, request.options.contains(&PcpOption::PreferFailure))
        };
        self.cascade.sent.drain(..).map(summary).collect()
    }

    fn public_ports(&self) -> Vec<u16> {
        self.cascade.upstream().iter().map(|mapping| mapping.external().port()).collect()
    }
}

#[test]
fn figure_5_add_any_reserves_the_port_that_the_server_assigns() {
    let mut iwf = Iwf::new();
    iwf.cascade.occupy(8080);
    let body = iwf.call(V2, "AddAnyPortMapping", &[]).unwrap();
    assert_eq!(iwf.asked(), [(8080, 3600, false)]);
    let reserved = texts(&body, "NewReservedPort")[0];
    assert_ne!(reserved, "8080");
    assert_eq!(iwf.public_ports(), [reserved.parse::<u16>().unwrap()]);
    // The port on this gateway's WAN is still 8080, and names nothing.
    assert_eq!(iwf.on_port("DeletePortMapping", "8080"), Err(714));
    assert_eq!(iwf.on_port("DeletePortMapping", reserved), Ok(()));
    assert!(iwf.cascade.is_closed());
}

#[test]
fn figure_6_add_insists_on_its_port() {
    let mut iwf = Iwf::new();
    iwf.call(V2, "AddPortMapping", &[("NewRemoteHost", "198.51.100.7")]).unwrap();
    assert_eq!((iwf.asked(), iwf.public_ports()), (vec![(8080, 3600, true)], vec![8080]));
    let upstream = iwf.cascade.upstream().remove(0);
    assert_eq!(
        (upstream.filters[0].prefix.to_string(), &*upstream.description),
        ("198.51.100.7/32".into(), "test")
    );
}

#[test]
fn figure_7_each_taken_port_is_a_conflict() {
    let mut iwf = Iwf::new();
    for port in [8080, 5485, 6591] {
        iwf.cascade.occupy(port);
        assert_eq!(iwf.on_port("AddPortMapping", &port.to_string()), Err(718));
        assert_eq!(iwf.asked(), [(port, 3600, true)]);
        assert!(iwf.cascade.is_closed());
    }
}

#[test]
fn figure_8_deleting_an_unknown_mapping_is_answered_here() {
    let mut iwf = Iwf::new();
    assert_eq!((iwf.on_port("DeletePortMapping", "8080"), iwf.asked()), (Err(714), vec![]));
}

#[test]
fn figure_9_deleting_an_empty_range_is_answered_here() {
    let mut iwf = Iwf::new();
    assert_eq!((iwf.on_range("DeletePortMappingRange", "8596", "9000"), iwf.asked()), (Err(730), vec![]));
}

#[test]
fn figure_10_a_range_is_deleted_one_mapping_at_a_time() {
    let mut iwf = Iwf::new();
    for port in ["6030", "6045", "6051"] {
        iwf.on_port("AddPortMapping", port).unwrap();
    }
    iwf.asked();
    iwf.on_range("DeletePortMappingRange", "6000", "6050").unwrap();
    assert_eq!((iwf.asked(), iwf.public_ports()), (vec![(0, 0, false); 2], vec![6051]));
}

#[test]
fn listings_and_the_address_are_answered_here() {
    let mut iwf = Iwf::new();
    iwf.on_port("AddPortMapping", "8080").unwrap();
    iwf.asked();
    iwf.on_port("GetSpecificPortMappingEntry", "8080").unwrap();
    iwf.on_range("GetListOfPortMappings", "1024", "65535").unwrap();
    let entry = iwf.call(V2, "GetGenericPortMappingEntry", &[("NewPortMappingIndex", "0")]).unwrap();
    assert_eq!(
        (texts(&entry, "NewInternalPort"), texts(&entry, "NewLeaseDuration")),
        (vec!["8000"], vec!["3600"])
    );
    let address = iwf.call(V2, "GetExternalIPAddress", &[]).unwrap();
    assert_eq!((texts(&address, "NewExternalIPAddress"), iwf.asked()), (vec!["203.0.113.1"], vec![]));
}

#[test]
fn asking_for_an_unknown_entry_probes_its_port() {
    let mut iwf = Iwf::new();
    iwf.cascade.occupy(8081);
    for (port, added) in [(8080, Ok(())), (8081, Err(718))] {
        assert_eq!(iwf.on_port("GetSpecificPortMappingEntry", &port.to_string()), Err(714));
        assert_eq!(iwf.asked(), [(port, 60, true)]);
        assert_eq!(iwf.on_port("AddPortMapping", &port.to_string()), added);
        iwf.asked();
    }
    iwf.cascade.requests_lost = 1.0;
    assert_eq!(iwf.on_port("GetSpecificPortMappingEntry", "8082"), Err(501));
}

#[test]
fn a_lease_of_zero_asks_for_the_longest_of_its_version() {
    for (urn, lifetime) in [(V1, u32::MAX), (V2, 604_800)] {
        let mut iwf = Iwf::new();
        iwf.call(urn, "AddPortMapping", &[("NewLeaseDuration", "0")]).unwrap();
        assert_eq!(iwf.asked(), [(8080, lifetime, true)]);
    }
}

fn assert_row(result: ResultCode, version_1: u16, version_2: u16) {
    for (urn, code) in [(V1, version_1), (V2, version_2)] {
        let mut iwf = Iwf::new();
        iwf.cascade.quirk = Some(Box::new(move |_| Err(result)));
        assert_eq!(iwf.call(urn, "AddPortMapping", &[]), Err(code), "{urn}");
        assert!(iwf.cascade.is_closed());
    }
}

/// One test for each row of §4.3.
macro_rules! error_table {
    ($($test:ident: $result:ident => $version_1:literal, $version_2:literal;)*) => {$(
        #[test]
        fn $test() {
            assert_row(ResultCode::$result, $version_1, $version_2);
        }
    )*};
}

error_table! {
    error_1_unsupp_version: UNSUPP_VERSION => 501, 501;
    error_2_not_authorized: NOT_AUTHORIZED => 718, 606;
    error_3_malformed_request: MALFORMED_REQUEST => 501, 501;
    error_4_unsupp_opcode: UNSUPP_OPCODE => 501, 501;
    error_5_unsupp_option: UNSUPP_OPTION => 501, 501;
    error_6_malformed_option: MALFORMED_OPTION => 501, 501;
    error_7_network_failure: NETWORK_FAILURE => 501, 501;
    error_8_no_resources: NO_RESOURCES => 501, 728;
    error_9_unsupp_protocol: UNSUPP_PROTOCOL => 501, 501;
    error_10_user_ex_quota: USER_EX_QUOTA => 501, 728;
    error_11_cannot_provide_external: CANNOT_PROVIDE_EXTERNAL => 718, 718;
    error_12_address_mismatch: ADDRESS_MISMATCH => 501, 501;
    error_13_excessive_remote_peers: EXCESSIVE_REMOTE_PEERS => 501, 501;
}
