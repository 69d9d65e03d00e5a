//! A disk that is full or read-only, and a store that is corrupt or from another version.

mod removal;
mod salvage;
mod wear;

use std::fs;
use std::net::{Ipv4Addr, UdpSocket};

use gateway::lab::{CLIENT, ControlPoint, Gateway, HOME_LAN, Lab, PUBLIC, Topology, wait_for};
use nix::mount::{MsFlags, mount};
use redb::{Database, TableDefinition};
use serde_json::Value;

use crate::pcp_command::{NONCE, granted, pcp, refused};
use crate::support::*;

const STORE: &str = "/run/lab/state/portgate.redb";
const FILLER: &str = "/run/lab/state/filler";
const META: TableDefinition<&str, &[u8]> = TableDefinition::new("meta");
const MAPPINGS: TableDefinition<u64, &[u8]> = TableDefinition::new("mappings");

/// Mounts, or with `MS_REMOUNT` changes, a small file system on the gateway's `state_dir`.
fn disk(home: &Gateway, flags: MsFlags, size: &str) -> nix::Result<()> {
    let options = format!("size={size}");
    home.host().run(|| mount(Some("tmpfs"), Gateway::STATE_DIR, Some("tmpfs"), flags, Some(&*options)))
}

fn lab_with_small_disk() -> Lab {
    let lab = Topology::home().build(PORTGATE).unwrap();
    disk(lab.gateway("home"), MsFlags::empty(), "2m").unwrap();
    lab
}

fn fill(home: &Gateway) {
    let error = home.host().run(|| fs::write(FILLER, vec![1; 4 << 20])).unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
}

fn map(port: u16) -> String {
    format!("map tcp {port} --external-port {port} --lifetime 3600 --nonce {NONCE}")
}

fn ports(home: &Gateway) -> Vec<u16> {
    let port = |row: &Value| row["internal"].as_str().unwrap().rsplit_once(':').unwrap().1.parse().unwrap();
    home.mappings().unwrap().iter().map(port).collect()
}

/// Returns once the store has failed for this reason, or with `None` once it works.
#[track_caller]
fn await_store(home: &Gateway, error: Option<&str>) {
    wait_for(&format!("the store's error to be {error:?}"), || {
        let status = home.status()?;
        let reported = status["store_error"].as_str();
        Ok(error.map_or(reported.is_none(), |words| reported.is_some_and(|it| it.contains(words))))
    })
    .unwrap();
}

/// Like a power cut: no time to save, and nothing left in the kernel.
fn cut_power(home: &Gateway) {
    home.kill().unwrap();
    home.output(&["detach"]).unwrap();
}

fn assert_every_protocol_is_refused(lab: &Lab) {
    let client = lab.host("client");
    assert_eq!(refused(client, &map(9000)), "NO_RESOURCES");
    let upnpc =
        Outcome::of(client.command("upnpc").args(["-i", "-a", &CLIENT.to_string(), "9000", "9000", "TCP"]));
    assert_contains(&upnpc.stdout, &["failed with code 501"]);
    let (natpmp, mut answer) = (client.udp((CLIENT, 0)).unwrap(), [0; 16]);
    natpmp.send_to(&[0, 2, 0, 0, 0x23, 0x28, 0x23, 0x28, 0, 0, 1, 0], (HOME_LAN, 5351)).unwrap();
    natpmp.recv(&mut answer).unwrap();
    assert_eq!(answer[..4], [0, 130, 0, 4], "out of resources");
    assert_tcp_closed(lab, 9000, 9000);
    assert_contains(&lab.gateway("home").output(&["status"]).unwrap(), &["NOT WRITABLE"]);
}

/// The store works again without a restart, and holds `kept` and a new mapping.
fn assert_recovers(lab: &Lab, kept: &[u16]) {
    let home = lab.gateway("home");
    await_store(home, None);
    granted(lab.host("client"), &map(9001));
    cut_power(home);
    home.start().unwrap();
    assert_eq!(ports(home), [kept, &[9001]].concat());
    assert_tcp_open(lab, 9001, 9001);
}

