//! Tells the programs of the pool and of how its ports are divided, and takes spent blocks back.

mod change;
mod usage;

use std::collections::HashSet;
use std::io;
use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::Result;
use gateway_common::Tick;
use gateway_common::control::{ReapBlock, ReapHolding};
use gateway_common::endpoint::Address;
use gateway_common::pool::{Block, BlockKey, Division, Holding};

pub use self::usage::PoolUsage;
use super::Datapath;
use super::sys::{Cursor, Scan, Table};
use crate::config::Config;
use crate::table::Blocks;
use crate::uplink::Uplink;

/// The addresses by their place, and as a set.
pub const ADDRESS_MAPS: [&str; 2] = ["pool", "pool_members"];

pub struct Pool {
    addresses: Vec<Ipv4Addr>,
    division: Division,
    /// The addresses that the programs answer ARP for.
    answered: HashSet<Ipv4Addr>,
    /// False while the maps still describe the pool of an earlier configuration.
    in_force: bool,
    published: Table<u32, Division>,
    places: Table<u32, Address>,
    members: Table<Address, u32>,
    blocks: Table<BlockKey, Block>,
    holdings: Table<Address, Holding>,
}

impl Pool {
    /// Writes nothing, so that a start or a reload which fails leaves the old pool as it was.
    pub fn open(config: &Config, maps: &Path) -> Result<Self> {
        let [places, members] = ADDRESS_MAPS.map(|name| maps.join(name));
        Ok(Self {
            addresses: config.wan.pool().collect(),
            division: config.division(),
            answered: HashSet::new(),
            in_force: false,
            published: Table::open(&maps.join("division"))?,
            places: Table::open(&places)?,
            members: Table::open(&members)?,
            blocks: Table::open(&maps.join("blocks"))?,
            holdings: Table::open(&maps.join("holdings"))?,
        })
    }

    /// Finds the tables that a resize has replaced.
    pub fn reopen(&mut self, maps: &Path) -> Result<()> {
        (self.blocks, self.holdings) =
            (Table::open(&maps.join("blocks"))?, Table::open(&maps.join("holdings"))?);
        Ok(())
    }

    /// Has the programs answer ARP for the addresses that are on the WAN's link and nobody else's.
    pub fn follow(&mut self, uplink: &Uplink) -> io::Result<()> {
        for &address in &self.addresses {
            let answers = uplink.must_answer_for(address);
            if answers != self.answered.contains(&address) {
                if self.in_force {
                    self.members.set(&address.into(), answers.into())?;
                }
                _ = if answers { self.answered.insert(address) } else { self.answered.remove(&address) };
            }
        }
        Ok(())
    }

    pub fn has_blocks(&self) -> bool {
        self.division.block_len != 0
    }

    pub fn blocks_of(&self, subscriber: Address) -> io::Result<Blocks> {
        let (holding, span) = (self.holdings.get(&subscriber)?, (self.division.block_len - 1) as u16);
        let firsts = holding.first_ports.iter().take(holding.blocks.get() as usize).map(|first| first.get());
        Ok(firsts.map(|first| first..=first.saturating_add(span)).collect())
    }
}

impl Datapath {
    pub(super) fn reap_blocks(&self, from: Cursor, now: Tick) -> io::Result<Option<Cursor>> {
        let batch = self.pool.blocks.batch(from)?;
        for (key, _) in batch.entries.iter().filter(|(_, block)| block.is_spent(now)) {
            self.remove(ReapBlock { key: *key })?;
        }
        Ok(batch.next)
    }

    pub(super) fn reap_holdings(&self, from: Cursor, now: Tick) -> io::Result<Option<Cursor>> {
        let batch = self.pool.holdings.batch(from)?;
        for (subscriber, holding) in &batch.entries {
            if holding.blocks.get() == 0 && holding.kept_until.get() <= now {
                self.remove(ReapHolding { subscriber: *subscriber })?;
            }
        }
        Ok(batch.next)
    }
}
