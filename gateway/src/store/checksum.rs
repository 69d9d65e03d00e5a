//! Checks bytes against their checksum, and finds the one bit that has flipped in them.

pub use xxhash_rust::xxh3::{xxh3_64 as short, xxh3_128 as long};

/// The bytes that one reading of a file may hash in search of flipped bits: 64 full pages' worth, or about a second.
const SEARCH_BYTES: usize = 64 * 4096 * 4096 * 8;

/// Tries every bit in turn. The checksums have 64 bits or more, so a wrong bit never passes for the right one.
pub struct Repairs {
    budget: usize,
    pub made: usize,
}

impl Repairs {
    pub fn new() -> Self {
        Self { budget: SEARCH_BYTES, made: 0 }
    }

    /// Whether the bytes are sound, at once or after one bit has been flipped back.
    pub fn make_sound(&mut self, bytes: &mut [u8], is_sound: impl Fn(&[u8]) -> bool) -> bool {
        if is_sound(bytes) {
            return true;
        }
        let Some(left) = self.budget.checked_sub(bytes.len().saturating_mul(bytes.len() * 8)) else {
            return false;
        };
        self.budget = left;
        for (at, bit) in (0..bytes.len()).flat_map(|at| (0..8).map(move |bit| (at, 1 << bit))) {
            bytes[at] ^= bit;
            if is_sound(bytes) {
                self.made += 1;
                return true;
            }
            bytes[at] ^= bit;
        }
        false
    }
}
