//! Addresses, extension headers and fragments.

use super::super::packets::Kind::{EchoRequest, Udp};
use super::*;

fn at(address: &str) -> SocketAddrV6 {
    SocketAddrV6::new(address.parse().unwrap(), 9, 0, 0)
}

#[test]
fn bogus_addresses_are_dropped_with_a_reason() {
    with_firewall(&config(), |rig| {
        rig.site.ip("route add fd00::/64 dev lan");
        for source in
            ["::", "::1", "ff0e::1", "fe80::1", "fec0::1", "::ffff:1.2.3.4", "2001:10::1", "fd01::1"]
        {
            let fate = rig.back(EchoRequest, at(source), HOST);
            assert_eq!(fate, "forbidden_address", "{source}");
        }
        assert_eq!(
            [rig.out(Udp, at("fd00::1"), PEER), rig.out(Udp, HOST, at("fd01::1"))],
            ["forbidden_address"; 2]
        );
        assert_eq!(
            [lan(0x11, 9), at("2001:db8:2::1"), GATEWAY].map(|it| rig.back(EchoRequest, it, HOST)),
            ["spoofed_source"; 3]
        );
        assert_eq!([remote(9, 9), GATEWAY].map(|it| rig.out(Udp, it, PEER)), ["spoofed_source"; 2]);
        assert_eq!(
            rig.run_tc(Hook::WanEgress, &frame(Udp, remote(9, 9), PEER)).err().unwrap(),
            "spoofed_source"
        );
        assert_eq!(
            (rig.back(EchoRequest, PEER, remote(9, 9)).as_str(), rig.sessions()),
            ("foreign_destination", 0)
        );
    });
    let mut config = config();
    config.firewall6.unique_local = true;
    with_firewall(&config, |rig| assert_eq!(rig.out(Udp, HOST, at("fd01::1")), "tc"));
}

#[test]
fn the_gateways_own_packets_and_those_between_lans_are_left_alone() {
    with_firewall(&config(), |rig| {
        // As is common where the WAN learns its route from advertisements.
        for forwarding in ["1", "0"] {
            rig.site.gateway.sysctl("net/ipv6/conf/wan/forwarding", forwarding).unwrap();
            for own in [GATEWAY, lan(1, 22), at("fe80::1"), at("ff02::1")] {
                assert_eq!([PEER, at("fe80::2")].map(|from| rig.back(SYN, from, own)), ["own"; 2], "{own}");
            }
            // A DS-Lite tunnel's, in both directions.
            assert_eq!(rig.arrive(&raw(4, at("fd01::1"), GATEWAY, &[0x45; 20])), "own");
            assert!(rig.run_tc(Hook::WanEgress, &raw(4, GATEWAY, at("fd01::1"), &[0x45; 20])).is_ok());
            rig.run_tc(Hook::LanIngress, &frame(Udp, at("fd00::1"), at("2001:db8:2::1"))).unwrap();
            assert_eq!((rig.back(SYN, PEER, HOST).as_str(), rig.sessions()), ("filtered", 0));
        }
    });
}

#[test]
fn extension_headers_hide_nothing() {
    with_firewall(&config(), |rig| {
        let udp = &frame(Udp, PEER, HOST)[TRANSPORT..];
        let options = |count: usize| {
            let chain =
                [[60, 0, 1, 4, 0, 0, 0, 0].repeat(count - 1), vec![17, 0, 1, 4, 0, 0, 0, 0], udp.to_vec()];
            rig.arrive(&raw(60, PEER, HOST, &chain.concat()))
        };
        let routing =
            |kind: u8| rig.arrive(&raw(43, PEER, HOST, &[&[17, 2, kind, 1][..], &[0; 20], udp].concat()));
        assert_eq!([options(1), routing(2)], ["filtered"; 2]);
        rig.out(Udp, HOST, PEER);
        assert_eq!([options(1), options(8), routing(2)], ["tc"; 3]);
        assert_eq!([options(9), routing(0), routing(4)], ["extension_headers"; 3]);
        assert_eq!(rig.arrive(&raw(17, PEER, HOST, &udp[..4])), "malformed");
    });
}

#[test]
fn later_fragments_share_the_fate_of_the_first() {
    with_firewall(&config(), |rig| {
        let fragment = |protocol: u8, id: u8, offset_and_more: u8, bytes: &[u8]| {
            rig.arrive(&raw(
                44,
                PEER,
                HOST,
                &[&[protocol, 0, 0, offset_and_more, 0, 0, 0, id], bytes].concat(),
            ))
        };
        let udp = &frame(Udp, PEER, HOST)[TRANSPORT..];
        let both = |id| [fragment(17, id, 1, &udp[..24]), fragment(17, id, 24, &udp[24..])];
        assert_eq!(both(1), ["filtered"; 2]);
        rig.out(Udp, HOST, PEER);
        assert_eq!(both(2), ["tc"; 2]);
        // A TCP header that is split, and one that is overwritten.
        assert_eq!([fragment(6, 3, 1, &udp[..8]), fragment(6, 2, 8, &udp[..16])], ["fragment"; 2]);
    });
}
