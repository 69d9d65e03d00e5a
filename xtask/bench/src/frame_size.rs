//! The frame sizes of RFC 8219 §5.1.1, and IMIX. A size is that on the IPv4 side, with Ethernet's checksum.

use std::fmt;

use crate::options::FrameSize::{self, Bytes, Imix};
use crate::options::Kind;

const SMALLEST: u16 = 64;
const LARGEST: u16 = 1518;
/// The common mix of 7, 4 and 1, spread out.
const IMIX: [u16; 12] = [64, 594, 64, 64, 594, 64, 1518, 64, 594, 64, 64, 594];

impl FrameSize {
    /// The RFC's sizes up to Ethernet's usual limit.
    pub const ALL: [Self; 9] = [
        Bytes(64),
        Bytes(128),
        Bytes(256),
        Bytes(512),
        Bytes(768),
        Bytes(1024),
        Bytes(1280),
        Bytes(1518),
        Imix,
    ];

    /// The sizes in order, each cut down so that the frame fits Ethernet on the IPv6 side too.
    pub fn fitted(sizes: &[Self], kind: Kind) -> Vec<Self> {
        let fit = |&size| if let Bytes(bytes) = size { Bytes(bytes.min(largest(kind))) } else { size };
        let mut sizes = Vec::from_iter(sizes.iter().map(fit));
        sizes.sort_unstable();
        sizes.dedup();
        sizes
    }

    /// What successive frames have beyond the smallest.
    pub fn paddings(self, kind: Kind) -> Vec<u16> {
        let sizes = if let Bytes(bytes) = self { vec![bytes] } else { IMIX.into() };
        sizes.into_iter().map(|bytes| bytes.min(largest(kind)) - SMALLEST).collect()
    }

    /// The size's key in JSON.
    pub fn id(self) -> String {
        self.to_string().to_lowercase()
    }
}

fn largest(kind: Kind) -> u16 {
    LARGEST - kind.layout().inside().1.overhead()
}

impl fmt::Display for FrameSize {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Bytes(bytes) => bytes.fmt(f),
            Imix => f.write_str("IMIX"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frames::{Direction, Protocol, Step, flows};

    #[test]
    fn the_largest_frame_of_each_kind_fills_ethernet_on_its_larger_side() {
        for kind in [Kind::Nat44, Kind::Nat64, Kind::Aftr] {
            for size in [Bytes(LARGEST), Imix] {
                let step = Step::Padded(size.paddings(kind).into_iter().max().unwrap());
                let (carriage, flow) = (kind.layout().inside().1, flows(Protocol::Udp, 1, 1)[0]);
                let frame = carriage.encode(&[[2; 6]; 2], flow, Direction::Outbound, step).unwrap();
                assert_eq!(frame.parts().concat().len(), 1514, "{kind} {size}");
            }
        }
        let asked = [Imix, Bytes(1518), Bytes(1500), Bytes(64)];
        assert_eq!(FrameSize::fitted(&asked, Kind::Aftr), [Bytes(64), Bytes(1478), Imix]);
    }
}
