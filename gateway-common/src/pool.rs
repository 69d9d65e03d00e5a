//! A pool of external addresses, and the blocks that their ports are handed out in (RFC 6888, RFC 7422).

use zerocopy::{FromBytes, IntoBytes};

use crate::endpoint::{Address, Endpoint};
use crate::port_set::PortSet;
use crate::stand_in::Identity;
use crate::{Shared, Tick};

pub const MAX_BLOCKS_PER_SUBSCRIBER: usize = 16;

/// How the ports are divided. Blocks are numbered from zero on each address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Division {
    /// Zero for the WAN's own address alone.
    pub addresses: u32,
    /// The lowest address in host byte order, and how many there are from it to the highest, gaps included.
    pub lowest: u32,
    pub span: u32,
    pub first_port: u32,
    /// Zero if subscribers share all ports of their address.
    pub block_len: u32,
    pub blocks_per_address: u32,
    pub blocks_per_subscriber: u32,
    /// The range of subscribers whose first block follows from their address, in host byte order.
    pub first_fixed: u32,
    pub fixed: u32,
    /// Each address begins with this many of their blocks. The rest are handed out on demand.
    pub fixed_per_address: u32,
}

impl Division {
    pub fn spans(&self, address: Address) -> bool {
        u32::from_be(address.0).wrapping_sub(self.lowest) < self.span
    }

    pub fn is_gapless(&self) -> bool {
        self.span == self.addresses
    }

    /// The place in the pool of a subscriber's fixed address, and the number of its block (RFC 7422 §2).
    pub fn fixed_block(&self, subscriber: Address) -> Option<(u32, u32)> {
        let rank = u32::from_be(subscriber.0).wrapping_sub(self.first_fixed);
        (rank < self.fixed).then_some(())?;
        Some((rank.checked_div(self.fixed_per_address)?, rank.checked_rem(self.fixed_per_address)?))
    }

    /// `None` for a port that is in no block.
    pub fn number_of(&self, port: u16) -> Option<u32> {
        let number = u32::from(port).checked_sub(self.first_port)?.checked_div(self.block_len)?;
        (number < self.blocks_per_address).then_some(number)
    }

    pub fn block(&self, address: Address, number: u32) -> BlockKey {
        let first_port = self.first_port.wrapping_add(number.wrapping_mul(self.block_len));
        BlockKey { address, first_port: first_port as u16, len: self.block_len as u16 }
    }

    /// The ports of the block that begins at `first_port`.
    pub fn ports_from(&self, first_port: u16) -> PortSet {
        PortSet::range(first_port, first_port.saturating_add(self.block_len.wrapping_sub(1) as u16))
    }

    pub fn block_of(&self, external: &Endpoint) -> Option<BlockKey> {
        self.number_of(external.port.number()).map(|number| self.block(external.address, number))
    }

    pub fn on_demand_per_address(&self) -> u32 {
        self.blocks_per_address.saturating_sub(self.fixed_per_address)
    }
}

/// Whoever inserts the key holds the block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes)]
#[repr(C)]
pub struct BlockKey {
    pub address: Address,
    /// In host byte order.
    pub first_port: u16,
    pub len: u16,
}

#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Block {
    /// For a subscriber that has a stand-in; else zeros.
    pub identity: Identity,
    pub subscriber: Address,
    /// The mappings in it, or about [`Block::CLOSED`].
    pub uses: Shared<i32>,
    /// It stays until then even if it has none.
    pub kept_until: Tick,
    /// Not zero if it follows from the subscriber's address.
    pub fixed: u32,
}

impl Block {
    /// The uses of a block that is being taken back. Other CPUs may still count up or down from it.
    pub const CLOSED: i32 = i32::MIN / 2;

    pub fn is_spent(&self, now: Tick) -> bool {
        self.uses.get() <= 0 && self.kept_until <= now
    }
}

/// What a subscriber has of the pool: one address (RFC 6888 REQ-2), and blocks of its ports.
#[derive(Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct Holding {
    pub address: Address,
    /// It stays until then even if the subscriber has nothing.
    pub kept_until: Shared<Tick>,
    /// After a search for another block has failed, none is made before this time.
    pub search_at: Shared<Tick>,
    /// Not zero while a CPU changes the list of blocks.
    pub busy: Shared<u32>,
    pub blocks: Shared<u32>,
    pub first_ports: [Shared<u16>; MAX_BLOCKS_PER_SUBSCRIBER],
}

/// What the ring buffer says of each block that is handed out or taken back.
#[derive(Clone, Copy, Default, FromBytes, IntoBytes)]
#[repr(C)]
pub struct BlockEvent {
    /// Nanoseconds of `CLOCK_BOOTTIME`.
    pub time: u64,
    pub identity: Identity,
    pub key: BlockKey,
    pub subscriber: Address,
    /// Not zero if it is handed out.
    pub begins: u16,
    pub fixed: u16,
}
