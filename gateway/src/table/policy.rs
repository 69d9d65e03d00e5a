//! Who may map what, how much, and for how long. Every protocol is judged here alike.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::{Owner, Refusal};
use crate::config::Config;
use crate::net::{Host, Internal, Protocol, Subscriber};

/// Without rules, the well-known ports are kept from clients on both sides of the NAT.
const UNPRIVILEGED: RangeInclusive<u16> = 1024..=u16::MAX;

#[derive(Clone, Debug)]
pub struct Policy {
    mappings_per_subscriber: u32,
    lifetimes: RangeInclusive<Duration>,
    /// A mapping to one of these would open the gateway's own services.
    pub(super) own_addresses: Vec<IpAddr>,
}

impl Policy {
    pub fn new(config: &Config) -> Self {
        Self {
            mappings_per_subscriber: config.policy.mappings_per_subscriber,
            lifetimes: config.pcp.min_lifetime..=config.pcp.max_lifetime,
            own_addresses: Vec::new(),
        }
    }

    /// The external ports that `internal` may have; never empty.
    pub(super) fn ports(&self, protocol: Protocol, internal: Internal) -> Result<PortSet, Refusal> {
        if !matches!(protocol, Protocol::TCP | Protocol::UDP) || internal.port.0 == 0 {
            return Err(Refusal::UnsupportedProtocol);
        }
        if !self.is_mappable(internal.host) || !UNPRIVILEGED.contains(&internal.port.0) {
            return Err(Refusal::Policy);
        }
        Ok(PortSet(vec![UNPRIVILEGED]))
    }

    fn is_mappable(&self, host: Host) -> bool {
        let IpAddr::V4(v4) = host.address else { return false };
        let special = v4.is_unspecified() || v4.is_loopback() || v4.is_multicast() || v4.is_broadcast();
        !special && !self.own_addresses.contains(&host.address)
    }

    /// The bounds are those of RFC 6887 §15. A UPnP lease is the control point's to choose.
    pub(super) fn lease(&self, owner: Owner, requested: Option<Duration>) -> Option<Duration> {
        let (min, max) = (*self.lifetimes.start(), *self.lifetimes.end());
        match owner {
            Owner::Pcp(_) | Owner::NatPmp => Some(requested.unwrap_or(max).min(max).max(min)),
            Owner::Upnp | Owner::Static => requested,
        }
    }

    /// Whether `requester` may renew or delete what `holder` made (RFC 6887 §11.3).
    pub(super) fn may_change(&self, holder: Owner, requester: Owner) -> bool {
        match (holder, requester) {
            (Owner::Pcp(holder), Owner::Pcp(requester)) => holder.nonce == requester.nonce,
            // NAT-PMP has no nonce to protect, so a host may move up to PCP.
            (Owner::NatPmp, Owner::NatPmp | Owner::Pcp(_)) | (Owner::Upnp, Owner::Upnp) => true,
            _ => false,
        }
    }
}

/// Disjoint ranges of ports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortSet(Vec<RangeInclusive<u16>>);

impl PortSet {
    pub fn contains(&self, port: u16) -> bool {
        self.0.iter().any(|range| range.contains(&port))
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(ExactSizeIterator::len).sum()
    }

    pub fn nth(&self, mut n: usize) -> Option<u16> {
        for range in &self.0 {
            match n.checked_sub(range.len()) {
                Some(rest) => n = rest,
                None => return range.clone().nth(n),
            }
        }
        None
    }
}

/// How many mappings each subscriber holds or is being granted.
#[derive(Default)]
pub struct Quotas(BTreeMap<Subscriber, u32>);

impl Quotas {
    pub fn left(&self, policy: &Policy, host: Host) -> u32 {
        let used = self.0.get(&host.subscriber()).copied().unwrap_or(0);
        policy.mappings_per_subscriber.saturating_sub(used)
    }

    pub fn take(&mut self, host: Host) {
        *self.0.entry(host.subscriber()).or_default() += 1;
    }

    pub fn give_back(&mut self, host: Host) {
        let subscriber = host.subscriber();
        match self.0.get_mut(&subscriber) {
            Some(used) if *used > 1 => *used -= 1,
            _ => drop(self.0.remove(&subscriber)),
        }
    }
}
