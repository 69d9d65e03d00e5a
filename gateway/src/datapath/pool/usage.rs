//! How much of the pool is taken, for `portgate status`.

use std::{fmt, io};

use serde::{Deserialize, Serialize};

use crate::datapath::Datapath;
use crate::datapath::sys::Scan;

/// It includes what has fallen idle since the last sweep.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PoolUsage {
    pub addresses: u32,
    /// Those that have an address now.
    pub subscribers: u64,
    /// Zero unless ports come in blocks.
    pub blocks: u64,
    pub blocks_used: u64,
    /// Those that only a subscriber of `carrier.deterministic` can have, and how many of them are used.
    pub fixed_blocks: u64,
    pub fixed_blocks_used: u64,
}

impl Datapath {
    /// `None` without a pool or blocks.
    pub fn pool_usage(&self) -> io::Result<Option<PoolUsage>> {
        let (pool, division) = (&self.pool, self.pool.division);
        if !pool.is_used() {
            return Ok(None);
        }
        let addresses = division.addresses.max(1);
        let mut usage = PoolUsage {
            addresses,
            subscribers: 0,
            blocks: u64::from(addresses) * u64::from(division.blocks_per_address),
            blocks_used: 0,
            fixed_blocks: u64::from(addresses) * u64::from(division.fixed_per_address),
            fixed_blocks_used: 0,
        };
        pool.holdings.for_each(|_, _| usage.subscribers += 1)?;
        pool.blocks.for_each(|_, block| {
            usage.blocks_used += 1;
            usage.fixed_blocks_used += u64::from(block.fixed != 0);
        })?;
        Ok(Some(usage))
    }
}

impl fmt::Display for PoolUsage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "addresses: {}, subscribers: {}", self.addresses, self.subscribers)?;
        if self.blocks > 0 {
            write!(f, ", blocks: {} of {}", self.blocks_used, self.blocks)?;
        }
        if self.fixed_blocks > 0 {
            write!(f, " (fixed: {} of {})", self.fixed_blocks_used, self.fixed_blocks)?;
        }
        Ok(())
    }
}