#[test]
fn a_disk_that_fills_and_turns_read_only_refuses_changes_and_keeps_the_rest() {
    let lab = lab_with_small_disk();
    let (home, client) = (lab.gateway("home"), lab.host("client"));
    home.start().unwrap();
    granted(client, &map(8000));
    fill(home);
    // The file has some free pages of its own.
    let description = "x".repeat(900);
    let fits = |port| pcp(client, &format!("{} --description {description}", map(port))).code == Some(0);
    let kept = Vec::from_iter(8000..(8001..8200).find(|&port| !fits(port)).expect("the disk fills"));
    assert_contains(&home.log(), &["cannot write the store", "No space left"]);
    assert_eq!(ports(home), kept);

    // Linux makes a file system read-only only while no file is open for writing, as after that failure.
    wait_for("the disk to turn read-only", || {
        Ok(!fits(8999) && disk(home, MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY, "8m").is_ok())
    })
    .unwrap();
    await_store(home, Some("Read-only"));
    assert_every_protocol_is_refused(&lab);
    assert_eq!(refused(client, &format!("map tcp 8000 --delete --nonce {NONCE}")), "NO_RESOURCES");
    assert_tcp_open(&lab, 8000, 8000);

    disk(home, MsFlags::MS_REMOUNT, "8m").unwrap();
    assert_recovers(&lab, &kept);
    assert_eq!(home.log().matches("cannot write the store").count(), 1);
}

#[test]
fn a_start_on_a_read_only_disk_restores_the_mappings() {
    let lab = lab_with_small_disk();
    let home = lab.gateway("home");
    home.start().unwrap();
    granted(lab.host("client"), &map(8000));
    granted(lab.host("client"), &map(8001));
    cut_power(home);
    disk(home, MsFlags::MS_REMOUNT | MsFlags::MS_RDONLY, "2m").unwrap();
    // The mapping that these rules close can leave the store only later.
    home.configure("policy.rules = ['deny 8001 any 0-65535', 'allow 1024-65535 any 1024-65535']").unwrap();
    home.start().unwrap();
    await_store(home, Some("Read-only"));
    assert_tcp_open(&lab, 8000, 8000);
    assert_every_protocol_is_refused(&lab);

    home.configure("policy.rules = ['allow 1024-65535 any 1024-65535']").unwrap();
    disk(home, MsFlags::MS_REMOUNT, "2m").unwrap();
    assert_recovers(&lab, &[8000]);
}

#[test]
fn a_start_on_a_full_disk_translates_and_restores_the_mappings() {
    let lab = lab_with_small_disk();
    let home = lab.gateway("home");
    fill(home);
    home.start().unwrap();
    await_store(home, Some("No space left"));
    assert_eq!(connect_out(&lab).1.peer_addr().unwrap().ip(), PUBLIC);
    assert_every_protocol_is_refused(&lab);
    home.host().run(|| fs::remove_file(FILLER)).unwrap();
    assert_recovers(&lab, &[]);

    cut_power(home);
    fill(home);
    home.start().unwrap();
    assert_tcp_open(&lab, 9001, 9001);
    home.stop().unwrap();
}

fn read(home: &Gateway, path: &str) -> Vec<u8> {
    home.host().run(|| fs::read(path)).unwrap()
}

fn change_bytes(home: &Gateway, change: fn(&mut Vec<u8>)) {
    let mut bytes = read(home, STORE);
    change(&mut bytes);
    home.host().run(|| fs::write(STORE, bytes)).unwrap();
}

fn change_rows(home: &Gateway, change: fn(&redb::WriteTransaction)) {
    let database = home.host().run(|| Database::open(STORE)).unwrap();
    let transaction = database.begin_write().unwrap();
    change(&transaction);
    transaction.commit().unwrap();
}

fn announcements(lab: &Lab) -> UdpSocket {
    lab.host("client").udp((Ipv4Addr::new(224, 0, 0, 1), 5350)).unwrap()
}

/// The epoch in the next PCP ANNOUNCE; `None` if the socket's patience ends first.
fn announced_epoch(socket: &UdpSocket) -> Option<u32> {
    let mut datagram = [0; 64];
    while datagram[..4] != [2, 0x80, 0, 0] {
        socket.recv(&mut datagram).ok()?;
    }
    Some(u32::from_be_bytes(datagram[8..12].try_into().unwrap()))
}

fn await_epoch(home: &Gateway, seconds: u64) {
    wait_for("the epoch to run", || Ok(home.count("/epoch")? >= seconds)).unwrap();
}

