//! RFC 4787 §11: whether a datagram comes in as fragments, in either order.

use anyhow::Result;
use etherparse::{IpFragOffset, IpNumber, Ipv4Header, UdpHeader};

use super::ends::{ATTEMPTS, Ends, Flow, WAIT, local, receive};
use super::sheet::{Finding, Sheet};

/// The whole fits any tunnel, so nothing on the way needs to fragment it again.
const PAYLOAD: usize = 1000;
const FIRST_FRAGMENT: usize = 600;

pub fn check(ends: &Ends, sheet: &mut Sheet) {
    sheet.add(["REQ-14: fragments"], || {
        Ok([match [arrives(ends, [0, 1])?, arrives(ends, [1, 0])?] {
            [true, true] => Finding::met("in any order"),
            [true, false] => Finding::departs("only in order"),
            [false, true] => Finding::departs("only out of order"),
            [false, false] => Finding::departs("none arrive"),
        }])
    });
}

fn arrives(ends: &Ends, order: [usize; 2]) -> Result<bool> {
    let Flow { near, far, external } = ends.flow(0)?;
    let (peer, payload) = (local(&far)?, rand::random::<[u8; PAYLOAD]>());
    let mut header = Ipv4Header::new(0, 64, IpNumber::UDP, peer.ip().octets(), external.ip().octets())?;
    let udp = UdpHeader::with_ipv4_checksum(peer.port(), external.port(), &header, &payload)?;
    let datagram = [&udp.to_bytes()[..], &payload].concat();
    let pieces: Vec<_> = datagram.chunks(FIRST_FRAGMENT).collect();
    header.dont_fragment = false;
    for _ in 0..ATTEMPTS {
        // A new one each time, or the first fragment of one attempt would precede the second of the next.
        header.identification = ends.port();
        for index in order {
            header.more_fragments = index == 0;
            header.fragment_offset = IpFragOffset::try_new((index * FIRST_FRAGMENT / 8) as u16)?;
            header.set_payload_len(pieces[index].len())?;
            // The kernel fills in the header's checksum.
            ends.inject(&[&header.to_bytes()[..], pieces[index]].concat(), *external.ip())?;
        }
        if receive(&near, WAIT, |it| it == payload)?.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}
