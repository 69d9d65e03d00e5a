//! Counts every quota, block and reference afresh from the tables, and compares that with the kernel's own counts.

use std::collections::BTreeMap;

use gateway_common::account::{AccountKey, Lane, SessionTable, protocol_index};
use gateway_common::endpoint::{Address, Endpoint};
use gateway_common::mapping::{CHARGED, COUNTED, IN_RANGE};
use gateway_common::pool::{Block, BlockKey, Division, Holding};
use gateway_common::resize::Resizable;
use gateway_common::session::State;

use super::rig::Rig;
use crate::datapath::Datapath;
use crate::datapath::pins::Pins;
use crate::datapath::slots::SlotTable;
use crate::datapath::sys::{Scan, Table};

/// Each count that is not zero, by a name that says whose it is.
#[derive(Debug, Default, PartialEq)]
struct Counts(BTreeMap<String, i64>);

impl Counts {
    fn add(&mut self, name: String, amount: impl Into<i64>) {
        let amount = amount.into();
        if amount != 0 {
            *self.0.entry(name).or_default() += amount;
        }
    }

    fn add_session(&mut self, table: SessionTable, account: AccountKey, lane: Lane, state: State) {
        assert!(state.has(State::COUNTED) && !state.has(State::GONE), "{state:?}");
        self.add(format!("sessions in table {}", table as u32), 1);
        if !state.has(State::CUT) {
            self.add(format!("visitors in table {}", table as u32), state.is_visitor());
            self.add(format!("{account:?}, lane {}", lane.0), 1);
            self.add(format!("{account:?}, uses"), 1);
        }
    }

    fn add_port(&mut self, account: AccountKey, protocol: u8) {
        self.add(format!("{account:?}, ports {}", protocol_index(protocol)), 1);
        self.add(format!("{account:?}, uses"), 1);
    }
}

impl Rig {
    #[track_caller]
    pub fn assert_counts_are_right(&self) {
        assert_counts_are_right(&self.datapath);
    }
}

/// No packet may be under way. Returns how many counts are not zero.
#[track_caller]
pub fn assert_counts_are_right(datapath: &Datapath) -> usize {
    let (mut kept, mut found) = (Counts::default(), Counts::default());
    count_sessions(datapath, &mut found);
    count_mappings(datapath, &mut kept, &mut found);
    read_accounts(datapath, &mut kept);
    count_holders(datapath, &mut kept, &mut found);
    let names = kept.0.keys().chain(found.0.keys());
    let drift = BTreeMap::from_iter(names.map(|name| (name, (kept.0.get(name), found.0.get(name)))));
    let drift = Vec::from_iter(drift.into_iter().filter(|(_, (kept, found))| kept != found));
    assert!(drift.is_empty(), "the kernel's count, and then that of the tables: {drift:?}");
    kept.0.len()
}

fn maps() -> std::path::PathBuf {
    Pins::at(&super::rig::config().pin_dir).maps()
}

fn count_sessions(datapath: &Datapath, found: &mut Counts) {
    let flows = datapath.maps.flows.for_each(|key, flow| {
        let (state, host, external) = (flow.state(), key.near.address, flow.translated(&key));
        if !key.is_outbound() {
            return;
        }
        let account = AccountKey::subscriber(datapath.subscriber_at(host));
        found.add_session(SessionTable::Nat, account, Lane::of(state.is_visitor(), key.near.port), state);
        found.add(format!("uses of {host:?}"), host.is_stand_in());
        if !state.has(State::CUT) {
            assert!(datapath.twin_of(&key, &flow).is_some(), "{:?} has no inbound flow", key.near);
            let mapping = datapath.maps.mappings.get(&external).expect("a session has a mapping");
            assert!(flow.is_sharer() || mapping.id.get() == flow.mapping, "{external:?} has been taken anew");
            found.add(format!("sharers of {external:?}"), flow.is_sharer());
            found.add(format!("connections of {external:?}"), !flow.is_sharer() && state.is_established());
        }
    });
    flows.unwrap();
    let sessions = datapath.maps.firewall6.sessions.for_each(|tuple, session| {
        let lane = Lane::of(session.state().is_visitor(), tuple.host_port);
        found.add_session(SessionTable::Firewall6, tuple.subscriber(), lane, session.state());
    });
    sessions.unwrap();
}

