//! Subscribers get one address of a pool, and ports in blocks.

use std::collections::{HashMap, HashSet};
use std::net::{SocketAddr, SocketAddrV4};
use std::time::Instant;

use gateway_common::pool::{Block, BlockKey};

use super::packets::SYN;
use super::rig::*;
use crate::config::Config;
use crate::datapath::pins::Pins;
use crate::datapath::programs::Hook;
use crate::datapath::sys::{Cursor, Scan, Table};
use crate::net::Protocol;
use crate::table::{Entry, Kernel, Target};

fn pooled(keys: &str) -> Config {
    let text = format!("lan.interfaces = ['lan']\nwan.interface = 'wan'\n{keys}");
    Config::parse("test", text.as_bytes()).unwrap()
}

fn block(external: SocketAddrV4, len: u16) -> SocketAddrV4 {
    SocketAddrV4::new(*external.ip(), (external.port() - 1024) / len)
}

#[test]
fn a_subscriber_keeps_one_address() {
    on_every_path(&pooled("wan.addresses = ['192.0.2.8/30']"), |rig| {
        let mut used = HashSet::new();
        for host in 10..40 {
            let addresses =
                HashSet::<_>::from_iter((0..5).map(|port| *rig.connect(lan(host, 5000 + port), PEER).ip()));
            assert_eq!(addresses.len(), 1);
            used.extend(addresses.iter().map(|address| address.octets()));
        }
        assert_eq!(used, HashSet::from_iter((8..12).map(|last| [192, 0, 2, last])));
        assert_eq!(rig.receive(SYN, PEER, "192.0.2.9:22".parse().unwrap()), dropped("filtered"));
    });
}

#[test]
fn blocks_are_handed_out_on_demand_and_come_back() {
    let keys = "wan.addresses = ['192.0.2.8/31']\nwan.ports = '1024-1087'\n\
                carrier.port_block = 16\ncarrier.blocks_per_subscriber = 2\nnat.port_sharing = 'never'";
    let mut rig = Rig::new(&pooled(keys));
    for first in [10, 20] {
        let mut holders = HashMap::new();
        let hosts =
            (0..32).map(|port| lan(first, 5000 + port)).chain((1..7).map(|host| lan(first + host, 5000)));
        for host in hosts {
            let external = rig.send(SYN, host, PEER).translated().from;
            assert_eq!(*holders.entry(block(external, 16)).or_insert(*host.ip()), *host.ip());
        }
        assert_eq!(holders.len(), 8);
        let before = rig.datapath.report().unwrap().drops;
        for host in [lan(first, 6000), lan(99, 5000)] {
            rig.run(Hook::WanEgress, &SYN.between(host, PEER).frame(), 0);
        }
        let after = rig.datapath.report().unwrap().drops;
        for reason in ["ports_exhausted", "pool_exhausted"] {
            assert_eq!(after[reason], before.get(reason).unwrap_or(&0) + 1);
        }
        rig.wait(600);
        rig.sweep();
    }
}

#[test]
fn a_fixed_block_follows_from_the_address() {
    let keys = "wan.addresses = ['192.0.2.8/30']\ncarrier.port_block = 512\ncarrier.deterministic = '192.168.1.0/24'";
    let rig = Rig::new(&pooled(keys));
    for host in [10, 63, 64, 254] {
        let expected = SocketAddrV4::new([192, 0, 2, 8 + host / 64].into(), u16::from(host) % 64);
        assert_eq!(block(rig.connect(lan(host, 40_000), PEER), 512), expected);
    }
}

#[test]
fn a_subscriber_whose_address_has_filled_up_finds_another() {
    let keys = "wan.addresses = ['192.0.2.8/31']\nwan.ports = '1024-1039'\ncarrier.port_block = 16";
    let mut rig = Rig::new(&pooled(keys));
    let taken = rig.connect(lan(10, 5000), PEER);
    // A refused suggestion leaves the subscriber on that address, with no block.
    let entry = Entry {
        protocol: Protocol::UDP,
        internal: SocketAddr::V4(lan(11, 5000)).into(),
        target: Target::nat(taken),
        public: None,
        remote: None,
        deadline: None,
        filters: &[],
        enabled: true,
        hold_down: false,
        range: None,
        rank: crate::table::Rank::Client,
    };
    assert!(rig.datapath.claim(&entry, Instant::now()).is_err());
    rig.run(Hook::WanEgress, &SYN.between(lan(11, 5000), PEER).frame(), 0);
    assert_ne!(rig.connect(lan(11, 5000), PEER).ip(), taken.ip());
}

#[test]
fn no_mapping_is_made_in_a_block_that_is_being_taken_back() {
    let config =
        pooled("wan.ports = '1024-1055'\ncarrier.port_block = 16\ncarrier.blocks_per_subscriber = 1");
    let mut rig = Rig::new(&config);
    rig.connect(lan(10, 5000), PEER);
    rig.wait(600);
    // As another CPU leaves the block between closing and removing it.
    let blocks = Table::<BlockKey, Block>::open(&Pins::at(&config.pin_dir).maps().join("blocks")).unwrap();
    let (key, block) = blocks.batch(Cursor::default()).unwrap().entries.pop().unwrap();
    block.uses.set(Block::CLOSED);
    blocks.set(&key, block).unwrap();
    rig.run(Hook::WanEgress, &SYN.between(lan(10, 5001), PEER).frame(), 0);
    assert_eq!(rig.datapath.report().unwrap().drops.get("ports_exhausted"), Some(&1));
    rig.sweep();
    assert!(blocks.get(&key).is_err());
    rig.connect(lan(10, 5001), PEER);
}
