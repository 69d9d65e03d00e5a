mod damage;
mod fixture;
mod writes;

use std::net::SocketAddr;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::clock::Reading;
use super::*;
use crate::net::{Filter, Nonce, Port, Protocol, UplinkId};
use crate::table::{
    Extent, Lease, Mapping, MappingId, Owner, PcpData, Suggestion, Target, UpnpData, UpstreamHalf,
};

const HOUR: Duration = Duration::from_hours(1);

fn record(clock: &Clock) -> Record {
    let client: SocketAddr = "192.168.1.10:8000".parse().unwrap();
    let mapping = Mapping {
        id: MappingId(7),
        protocol: Protocol::UDP,
        internal: client.into(),
        target: Target::nat("100.64.0.2:9000".parse().unwrap()),
        extent: Extent::Peer("198.51.100.7:53".parse().unwrap()),
        owner: Owner::Pcp(PcpData {
            prefer_failure: true,
            parity: true,
            embedded_remote: Some("[64:ff9b::c633:6407]:443".parse().unwrap()),
            unknown_options: vec![crate::wire::pcp::UnknownOption { code: 100, data: vec![1, 2, 3] }],
            ..PcpData::new(Nonce([3; 12]), client)
        }),
        description: "caf\u{e9} \"quoted\"\n".into(),
        filters: vec![Filter { prefix: "198.51.100.0/24".parse().unwrap(), port: Some(Port(53)) }],
        enabled: true,
        expires: Some(clock.now + HOUR),
        joint: None,
        has_chosen_address: false,
        outer_address: None,
        upstream: Some(UpstreamHalf {
            uplink: UplinkId::FIRST,
            nonce: Some(Nonce([3; 12])),
            suggestion: Suggestion { address: None, port: Some(Port(9000)), exact: true },
            public: "203.0.113.1:9000".parse().ok(),
        }),
    };
    Record { mapping, live: true }
}

#[test]
fn what_is_committed_comes_back_whole() {
    let (dir, clock) = (tempfile::tempdir().unwrap(), Clock::read().unwrap());
    let (mut store, first) = Store::open(dir.path(), &clock).unwrap();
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
fn every_owner_extent_and_target_comes_back_whole() {
    let clock = Clock::read().unwrap();
    let (timeline, base) = (Timeline::resume(None, &clock), record(&clock).mapping);
    let (client_name, remote_host_name) = (Some("console".into()), Some("peer.example".into()));
    let upnp = Owner::Upnp(UpnpData { client_name, remote_host_name, ignored_port: Some(Port(1)) });
    let at = |text: &str| text.parse::<SocketAddr>().unwrap().into();
    let second = UplinkId::at(1);
    let lease = |owner, expires| Lease { owner, description: "other".into(), expires };
    let pcp = PcpData { prefer_failure: true, ..PcpData::new(Nonce([4; 12]), base.internal.endpoint()) };
    let single = Mapping { owner: Owner::Pcp(pcp), extent: Extent::ONE_PORT, ..base.clone() };
    let pair = single.with_lease(lease(Owner::NatPmp, Some(clock.now + HOUR * 2)));
    for mapping in [
        pair.with_lease(lease(upnp.clone(), None)),
        pair,
        Mapping { owner: upnp, extent: Extent::AllPorts, internal: at("192.168.1.10:0"), ..base.clone() },
        Mapping { owner: Owner::NatPmp, extent: Extent::Ports(3.try_into().unwrap()), ..base.clone() },
        Mapping { owner: Owner::Added, target: Target::Untranslated, ..base.clone() },
        Mapping { owner: Owner::Configured, ..base.clone() },
        Mapping {
            extent: Extent::Range(10_001.try_into().unwrap()),
            has_chosen_address: true,
            ..base.clone()
        },
        Mapping {
            target: Target::Nat { uplink: second, external: "100.64.0.2:9000".parse().unwrap() },
            upstream: base.upstream.map(|half| UpstreamHalf { uplink: second, ..half }),
            ..base.clone()
        },
        Mapping { target: Target::Pinhole, internal: at("[2001:db8::1]:80"), ..base.clone() },
    ] {
        let written = Record { mapping, live: true };
        let bytes = record::encode(&written, timeline).unwrap();
        assert_eq!(record::decode(base.id, &bytes, timeline).unwrap(), written);
    }
}

#[test]
fn a_record_without_its_optional_fields_opens() {
    let stored = br#"{"live":true,"protocol":6,"internal":"192.168.1.10:8000","tunnel":null,
        "external":"203.0.113.1:8080","ports":1,"remote":null,"owner":"upnp","description":"game",
        "filters":[],"enabled":true,"expires":null,"upstream":null}"#;
    let timeline = Timeline::resume(None, &Clock::read().unwrap());
    let mapping = record::decode(MappingId(1), stored, timeline).unwrap().mapping;
    assert_eq!((mapping.external().port(), mapping.owner), (8080, Owner::UPNP));
}

fn numbered(ids: std::ops::Range<u64>, clock: &Clock) -> Vec<Record> {
    let Record { mapping, live } = record(clock);
    ids.map(|id| Record { mapping: Mapping { id: MappingId(id), ..mapping.clone() }, live }).collect()
}

