//! The layout of a slot table: an array that holds most entries, and a hash map for its overflow.
//!
//! An insert into a hash map costs an allocation and a lock, and a lookup waits for memory twice. A slot is taken
//! by compare-and-swap, and read in one access. A key's hash names its *home* slot, and the entry lies there or in
//! one of a few behind it. The home's [`Header`] says where, so a key that is absent costs one access too.

use zerocopy::{FromBytes, IntoBytes};

use crate::endpoint::{Address, Endpoint, Port};
use crate::session::{Direction, Flow, FlowKey};
use crate::{Plain, Shared};

/// An entry lies in one of this many slots, of which the first is its home.
pub const REACH: u32 = 8;

/// How far from a home each stop of its reach lies. The gaps grow, because taken slots form runs: in a full
/// table, consecutive ones would leave nearly twice as many entries to the overflow.
pub const fn distance(stop: u32) -> u32 {
    stop * (stop + 1) / 2
}

/// Undoes [`distance`], with no branch for the verifier to follow. Half of each distance, rounded up, picks a digit.
pub const fn stop_at(distance: u32) -> u32 {
    (0x0700_6005_0040_3210_u64 >> ((distance.div_ceil(2) & 0xf) * 4)) as u32 % REACH
}

/// Keys the choice of homes, so that no peer can crowd one.
pub type Seed = [u64; 2];

/// How many slots an array needs for this many homes.
pub const fn slots_for(homes: u32) -> u32 {
    homes.saturating_add(distance(REACH - 1))
}

/// How many homes an array of this many slots has. With none, every entry is in the overflow, as in layout 1.
pub const fn homes_in(slots: u32) -> u32 {
    slots.saturating_sub(distance(REACH - 1))
}

/// The key of a slot table. A slot holds it as whole words, which are quick to compare.
pub trait Key: Plain + Copy {
    type Words: Plain + Copy + AsRef<[u64]>;

    fn words(&self) -> Self::Words;
    fn from_words(words: Self::Words) -> Self;

    #[inline(always)]
    fn home(words: &Self::Words, seed: &Seed, homes: u32) -> u32 {
        let hash = words.as_ref().iter().fold(seed[0], |hash, word| mix(hash ^ word));
        (((mix(hash ^ seed[1]) >> 32) * u64::from(homes)) >> 32) as u32
    }
}

