use std::net::SocketAddr;
use std::time::Duration;

use super::clock::Reading;
use super::*;
use crate::net::{Filter, Nonce, Port, Protocol};
use crate::table::{Mapping, Owner, PcpOwner, UpstreamHalf, Wish, Wording};

const HOUR: Duration = Duration::from_hours(1);

fn record(clock: &Clock) -> Record {
    let client: SocketAddr = "192.168.1.10:8000".parse().unwrap();
    let mapping = Mapping {
        id: MappingId(7),
        protocol: Protocol::UDP,
        internal: client.into(),
        external: "100.64.0.2:9000".parse().unwrap(),
        ports: 3.try_into().unwrap(),
        remote: "198.51.100.7:53".parse().ok(),
        owner: Owner::Pcp(PcpOwner { nonce: Nonce([3; 12]), client, prefer_failure: true }),
        description: "caf\u{e9} \"quoted\"\n".into(),
        wording: Wording {
            client: Some("console".into()),
            remote_host: Some("peer.example".into()),
            ignored_port: Some(Port(1)),
            parity: true,
            unknown_options: vec![crate::wire::pcp::UnknownOption { code: 100, data: vec![1, 2, 3] }],
            unknown_answers: Vec::new(),
        }
        .boxed(),
        filters: vec![Filter { prefix: "198.51.100.0/24".parse().unwrap(), port: Some(Port(53)) }],
        enabled: true,
        expires: Some(clock.now + HOUR),
        upstream: Some(UpstreamHalf {
            nonce: Some(Nonce([3; 12])),
            wish: Wish { address: None, port: Some(Port(9000)), exact: true },
            public: "203.0.113.1:9000".parse().ok(),
        }),
    };
    Record { mapping, live: true }
}

#[test]
fn what_is_committed_comes_back_whole() {
    let (dir, clock) = (tempfile::tempdir().unwrap(), Clock::read().unwrap());
    let (store, first) = Store::open(dir.path(), &clock).unwrap();
    let (kept, mut deleted) = (record(&clock), record(&clock));
    deleted.mapping.id = MappingId(8);
    let epoch = Epoch { began: clock.now - Duration::from_secs(5), address: "203.0.113.1".parse().ok() };
    let puts = [&kept, &deleted].map(|record| Write::Put(Box::new(record.clone())));
    store.commit(&puts, &clock).unwrap();
    store.commit(&[Write::Delete(MappingId(8)), Write::Epoch(epoch)], &clock).unwrap();
    drop(store);
    let (_, second) = Store::open(dir.path(), &clock).unwrap();
    assert_eq!((second.records, second.epoch), (vec![kept], Some(epoch)));
    assert_eq!(second.identity, Identity { boot_id: 2, ..first.identity });
}

#[test]
fn a_record_without_wording_opens() {
    let stored = br#"{"live":true,"protocol":6,"internal":"192.168.1.10:8000","tunnel":null,
        "external":"203.0.113.1:8080","ports":1,"remote":null,"owner":"upnp","description":"game",
        "filters":[],"enabled":true,"expires":null,"upstream":null}"#;
    let mapping = record::decode(MappingId(1), stored, &Clock::read().unwrap()).unwrap().mapping;
    assert_eq!((mapping.external.port(), mapping.wording), (8080, None));
}

#[test]
fn a_store_in_use_or_from_a_newer_version_is_refused() {
    let (dir, clock) = (tempfile::tempdir().unwrap(), Clock::read().unwrap());
    let refusal = || format!("{:#}", Store::open(dir.path(), &clock).err().unwrap());
    let (store, _) = Store::open(dir.path(), &clock).unwrap();
    assert!(refusal().contains("another portgate"));
    let transaction = store.database.begin_write().unwrap();
    put(&transaction, "format", &(FORMAT + 1)).unwrap();
    transaction.commit().unwrap();
    drop(store);
    assert!(refusal().contains("a newer portgate"));
}

#[test]
fn a_wall_clock_that_jumps_neither_ends_nor_extends_a_lease() {
    let now = std::time::Instant::now();
    let at = |boot: u128, uptime: u64, unix: u64| Clock {
        now,
        reading: Reading { boot: Uuid::from_u128(boot), monotonic_ms: uptime * 1000, unix_ms: unix * 1000 },
    };
    let lease = at(1, 100, 1_800_000_000).moment(now + HOUR);
    for (case, clock, left) in [
        ("set forward a year", at(1, 110, 1_831_536_000), 3590),
        ("set back to 1970", at(1, 110, 5), 3590),
        ("rebooted ten minutes later", at(2, 20, 1_800_000_600), 3000),
        ("rebooted into 1970", at(2, 20, 20), 3580),
        ("rebooted a day later", at(2, 20, 1_800_086_400), 0),
    ] {
        assert_eq!(clock.instant(lease).saturating_duration_since(now).as_secs(), left, "{case}");
    }
}