fn count_mappings(datapath: &Datapath, kept: &mut Counts, found: &mut Counts) {
    let division = Table::<u32, Division>::open(&maps().join("division")).unwrap().get(&0).unwrap();
    let mappings = datapath.maps.mappings.for_each(|external, mapping| {
        let (host, is_in_range) = (
            mapping.internal.address,
            datapath.uplink_with(external.address).ports.contains(external.port.number()),
        );
        assert!(mapping.has(COUNTED) && mapping.has(IN_RANGE) == is_in_range, "{external:?}");
        kept.add(format!("sharers of {external:?}"), mapping.sharers());
        kept.add(format!("connections of {external:?}"), mapping.established.get());
        found.add("mappings".into(), 1);
        found.add(format!("uses of {host:?}"), host.is_stand_in());
        if mapping.has(CHARGED) {
            found.add_port(AccountKey::subscriber(datapath.subscriber_at(host)), external.protocol);
        }
        if is_in_range {
            found.add_port(AccountKey::external(external.address), external.protocol);
        }
        if let Some(block) = division.block_of(&external).filter(|_| host != external.address) {
            found.add(name_of_block(block, datapath.subscriber_at(host)), 1);
        }
    });
    mappings.unwrap();
    let primaries =
        SlotTable::<Endpoint, Endpoint>::open(&maps(), Resizable::Primaries, datapath.settings.seed);
    let is_astray = |internal: &Endpoint, external: &Endpoint| {
        datapath.maps.mappings.get(external).map_or(true, |mapping| mapping.internal != *internal)
    };
    assert_eq!(
        primaries.unwrap().count(is_astray).unwrap(),
        0,
        "primaries name mappings that are not theirs"
    );
}

fn name_of_block(block: BlockKey, subscriber: Address) -> String {
    format!("uses of the block at {:?}:{} by {subscriber:?}", block.address, block.first_port)
}

fn read_accounts(datapath: &Datapath, kept: &mut Counts) {
    for table in [SessionTable::Nat, SessionTable::Firewall6].map(|table| table as u32) {
        let totals = datapath.maps.totals.get(&table).unwrap();
        kept.add(format!("sessions in table {table}"), totals.sessions.get());
        kept.add(format!("visitors in table {table}"), totals.visitors.get());
        kept.add("mappings".into(), totals.mappings.get());
    }
    let accounts = datapath.maps.accounts.for_each(|key, account| {
        kept.add(format!("{key:?}, uses"), account.uses.get());
        (0..)
            .zip(&account.sessions)
            .for_each(|(lane, count)| kept.add(format!("{key:?}, lane {lane}"), count.get()));
        (0..)
            .zip(&account.ports)
            .for_each(|(place, count)| kept.add(format!("{key:?}, ports {place}"), count.get()));
    });
    accounts.unwrap();
}

fn count_holders(datapath: &Datapath, kept: &mut Counts, found: &mut Counts) {
    let stand_ins = datapath.maps.stand_ins.for_each(|address, entry| {
        assert_eq!(datapath.maps.identities.get(&entry.identity).ok(), Some(address));
        kept.add(format!("uses of {address:?}"), entry.uses.get());
        found.add(format!("uses of {:?}", entry.subscriber), entry.subscriber != Address::UNSPECIFIED);
    });
    stand_ins.unwrap();
    let blocks = Table::<BlockKey, Block>::open(&maps().join("blocks")).unwrap().for_each(|key, block| {
        kept.add(name_of_block(key, block.subscriber), block.uses.get());
        found.add(format!("blocks of {:?}", block.subscriber), 1);
    });
    blocks.unwrap();
    let holdings = Table::<Address, Holding>::open(&maps().join("holdings")).unwrap();
    holdings
        .for_each(|subscriber, holding| kept.add(format!("blocks of {subscriber:?}"), holding.blocks.get()))
        .unwrap();
}
