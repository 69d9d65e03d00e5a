//! The packet that an ICMP error quotes (RFC 792). What follows it, such as an RFC 4884 extension, is left alone.

use gateway_common::checksum::Sum;
use gateway_common::counters::DropReason;
use gateway_common::endpoint::{Address, Endpoint, ICMP, SCTP, UDP, has_ports};
use gateway_common::session::{Direction, FlowKey};

use super::checksum;
use super::ipv4::{End, Headers, ICMP_LEN, IP_CHECKSUM};
use super::packet::{Parsed, read_key};
use crate::base::kernel::{Bytes, Skb};

/// RFC 792 has an error quote this much of the transport header at least.
pub const QUOTED_LEN: usize = 8;

#[derive(Default)]
pub struct Quote {
    /// The flow that the error travels with: the quoted packet went the other way.
    pub key: FlowKey,
    /// The offset of the quoted transport header.
    transport: u32,
}

impl Quote {
    /// Says whether the error is sound, and quotes a packet of some flow. `direction` is the error's.
    #[inline(never)]
    pub fn read(&mut self, skb: &Skb, headers: &Headers, direction: Direction) -> bool {
        let mut quoted = Headers::default();
        if quoted.read(skb, headers.transport() + ICMP_LEN).is_err() {
            return false;
        }
        let whole =
            !headers.ip.is_fragment() && !headers.ip.has_options() && quoted.ip.fragment_offset() == 0;
        let sound = whole
            && quoted.transport() + QUOTED_LEN <= headers.end()
            && quoted.ip.source == headers.ip.destination
            // Both checksums must be right (RFC 5508 REQ-3 and REQ-3a).
            && checksum::sum(skb, headers.transport(), headers.end()) == u16::MAX
            && checksum::sum(skb, quoted.start(), quoted.transport()) == u16::MAX;
        let Some(words) = skb.load(quoted.transport()).filter(|_| sound) else { return false };
        let parsed = read_key(&mut self.key, &quoted.ip, &words, direction.reversed());
        (self.key.direction, self.transport) = (direction, quoted.transport() as u32);
        parsed == Ok(Parsed::Flow)
    }

    /// Changes one end of the quoted packet, and each checksum that covers it and is present.
    #[inline(never)]
    pub fn set(&self, skb: &Skb, headers: &Headers, end: End, to: &Endpoint) -> Result<(), DropReason> {
        self.try_set(skb, headers, end, to).ok_or(DropReason::RewriteFailed)
    }

    #[inline(always)]
    fn try_set(&self, skb: &Skb, headers: &Headers, end: End, to: &Endpoint) -> Option<()> {
        let (start, transport, protocol) =
            (headers.transport() + ICMP_LEN, self.transport as usize, to.protocol);
        let address = Sum::default().replace(skb.load::<Address>(start + end.address())?.0, to.address.0);
        skb.store(start + end.address(), &to.address)?;
        // The header's sum stays as it was, so the error's own checksum does too.
        skb.store(start + IP_CHECKSUM, &address.apply(skb.load(start + IP_CHECKSUM)?))?;
        if !has_ports(protocol) {
            return Some(());
        }
        let (old, new) = (skb.load::<u16>(transport + end.port(protocol))?.into(), to.port.0.into());
        skb.store(transport + end.port(protocol), &to.port)?;
        let (mut outer, place) = (Sum::default().replace(old, new), transport + End::checksum(protocol));
        // SCTP's checksum covers the whole packet, so nobody can check that of a quote.
        if place + 2 <= headers.end() && protocol != SCTP {
            let before = skb.load::<u16>(place)?;
            let changes = if protocol == ICMP { outer } else { address.replace(old, new) };
            let after = if protocol == UDP { changes.apply_udp(before) } else { changes.apply(before) };
            skb.store(place, &after)?;
            outer = outer.replace(before.into(), after.into());
        }
        let place = headers.transport() + End::checksum(ICMP);
        skb.store(place, &outer.apply(skb.load(place)?))
    }
}
