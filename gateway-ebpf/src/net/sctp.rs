//! Changes a port of an SCTP packet. Its checksum covers no address, so a packet that keeps its port needs nothing.

use gateway_common::counters::DropReason;
use gateway_common::crc32c::{self, PAST_BYTES};
use gateway_common::endpoint::{Endpoint, Port, SCTP};

use super::ipv4::{End, Headers};
use crate::base::kernel::{Bytes, Skb};

#[inline(always)]
pub fn set_port(skb: &Skb, headers: &Headers, end: End, to: &Endpoint) -> Result<(), DropReason> {
    let (transport, place) = (headers.transport(), end.port(SCTP));
    let from = skb.load::<Port>(transport + place).ok_or(DropReason::Malformed)?;
    if from == to.port {
        return Ok(());
    } else if headers.ip.is_fragment() {
        // The change of the checksum depends on the length of the whole, which a first fragment does not tell.
        return Err(DropReason::Fragment);
    }
    let mut checksum = skb.load::<u32>(transport + End::checksum(SCTP)).ok_or(DropReason::Malformed)?;
    // A sender on this machine leaves zero for a device to fill in.
    if checksum != 0 {
        checksum ^= moved(u32::from(from.0 ^ to.port.0) << (8 * place), headers.payload_len().into());
    }
    skb.store_summed(transport + place, &to.port)
        .and_then(|()| skb.store_summed(transport + End::checksum(SCTP), &checksum))
        .ok_or(DropReason::RewriteFailed)
}

/// What a change of the first word does to the checksum of `len` bytes.
#[inline(always)]
fn moved(mut change: u32, len: u32) -> u32 {
    for (bit, power) in PAST_BYTES.into_iter().enumerate() {
        change = multiply_if(change, power, len >> bit & 1);
    }
    change
}

global_fn!(
    /// The choice is made here, or the verifier would follow every length on its own.
    fn multiply_if(a: u32, b: u32, bit: u32) -> u32 {
        if bit == 0 { a } else { crc32c::multiply(a, b) }
    }
);
