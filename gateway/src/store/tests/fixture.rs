//! `format-1.redb` is never written again: it stands for the stores that users have.

use std::time::Instant;

use super::*;
use crate::net::{Host, Internal};
use crate::wire::pcp::UnknownOption;

const IDENTITY: Identity = Identity {
    uuid: Uuid::from_u128(0x0123_4567_89ab_4def_8123_4567_89ab_cdef),
    boot_id: 3,
    secret: [9; 32],
};

/// The clocks when it was written, in 2020.
fn written(now: Instant) -> Clock {
    Clock {
        now,
        reading: Reading { boot: Uuid::from_u128(1), monotonic_ms: 100_000, unix_ms: 1_600_000_000_000 },
    }
}

fn epoch(now: Instant) -> Epoch {
    Epoch { began: now - Duration::from_secs(50), address: "203.0.113.1".parse().ok() }
}

fn at(endpoint: &str) -> SocketAddr {
    endpoint.parse().unwrap()
}

fn records(now: Instant) -> Vec<Record> {
    let upnp = |internal: &str, external: &str| Mapping {
        id: MappingId(0),
        protocol: Protocol::TCP,
        internal: at(internal).into(),
        target: external.parse().map_or(Target::Pinhole, Target::nat),
        extent: if at(internal).port() == 0 { Extent::AllPorts } else { Extent::ONE_PORT },
        owner: Owner::UPNP,
        description: String::new(),
        filters: Vec::new(),
        enabled: true,
        expires: Some(now + HOUR),
        joint: None,
        upstream: None,
        has_chosen_address: false,
        outer_address: None,
    };
    let client = |endpoint: &str| PcpData::new(Nonce([3; 12]), at(endpoint));
    let pcp = |internal: &str, external: &str| Mapping {
        owner: Owner::Pcp(client(internal)),
        ..upnp(internal, external)
    };
    let filter =
        |prefix: &str, port: Option<u16>| Filter { prefix: prefix.parse().unwrap(), port: port.map(Port) };
    let half = |nonce, public: &str| {
        let suggestion =
            Suggestion { address: "203.0.113.1".parse().ok(), port: Some(Port(9000)), exact: true };
        Some(UpstreamHalf {
            uplink: crate::net::UplinkId::FIRST,
            nonce,
            suggestion,
            public: public.parse().ok(),
        })
    };
    let live = [
        Mapping {
            description: "caf\u{e9} \"quoted\"\n".into(),
            ..upnp("192.168.1.10:8000", "203.0.113.1:8080")
        },
        // Disabled, without a lease, and with names for its hosts.
        Mapping {
            enabled: false,
            expires: None,
            filters: vec![filter("198.51.100.7/32", None)],
            owner: Owner::Upnp(UpnpData {
                client_name: Some("console".into()),
                remote_host_name: Some("peer.example".into()),
                ignored_port: None,
            }),
            ..upnp("192.168.1.10:8001", "203.0.113.1:8001")
        },
        // Every port, by UPnP, and every protocol, by PCP.
        Mapping {
            owner: Owner::Upnp(UpnpData { ignored_port: Some(Port(1)), ..UpnpData::NONE }),
            ..upnp("192.168.1.11:0", "203.0.113.1:0")
        },
        Mapping { protocol: Protocol::ALL, ..pcp("192.168.1.11:0", "203.0.113.1:0") },
        Mapping { protocol: Protocol::UDP, ..upnp("255.255.255.255:9", "203.0.113.1:9") },
        Mapping { owner: Owner::NatPmp, ..upnp("192.168.1.10:8002", "203.0.113.1:8002") },
        Mapping { owner: Owner::Configured, expires: None, ..upnp("192.168.1.10:22", "203.0.113.1:2222") },
        // A port set for a third party.
        Mapping {
            internal: at("192.168.1.12:6000").into(),
            protocol: Protocol::UDP,
            extent: Extent::Ports(4.try_into().unwrap()),
            filters: vec![filter("198.51.100.0/24", Some(53))],
            owner: Owner::Pcp(PcpData { parity: true, ..client("192.168.1.10:5350") }),
            ..pcp("192.168.1.10:5350", "203.0.113.1:6000")
        },
        Mapping {
            extent: Extent::Peer(at("198.51.100.7:443")),
            ..pcp("192.168.1.10:8003", "203.0.113.1:8003")
        },
        // Relayed: for a PCP client, and without a NAT here.
        Mapping {
            owner: Owner::Pcp(PcpData {
                prefer_failure: true,
                unknown_options: vec![UnknownOption { code: 200, data: vec![1, 2, 3] }],
                ..PcpData::new(Nonce([4; 12]), at("192.168.1.10:40000"))
            }),
            upstream: half(Some(Nonce([4; 12])), "203.0.113.1:9000"),
            ..upnp("192.168.1.10:8004", "100.64.0.2:9000")
        },
        Mapping {
            target: Target::Untranslated,
            upstream: half(None, "203.0.113.1:9001"),
            ..upnp("192.168.1.10:8005", "192.168.1.10:8005")
        },
        // An IPv6 pinhole.
        Mapping {
            filters: vec![filter("2001:db8:2::/48", None)],
            ..pcp("[2001:db8:1::10]:8006", "[2001:db8:1::10]:8006")
        },
        // NAT64: MAP, then PEER.
        pcp("[2001:db8:1::10]:8007", "203.0.113.1:8007"),
        Mapping {
            extent: Extent::Peer(at("198.51.100.7:443")),
            owner: Owner::Pcp(PcpData {
                embedded_remote: Some(at("[64:ff9b::c633:6407]:443")),
                ..client("[2001:db8:1::10]:8008")
            }),
            ..pcp("[2001:db8:1::10]:8008", "203.0.113.1:8008")
        },
        // A host behind a B4.
        Mapping {
            internal: Internal {
                host: Host { tunnel: "2001:db8:3::1".parse().ok(), address: [192, 168, 1, 10].into() },
                port: Port(8009),
            },
            ..pcp("[2001:db8:3::1]:40000", "203.0.113.1:8009")
        },
    ];
    let asked_for =
        Mapping { upstream: half(None, "none yet"), ..upnp("192.168.1.10:8010", "100.64.0.2:8010") };
    let all = live.map(|mapping| (mapping, true)).into_iter().chain([(asked_for, false)]);
    (1..)
        .zip(all)
        .map(|(id, (mapping, live))| Record { mapping: Mapping { id: MappingId(id), ..mapping }, live })
        .collect()
}

#[test]
fn every_kind_of_record_in_format_1_is_read() {
    let (dir, now) = (tempfile::tempdir().unwrap(), Instant::now());
    std::fs::write(dir.path().join(folder::STORE), include_bytes!("format-1.redb")).unwrap();
    let (store, contents) = Store::open(dir.path(), &written(now)).unwrap();
    assert_eq!(contents.records, records(now));
    assert_eq!(contents.epoch, Some(epoch(now)));
    assert_eq!(contents.identity, Identity { boot_id: 4, ..IDENTITY });
    assert!(store.is_writable());
}
