//! Puts the configuration's pool in place of the one that the kernel has.
//!
//! Every port in use must be in a block of its subscriber, or the blocks would name the wrong one. So what
//! the new pool has no place for is ended. The table then finds its own mappings another.

use std::collections::HashSet;
use std::io;
use std::net::Ipv4Addr;

use gateway_common::control::EvictBlock;
use gateway_common::endpoint::{Address, Endpoint};
use gateway_common::pool::{Block, BlockKey, Division};

use super::Pool;
use crate::datapath::Datapath;
use crate::datapath::sys::Scan;

impl Datapath {
    pub(in crate::datapath) fn adopt_pool(&mut self) -> io::Result<()> {
        let division = self.pool.division;
        let displaces = self.pool.displaces()?;
        if displaces {
            // A block counts the mappings made in it, so none is handed out over old ones. After a crash this
            // quota also tells the next start that there is work left.
            self.pool.published.set(&0, Division { blocks_per_subscriber: 0, ..division })?;
        }
        self.pool.write_addresses()?;
        if displaces {
            self.evict()?;
        }
        self.pool.published.set(&0, division)?;
        self.pool.in_force = true;
        Ok(())
    }

    fn evict(&mut self) -> io::Result<()> {
        let (pool, mut blocks, mut subscribers) = (&self.pool, Vec::new(), Vec::new());
        pool.blocks.for_each(|key, block| blocks.extend((!pool.fits(&key, &block)).then_some(key)))?;
        blocks.iter().try_for_each(|&key| self.remove(EvictBlock { key }))?;
        pool.holdings.for_each(|subscriber, holding| {
            subscribers.extend((!pool.may_have(subscriber, holding.address)).then_some(subscriber));
        })?;
        // The programs may have been first.
        subscribers.iter().for_each(|subscriber| drop(pool.holdings.remove(subscriber)));
        if !pool.is_used() {
            return Ok(());
        }
        self.cut_sessions(|key, flow| flow.is_sharer() && self.is_stray(key.near, flow.translated(key)))?;
        self.cut_mappings(|datapath, external, mapping| datapath.is_stray(mapping.internal, external))?;
        self.finish_cuts();
        Ok(())
    }

    /// The gateway's own flows have no subscriber. Further addresses, and those that forwards choose, need no holding.
    fn is_stray(&self, internal: Endpoint, external: Endpoint) -> bool {
        internal.address != external.address
            && !self.is_further(external.address)
            && !self.has_chosen(external, internal.address)
            && !self.pool.has_place(self.subscriber_at(internal.address), &external)
    }
}

impl Pool {
    /// Whether anything that the kernel has handed out may have lost its place. More addresses, or another
    /// quota, displace nobody.
    fn displaces(&self) -> io::Result<bool> {
        let (old, new) = (self.published.get(&0)?, self.division);
        let layout = |it: Division| {
            let blocks = Division { addresses: 0, lowest: 0, span: 0, blocks_per_subscriber: 0, ..it };
            let unfinished = it.blocks_per_subscriber == 0;
            (unfinished, it.addresses == 0, blocks)
        };
        let kept = HashSet::<_>::from_iter(&self.addresses);
        let mut moved = false;
        self.places.for_each(|place, address| {
            let address = Ipv4Addr::from(address);
            let reordered = new.fixed != 0 && self.addresses.get(place as usize) != Some(&address);
            moved |= reordered || !kept.contains(&address);
        })?;
        Ok(moved || layout(old) != layout(new))
    }

    /// An address that stays is never absent.
    fn write_addresses(&self) -> io::Result<()> {
        let (kept, mut gone, mut beyond) = (HashSet::<_>::from_iter(&self.addresses), Vec::new(), Vec::new());
        self.members.for_each(|it, _| gone.extend((!kept.contains(&Ipv4Addr::from(it))).then_some(it)))?;
        self.places
            .for_each(|place, _| beyond.extend((place >= self.division.addresses).then_some(place)))?;
        gone.iter().try_for_each(|address| self.members.remove(address))?;
        beyond.iter().try_for_each(|place| self.places.remove(place))?;
        (0..).zip(&self.addresses).try_for_each(|(place, &address)| {
            self.members.set(&address.into(), self.answered.contains(&address).into())?;
            self.places.set(&place, address.into())
        })
    }

    pub(super) fn is_used(&self) -> bool {
        !self.addresses.is_empty() || self.has_blocks()
    }

    fn may_have(&self, subscriber: Address, address: Address) -> bool {
        let fixed = self.division.fixed_block(subscriber);
        match fixed.and_then(|(place, _)| self.addresses.get(place as usize)) {
            Some(&own) => address == own.into(),
            None if self.addresses.is_empty() => self.has_blocks(),
            None => self.members.get(&address).is_ok(),
        }
    }

    /// Whether the block is one that this division could have handed out.
    fn fits(&self, key: &BlockKey, block: &Block) -> bool {
        let division = &self.division;
        let Some(number) = division.number_of(key.first_port) else { return false };
        let is_own = division.fixed_block(block.subscriber).is_some_and(|(_, own)| own == number);
        division.block(key.address, number) == *key
            && self.may_have(block.subscriber, key.address)
            && (number >= division.fixed_per_address || is_own)
    }

    fn has_place(&self, subscriber: Address, external: &Endpoint) -> bool {
        let is_own = |key| self.blocks.get(&key).is_ok_and(|block| block.subscriber == subscriber);
        self.holdings.get(&subscriber).is_ok_and(|holding| holding.address == external.address)
            && (!self.has_blocks() || self.division.block_of(external).is_some_and(is_own))
    }
}