#[inline(always)]
pub const fn mix(word: u64) -> u64 {
    (word ^ word >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Key for Endpoint {
    type Words = [u64; 1];

    #[inline(always)]
    fn words(&self) -> [u64; 1] {
        let upper = u32::from(self.port.0) | u32::from(self.protocol) << 16 | u32::from(self.tag) << 24;
        [u64::from(self.address.0) | u64::from(upper) << 32]
    }

    #[inline(always)]
    fn from_words([word]: [u64; 1]) -> Self {
        Self::new((word >> 48) as u8, Address(word as u32), Port((word >> 32) as u16))
            .tagged((word >> 56) as u8)
    }
}

/// The top 24 bits of an outbound key's last word are zero, which a [ticket](crate::queue) relies on.
impl Key for FlowKey {
    type Words = [u64; 2];

    #[inline(always)]
    fn words(&self) -> [u64; 2] {
        let Self { near, remote_address, remote_port, .. } = self;
        [
            u64::from(near.address.0) | u64::from(near.port.0) << 32 | u64::from(remote_port.0) << 48,
            u64::from(remote_address.0) | u64::from(near.protocol) << 32 | self.direction.number() << 40,
        ]
    }

    #[inline(always)]
    fn from_words([first, last]: [u64; 2]) -> Self {
        Self {
            near: Endpoint::new((last >> 32) as u8, Address(first as u32), Port((first >> 32) as u16)),
            remote_address: Address(last as u32),
            remote_port: Port((first >> 48) as u16),
            direction: if last >> 40 & 1 == 0 { Direction::OUTBOUND } else { Direction::INBOUND },
        }
    }
}

#[derive(FromBytes)]
#[repr(C)]
pub struct Slot<K: Key, V> {
    /// A [`Header`].
    pub header: Shared<u32>,
    /// The slot of a flow names that flow's next hop here. An insert clears the word.
    pub next_hop: Shared<u32>,
    pub key: Shared<K::Words>,
    pub value: V,
}

const _: () = assert!(size_of::<Slot<FlowKey, Flow>>() == 64, "a flow's slot is one cache line");

/// Says whether a slot holds an entry, and where the entries are whose home it is.
#[derive(Clone, Copy, PartialEq, Eq, FromBytes, IntoBytes)]
#[repr(transparent)]
pub struct Header(pub u32);

impl Header {
    /// The slot holds an entry, of this home or of an earlier one.
    pub const OCCUPIED: u32 = 1 << REACH;
    /// One entry of this home in the overflow.
    pub const ONE_OVERFLOWED: u32 = 1 << 9;
    const OVERFLOWED: u32 = 0x7ff * Self::ONE_OVERFLOWED;
    /// The top bits count changes, so that a compare-and-swap notices an entry that has come and gone.
    const ONE_CHANGE: u32 = 1 << 20;

    pub const fn is_occupied(self) -> bool {
        self.0 & Self::OCCUPIED != 0
    }

    /// Whether the slot at this stop holds one of the home's entries.
    pub const fn lists(self, stop: u32) -> bool {
        self.0 >> stop & 1 != 0
    }

    pub const fn lists_any(self) -> bool {
        self.0 & (Self::OCCUPIED - 1) != 0
    }

    pub const fn has_overflowed(self) -> bool {
        self.0 & Self::OVERFLOWED != 0
    }

    /// The header after the slot at this stop has gained or lost an entry of this home.
    pub const fn toggled(self, stop: u32) -> Self {
        Self((self.0 ^ 1 << stop).wrapping_add(Self::ONE_CHANGE))
    }

    /// The header with one more entry in the overflow, if it can count that.
    pub const fn with_one_more_overflowed(self) -> Option<Self> {
        if self.0 & Self::OVERFLOWED == Self::OVERFLOWED {
            return None;
        }
        Some(Self(self.0.wrapping_add(Self::ONE_OVERFLOWED + Self::ONE_CHANGE)))
    }
}

/// Which of the slots in `words` are occupied, counted from the first. Each is `slot_len` words long.
pub fn occupied_slots(words: &[Shared<u32>], slot_len: usize) -> impl Iterator<Item = usize> {
    let next = move |from| next_occupied(words, slot_len, from);
    core::iter::successors(next(0), move |&last| next(last + 1))
}

/// This loop passes over most of a table. It is not generic, so it is optimised with this crate even in a debug build.
#[inline(never)]
fn next_occupied(words: &[Shared<u32>], slot_len: usize, from: usize) -> Option<usize> {
    let mut headers = words.iter().step_by(slot_len).skip(from);
    headers.position(|header| Header(header.get()).is_occupied()).map(|passed| from + passed)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(number: u32, direction: Direction) -> FlowKey {
        let near = Endpoint::new(17, Address(0x0a00_00c0 + number % 240), Port::new((number / 240) as u16));
        FlowKey { near, remote_address: Address(0xfeed_beef), remote_port: Port::new(53), direction }
    }

    #[test]
    fn each_rank_comes_back_from_its_distance() {
        assert!((0..REACH).all(|stop| stop_at(distance(stop)) == stop));
    }

    #[test]
    fn a_key_comes_back_from_its_words() {
        for direction in [Direction::OUTBOUND, Direction::INBOUND] {
            let key = key(123_456, direction);
            assert_eq!(FlowKey::from_words(key.words()).as_mut_bytes(), { key }.as_mut_bytes());
            assert_eq!(Endpoint::from_words(key.near.words()), key.near);
        }
    }

    #[test]
    fn consecutive_keys_spread_over_the_homes_as_random_ones_would() {
        const HOMES: usize = 4096;
        let mut is_home = [false; HOMES];
        for number in 0..HOMES as u32 {
            is_home
                [FlowKey::home(&key(number, Direction::OUTBOUND).words(), &[1, 2], HOMES as u32) as usize] =
                true;
        }
        // As many random keys as homes leave 37% of them empty.
        let empty = is_home.iter().filter(|is_home| !**is_home).count() * 100 / HOMES;
        assert!((33..=40).contains(&empty), "{empty}%");
    }
}
