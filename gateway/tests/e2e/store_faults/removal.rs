//! The store's files are deleted or replaced under the running daemon.

use std::fs::{self, File, TryLockError};

use gateway::lab::{CLIENT, Gateway, Miniupnpd, Topology, wait_for};
use serde_json::Value;

use super::{STORE, await_store, cut_power, map, ports, read};
use crate::pcp_command::{granted, refused};
use crate::support::*;

/// The lab's own `state_dir` is a mount point, which cannot be removed.
const FOLDER: &str = "/run/lab/state/own";

fn path(name: &str) -> String {
    format!("{FOLDER}/{name}")
}

fn await_files(home: &Gateway, names: &[&str]) {
    let exist = || Ok(home.host().run(|| names.iter().all(|name| fs::exists(path(name)).unwrap())));
    wait_for("the files to be written", exist).unwrap();
}

#[test]
fn a_store_that_is_deleted_or_replaced_is_written_again() {
    let lab = start(Topology::home().config("home", &format!("state_dir = '{FOLDER}'")));
    let (home, client, store) = (lab.gateway("home"), lab.host("client"), &path("portgate.redb"));
    let uuid = || {
        serde_json::from_slice::<Value>(&read(home, &path("identity.json"))).unwrap()["identity"]["uuid"]
            .take()
    };
    let (first_uuid, backup) = (uuid(), &read(home, store));
    let faults: [&(dyn Fn() -> std::io::Result<()> + Sync); 4] = [
        &|| fs::remove_file(store),
        &|| fs::write(STORE, backup).and_then(|()| fs::rename(STORE, store)),
        &|| fs::write(store, backup),
        &|| fs::remove_dir_all(FOLDER),
    ];
    for (port, fault) in (8000..).zip(faults) {
        home.host().run(fault).unwrap();
        granted(client, &map(port));
        cut_power(home);
        home.start().unwrap();
        assert_eq!(ports(home), Vec::from_iter(8000..=port));
    }

    // No request is needed for the daemon to notice.
    for name in ["lock", "identity.json", "portgate.redb"] {
        home.host().run(|| fs::remove_file(path(name))).unwrap();
        await_files(home, &[name]);
    }
    let lock = home.host().run(|| File::open(path("lock"))).unwrap();
    assert!(matches!(lock.try_lock(), Err(TryLockError::WouldBlock)));

    // Where the store cannot be written again, nothing is acknowledged.
    let aside = format!("{FOLDER}-aside");
    wait_for("a file to take the folder's place", || {
        Ok(home.host().run(|| {
            let _ = fs::remove_dir_all(&aside);
            fs::rename(FOLDER, &aside).and_then(|()| fs::write(FOLDER, "")).is_ok()
        }))
    })
    .unwrap();
    assert_eq!(refused(client, &map(9000)), "NO_RESOURCES");
    await_store(home, Some(""));
    home.host().run(|| fs::remove_file(FOLDER)).unwrap();
    await_store(home, None);
    cut_power(home);
    home.start().unwrap();
    assert_eq!((ports(home), uuid()), (Vec::from_iter(8000..8004), first_uuid));
    assert_tcp_open(&lab, 8003, 8003);
}

#[test]
fn the_list_of_routers_is_written_again_with_its_folder() {
    let topology = Topology::cascade().router("carrier").config("home", &format!("state_dir = '{FOLDER}'"));
    let lab = topology.build(PORTGATE).unwrap();
    let _router = Miniupnpd::start(lab.host("carrier"), "wan", "lan", Miniupnpd::UPNP_ALONE).unwrap();
    let home = lab.gateway("home");
    home.configure("upstream.protocols = ['upnp']").unwrap();
    home.start().unwrap();
    home.wait_for_public_address(Miniupnpd::REPORTED).unwrap();
    upnpc(&lab, &format!("-a {CLIENT} 8000 8000 TCP"));
    await_files(home, &["routers.json"]);
    let routers = read(home, &path("routers.json"));
    home.host().run(|| fs::rename(FOLDER, format!("{FOLDER}-aside"))).unwrap();
    await_files(home, &["portgate.redb", "identity.json", "lock", "routers.json"]);
    assert_eq!(read(home, &path("routers.json")), routers);
}
