//! The ports that a NAT may choose from: the configured range, or one block of a subscriber's.

use core::ops::RangeInclusive;

use zerocopy::{FromBytes, IntoBytes};

/// A set of port numbers, in host byte order.
///
/// Port choice asks only [`Self::contains`] and [`Self::nth`], so it does not depend on the set being one range.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, FromBytes, IntoBytes)]
#[repr(C)]
pub struct PortSet {
    first: u16,
    last: u16,
}

impl PortSet {
    /// The ports from `first` to `last`, both included. The set is empty if `last` is the lower.
    pub const fn range(first: u16, last: u16) -> Self {
        Self { first, last }
    }

    pub const fn len(&self) -> u32 {
        (self.last as u32 + 1).saturating_sub(self.first as u32)
    }

    pub const fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub const fn contains(&self, port: u16) -> bool {
        self.first <= port && port <= self.last
    }

    /// The port at this place, counted from zero in ascending order; `None` from [`Self::len`] on.
    pub const fn nth(&self, place: u32) -> Option<u16> {
        if place < self.len() { Some(self.first.wrapping_add(place as u16)) } else { None }
    }
}

impl From<RangeInclusive<u16>> for PortSet {
    fn from(range: RangeInclusive<u16>) -> Self {
        Self::range(*range.start(), *range.end())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nth_lists_just_the_ports_that_a_set_contains() {
        for (first, last, len) in
            [(0, u16::MAX, 65_536), (1024, 1535, 512), (80, 80, 1), (81, 80, 0), (9, 2, 0)]
        {
            let set = PortSet::range(first, last);
            let listed = (0..).map_while(|place| set.nth(place));
            assert!(listed.eq((0..=u16::MAX).filter(|&port| set.contains(port))), "{set:?}");
            assert_eq!(set.len(), len, "{set:?}");
        }
    }
}