fn puts(records: &[Record]) -> Vec<Write> {
    records.iter().map(|record| Write::Put(Box::new(record.clone()))).collect()
}

#[test]
fn a_store_in_use_is_refused() {
    let (dir, clock) = (tempfile::tempdir().unwrap(), Clock::read().unwrap());
    let _first = Store::open(dir.path(), &clock).unwrap();
    assert!(format!("{:#}", Store::open(dir.path(), &clock).err().unwrap()).contains("another portgate"));
}

#[test]
fn a_rewrite_leaves_exactly_what_it_is_given_even_if_the_file_has_gone_or_gone_bad() {
    let faults: [fn(&Path) -> std::io::Result<()>; 3] =
        [|_| Ok(()), |path| std::fs::remove_file(path), |path| std::fs::write(path, "garbage")];
    for fault in faults {
        let (dir, clock) = (tempfile::tempdir().unwrap(), Clock::read().unwrap());
        let (mut store, _) = Store::open(dir.path(), &clock).unwrap();
        store.commit(&puts(&numbered(1..4, &clock)), &clock).unwrap();
        store.database = None;
        fault(&store.folder.store()).unwrap();
        let mut wanted = numbered(2..5, &clock);
        wanted[0].mapping.enabled = false;
        store.rewrite(&puts(&wanted), &clock).unwrap();
        drop(store);
        assert_eq!(Store::open(dir.path(), &clock).unwrap().1.records, wanted);
    }
}

#[test]
fn a_rewrite_spares_a_store_that_was_mounted_late() {
    let (dirs, clock) = ([(); 2].map(|()| tempfile::tempdir().unwrap()), Clock::read().unwrap());
    let [mut own, other] = dirs.each_ref().map(|dir| Store::open(dir.path(), &clock).unwrap().0);
    let (path, late) = (own.folder.store(), other.folder.store());
    drop(other);
    std::fs::rename(late, &path).unwrap();
    let bytes = std::fs::read(&path).unwrap();
    assert!(own.rewrite(&[], &clock).unwrap_err().to_string().contains("another store"));
    assert!(std::fs::read(&path).unwrap() == bytes);
}

#[test]
fn damage_anywhere_is_harmless_or_noticed() {
    let (dir, clock) = (tempfile::tempdir().unwrap(), Clock::read().unwrap());
    let (mut store, _) = Store::open(dir.path(), &clock).unwrap();
    let records = numbered(1..40, &clock);
    store.commit(&puts(&records), &clock).unwrap();
    drop(store);
    let folder = Folder::at(dir.path());
    let whole = std::fs::read(folder.store()).unwrap();
    let used: Vec<_> = (0..whole.len()).filter(|&at| whole[at] != 0).collect();
    let (mut rng, mut noticed) = (SmallRng::seed_from_u64(1), 0);
    for round in 0..150 {
        let mut bytes = whole.clone();
        let at = used[rng.random_range(0..used.len())];
        match round % 3 {
            0 => bytes.truncate(at),
            1 => bytes[at] ^= 1 << rng.random_range(0..8),
            // redb's header.
            _ => bytes[at % 320] ^= 1 << rng.random_range(0..8),
        }
        std::fs::write(folder.store(), &bytes).unwrap();
        let survey = Survey::of(&folder, &clock).unwrap();
        match survey.condition {
            Condition::Corrupt(_) => noticed += 1,
            _ => assert!(survey.records == records, "round {round}"),
        }
        assert!(std::fs::read(folder.store()).unwrap() == bytes, "round {round}");
    }
    assert!(noticed >= 75, "{noticed}");
}

#[test]
fn a_wall_clock_that_jumps_neither_ends_nor_extends_a_lease() {
    const TODAY: u64 = 1_800_000_000;
    let now = std::time::Instant::now();
    let at = |(boot, uptime, unix): (u128, u64, u64)| Clock {
        now,
        reading: Reading { boot: Uuid::from_u128(boot), monotonic_ms: uptime * 1000, unix_ms: unix * 1000 },
    };
    for (case, granted, starts, left) in [
        ("set forward a year", TODAY, vec![(1, 110, TODAY + 31_536_000)], 3590),
        ("set back to 1970", TODAY, vec![(1, 110, 5)], 3590),
        ("rebooted ten minutes later", TODAY, vec![(2, 20, TODAY + 600)], 3000),
        ("rebooted a day later", TODAY, vec![(2, 20, TODAY + 86_400)], 0),
        ("rebooted into 1970", TODAY, vec![(2, 20, 20)], 3580),
        ("rebooted into 2100", TODAY, vec![(2, 20, 4_102_444_800)], 3580),
        ("rebooted out of 1970", 100, vec![(2, 20, TODAY)], 3580),
        ("rebooted into 1970 again and again", TODAY, (2..12).map(|boot| (boot, 300, 300)).collect(), 600),
    ] {
        let mut clock = at((1, 100, granted));
        let mut timeline = Timeline::resume(None, &clock);
        let lease = timeline.moment(now + HOUR);
        for start in starts {
            timeline = Timeline::resume(Some(timeline.mark(&clock)), &at(start));
            clock = at(start);
        }
        assert_eq!(timeline.instant(lease).saturating_duration_since(now).as_secs(), left, "{case}");
    }
}