#[test]
fn a_corrupt_store_is_set_aside_and_clients_are_told() {
    type Damage = fn(&Gateway);
    let damages: [(&str, Damage, &[u16]); 5] = [
        ("truncated", |home| change_bytes(home, |bytes| bytes.truncate(bytes.len() / 2)), &[]),
        ("emptied", |home| change_bytes(home, Vec::clear), &[]),
        ("garbage", |home| change_bytes(home, |bytes| rand::fill(&mut bytes[..])), &[]),
        ("garbage after the header", |home| change_bytes(home, |bytes| rand::fill(&mut bytes[4096..])), &[]),
        (
            "one bad record",
            |home| {
                change_rows(home, |rows| _ = rows.open_table(MAPPINGS).unwrap().insert(1, &b"{"[..]).unwrap())
            },
            &[8001],
        ),
    ];
    // Behind a carrier, the gateway needs its old nonce to learn the address that it announces.
    let lab = start(Topology::cascade());
    let home = lab.gateway("home");
    let device = || {
        let location = ControlPoint::discover(lab.host("client"), CLIENT).unwrap().location.to_string();
        let fetch = "import sys, urllib.request as u; print(u.build_opener(u.ProxyHandler({})).open(sys.argv[1]).read())";
        let description = lab.host("client").output("/usr/bin/python3", &["-c", fetch, &location]).unwrap();
        description.split_once("<UDN>").unwrap().1[..41].to_owned()
    };
    let (first_device, mut corpses) = (device(), Vec::new());
    for (case, damage, saved) in damages {
        for port in [8000, 8001] {
            granted(lab.host("client"), &map(port));
        }
        await_epoch(home, 2);
        home.stop().unwrap();
        damage(home);
        corpses.push(read(home, STORE));
        let listener = announcements(&lab);
        let started = std::time::Instant::now();
        home.start().unwrap();
        let epoch = announced_epoch(&listener).expect(case);
        assert!(u64::from(epoch) <= started.elapsed().as_secs(), "{case}");
        assert_eq!(ports(home), saved, "{case}");
        assert_tcp_closed(&lab, 8000, 8000);
    }
    home.restart().unwrap();
    assert_tcp_open(&lab, 8001, 8001);
    assert_eq!(device(), first_device);
    for (number, corpse) in (1..).zip(corpses) {
        let path = format!("{STORE}.corrupt-{number}");
        assert!(read(home, &path) == corpse, "{path} has changed");
        assert_contains(&home.log(), &[&path]);
    }
}

#[test]
fn a_store_from_a_newer_version_is_refused_untouched() {
    let lab = start(Topology::home());
    let home = lab.gateway("home");
    granted(lab.host("client"), &map(8000));
    home.kill().unwrap();
    let assert_refused = || {
        let before = read(home, STORE);
        Outcome::of(&mut home.command(&["run"])).assert_refused(1, &[STORE, "a newer portgate", "format 2"]);
        assert!(read(home, STORE) == before, "the store has changed");
        assert_tcp_open(&lab, 8000, 8000);
    };
    change_rows(home, |rows| {
        rows.open_table(META).unwrap().insert("format", &b"2"[..]).unwrap();
        rows.open_table(META).unwrap().insert("identity", &b"of another shape"[..]).unwrap();
    });
    assert_refused();

    // That version may also have a redb whose files this one cannot open.
    change_bytes(home, |bytes| bytes[..9].fill(b'4'));
    home.host().write("/run/lab/state/identity.json", r#"{"format":2}"#).unwrap();
    assert_refused();

    home.host().run(|| fs::remove_file(STORE)).unwrap();
    home.start().unwrap();
}

#[test]
fn a_restart_that_lost_nothing_keeps_the_epoch_and_announces_nothing() {
    let lab = start(Topology::cascade());
    let home = lab.gateway("home");
    granted(lab.host("client"), &map(8000));
    await_epoch(home, 2);
    let ends: [fn(&Gateway); 3] = [|home| home.stop().unwrap(), |home| home.kill().unwrap(), cut_power];
    for end in ends {
        let (before, stopped) = (home.count("/epoch").unwrap(), std::time::Instant::now());
        end(home);
        let listener = announcements(&lab);
        listener.set_read_timeout(Some(SILENCE)).unwrap();
        home.start().unwrap();
        home.wait_for_public_address(PUBLIC).unwrap();
        assert_eq!(announced_epoch(&listener), None);
        assert!(home.count("/epoch").unwrap() + 1 >= before + stopped.elapsed().as_secs());
        assert_tcp_open(&lab, 8000, 8000);
    }
}
