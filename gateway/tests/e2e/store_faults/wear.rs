//! What requests write. The lab's files are in memory, so these tests count the blocks that change.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::time::SystemTime;

use gateway::lab::{CLIENT, ControlPoint, Gateway, Topology};

use super::cut_power;
use super::salvage::add;
use crate::pcp_command::{NONCE, granted, pcp};
use crate::support::*;

const BLOCK: usize = 4096;

type Files = BTreeMap<PathBuf, (SystemTime, Vec<u8>)>;

fn files(gateway: &Gateway) -> Files {
    gateway.host().run(|| {
        let paths = fs::read_dir(Gateway::STATE_DIR).unwrap().map(|entry| entry.unwrap().path());
        let file = |path: &PathBuf| (path.metadata().unwrap().modified().unwrap(), fs::read(path).unwrap());
        paths.filter(|path| path.is_file()).map(|path| (path.clone(), file(&path))).collect()
    })
}

fn changed_bytes(before: &Files, after: &Files) -> usize {
    let blocks = after.iter().flat_map(|(path, (_, bytes))| {
        let mut old = before.get(path).map_or(&[][..], |(_, old)| old).chunks(BLOCK);
        bytes.chunks(BLOCK).filter(move |&block| old.next() != Some(block))
    });
    blocks.count() * BLOCK
}

#[test]
fn a_repeat_writes_nothing_and_a_renewal_little_and_none_is_lost() {
    const RENEWALS: usize = 12;
    let lab = start(Topology::cascade());
    let (home, carrier, client) = (lab.gateway("home"), lab.gateway("carrier"), lab.host("client"));
    let point = ControlPoint::discover(client, CLIENT).unwrap();
    let repeat = || {
        // Version 1 gives a permanent mapping, and version 2, which upnpc speaks, gives a week.
        add(&point, 8002, "", "1", "0");
        upnpc(&lab, &format!("-a {CLIENT} 8000 8000 TCP 0"));
        home.output(&["mappings", "add", "tcp", "2222", &format!("{CLIENT}:22")]).unwrap();
        pcp(client, &format!("map tcp 7000 --delete --nonce {NONCE}"));
    };
    repeat();
    assert!(home.mappings().unwrap()[1]["expires_in"].is_u64());
    let before = files(home);
    repeat();
    assert!(files(home) == before, "a request that changes nothing has written");

    // Each asks for so much more than is left that it goes upstream too, as one at half the lifetime does.
    let renew = |round: usize| {
        let lifetime = if round.is_multiple_of(2) { 7200 } else { 600 };
        granted(client, &format!("map tcp 8001 --external-port 8001 --lifetime {lifetime} --nonce {NONCE}"));
    };
    (1..=3).for_each(renew);
    let mut written = [0; 2];
    for round in 0..=RENEWALS {
        let before = [home, carrier].map(files);
        renew(round);
        for ((sum, gateway), before) in written.iter_mut().zip([home, carrier]).zip(before) {
            *sum += changed_bytes(&before, &files(gateway));
        }
    }
    assert!(written.iter().all(|sum| (BLOCK..=8192).contains(&(sum / (RENEWALS + 1)))), "{written:?}");

    cut_power(home);
    home.start().unwrap();
    let rows = home.mappings().unwrap();
    let renewed = rows.iter().find(|row| row["internal"] == format!("{CLIENT}:8001")).unwrap();
    assert!((7000..=7200).contains(&renewed["expires_in"].as_u64().unwrap()), "{renewed}");
}
