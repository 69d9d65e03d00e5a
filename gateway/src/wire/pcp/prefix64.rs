//! The PREFIX64 option (RFC 7225 §4.1).

use std::net::Ipv6Addr;

use gateway_common::nat64::Prefix;
use ipnet::{Ipv4Net, Ipv6Net};

use super::Reader;

/// The octets of prefix and suffix together: an IPv6 address, less the IPv4 one.
const AROUND: usize = 12;

/// How a NAT64 writes IPv4 addresses as IPv6 ones (RFC 6052 §2.2).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Prefix64 {
    pub prefix: Ipv6Net,
    /// The octets that are neither the prefix nor the IPv4 address.
    pub suffix: Vec<u8>,
    /// The IPv4 addresses that it is for; empty stands for all.
    pub destinations: Vec<Ipv4Net>,
}

impl Prefix64 {
    /// With the null suffix, for every destination. The length is one of RFC 6052's.
    pub fn new(prefix: Ipv6Net) -> Self {
        let suffix = vec![0; AROUND.saturating_sub(usize::from(prefix.prefix_len() / 8))];
        Self { prefix, suffix, destinations: Vec::new() }
    }

    /// What a client sends (§4.3).
    pub fn question() -> Self {
        Self::new(Ipv6Net::new_assert(Ipv6Addr::UNSPECIFIED, 96))
    }

    pub(super) fn parse(reader: &mut Reader) -> Option<Self> {
        let bits =
            u8::try_from(reader.u16()?.checked_mul(8)?).ok().filter(|it| Prefix::LENGTHS.contains(it))?;
        let around = reader.bytes::<AROUND>()?;
        let (prefix, suffix) = around.split_at_checked(usize::from(bits / 8))?;
        let octets: [u8; 16] = std::array::from_fn(|at| prefix.get(at).copied().unwrap_or(0));
        let mut destinations = Vec::new();
        // The list is optional, count and all.
        for _ in 0..reader.u16().unwrap_or(0) {
            let (len, address) = (reader.u16()?, reader.bytes::<4>()?);
            // §4.3: an invalid IPv4 prefix is ignored.
            destinations
                .extend(u8::try_from(len).ok().and_then(|len| Ipv4Net::new(address.into(), len).ok()));
        }
        Some(Self { prefix: Ipv6Net::new(octets.into(), bits).ok()?, suffix: suffix.into(), destinations })
    }

    pub(super) fn data(&self) -> Vec<u8> {
        let len = self.prefix.prefix_len() / 8;
        let mut data = vec![0, len];
        data.extend(self.prefix.network().octets().into_iter().take(len.into()));
        data.extend(&self.suffix);
        data.extend((self.destinations.len() as u16).to_be_bytes());
        for destination in &self.destinations {
            data.extend([0, destination.prefix_len()]);
            data.extend(destination.addr().octets());
        }
        data
    }
}
