//! ICMP errors, which belong to the session of the packet that they quote (RFC 5508 §4).
//!
//! An error never refreshes or ends a session (REQ-6). What follows the quote, such as an RFC 4884
//! extension, stays as it is.

use gateway_common::checksum::Sum;
use gateway_common::counters::{Counter, DropReason};
use gateway_common::endpoint::{Address, Endpoint, ICMP, UDP, has_ports};
use gateway_common::session::{Direction, FlowKey};

use crate::alone::alone;
use crate::kernel::{Bytes, Skb};
use crate::maps::Nat;
use crate::packet::{End, Headers, ICMP_LEN, IP_CHECKSUM, read_key};
use crate::translate::set_address;
use crate::{session, sum};

/// RFC 792 has an error quote this much of the transport header at least.
const QUOTED_LEN: usize = 8;

#[derive(Default)]
pub struct Quote {
    /// The flow that the error travels with: the quoted packet went the other way.
    pub key: FlowKey,
    /// The offset of the quoted transport header.
    transport: u32,
}

alone!(
    /// Fails with [`DropReason::IcmpError`], and no change, if the error is about no session.
    pub fn translate(nat, skb: &Skb, headers: &Headers, direction: Direction) -> Result<(), DropReason> = translate_error
);

#[inline(always)]
fn translate_error(nat: &Nat, skb: &Skb, headers: &Headers, direction: Direction) -> Result<(), DropReason> {
    let mut quote = Quote::default();
    quote.read(skb, headers, direction).map_err(|_| DropReason::IcmpError)?;
    let to = session::existing(nat, &quote.key).ok_or(DropReason::IcmpError)?.translated(&quote.key);
    if to == quote.key.near {
        return Ok(());
    }
    if direction == Direction::INBOUND && to.address != headers.ip.destination {
        nat.admit(skb)?;
    }
    quote.set(skb, headers, End::near(direction.reversed()), &to)?;
    nat.count(Counter::TranslatedByTc, 1);
    set_address(skb, headers, End::near(direction), to.address)
}

impl Quote {
    /// `direction` is the error's.
    #[inline(never)]
    pub fn read(&mut self, skb: &Skb, headers: &Headers, direction: Direction) -> Result<(), DropReason> {
        let mut quoted = Headers::default();
        quoted.read(skb, headers.transport() + ICMP_LEN)?;
        let whole =
            !headers.ip.is_fragment() && !headers.ip.has_options() && quoted.ip.fragment_offset() == 0;
        let sound = whole
            && quoted.transport() + QUOTED_LEN <= headers.end()
            && quoted.ip.source == headers.ip.destination
            // REQ-3 and REQ-3a.
            && sum::of(skb, headers.transport(), headers.end()) == u16::MAX
            && sum::of(skb, quoted.start(), quoted.transport()) == u16::MAX;
        let words = skb.load(quoted.transport()).filter(|_| sound).ok_or(DropReason::Malformed)?;
        read_key(&mut self.key, &quoted.ip, &words, direction.reversed())?;
        (self.key.direction, self.transport) = (direction, quoted.transport() as u32);
        Ok(())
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
        if place + 2 <= headers.end() {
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
