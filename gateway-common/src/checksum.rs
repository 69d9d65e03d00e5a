//! Internet checksum arithmetic (RFC 1071, RFC 1624). Words stay in network byte order throughout.

use crate::endpoint::Address;
use crate::ipv6::Address6;

/// A one's complement sum, not yet folded.
#[derive(Clone, Copy, Default)]
pub struct Sum(u64);

impl Sum {
    /// The sum of a TCP or UDP pseudo-header.
    pub fn pseudo_header(source: Address, destination: Address, protocol: u8, len: u16) -> Self {
        let words = u64::from(u16::from(protocol).to_be()) + u64::from(len.to_be());
        Self(u64::from(source.0) + u64::from(destination.0) + words)
    }

    pub fn plus(self, word: u16) -> Self {
        Self(self.0 + u64::from(word))
    }

    /// The sum of two IPv6 addresses.
    pub fn of_addresses(source: &Address6, destination: &Address6) -> Self {
        let halves = |word: u64| (word >> 32) + (word & 0xffff_ffff);
        Self(halves(source.0[0]) + halves(source.0[1]) + halves(destination.0[0]) + halves(destination.0[1]))
    }

    /// Adds the change from one sum to another.
    pub fn exchange(self, old: Self, new: Self) -> Self {
        Self(self.0 + new.0).plus(!old.fold())
    }

    /// Adds the change of one field.
    pub fn replace(self, old: u32, new: u32) -> Self {
        Self(self.0 + u64::from(!old) + u64::from(new))
    }

    pub fn fold(self) -> u16 {
        let (sum, carry) = (self.0 as u32).overflowing_add((self.0 >> 32) as u32);
        let sum = sum + u32::from(carry);
        let sum = (sum & 0xffff) + (sum >> 16);
        (sum + (sum >> 16)) as u16
    }

    /// The checksum after these changes (RFC 1624, equation 3).
    pub fn apply(self, checksum: u16) -> u16 {
        !self.plus(!checksum).fold()
    }

    /// The same for UDP, where zero means no checksum and a computed zero is sent as ones (RFC 768).
    pub fn apply_udp(self, checksum: u16) -> u16 {
        match (checksum, self.apply(checksum)) {
            (0, _) => 0,
            (_, 0) => u16::MAX,
            (_, updated) => updated,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_update_matches_the_example_in_rfc_1624() {
        assert_eq!(Sum::default().replace(0x5555, 0x3285).apply(0xdd2f), 0x0000);
    }

    #[test]
    fn folding_keeps_every_carry() {
        for sum in [1, 0xffff, 0x1_0000, 0x1_fffe, 0xffff_ffff, 0x1_ffff_ffff, 0x5_ffff_fffc, 0x3_fffe_0001] {
            assert_eq!(u64::from(Sum(sum).fold()), (sum - 1) % 0xffff + 1, "{sum:#x}");
        }
    }
}
