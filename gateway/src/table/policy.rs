//! Who may map what, how much, and for how long. Every protocol is judged here alike.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;
use std::time::Duration;

use gateway_common::firewall6::has_ports;

use super::pool::Pool;
use super::{Blocks, Mapping, Owner, Refusal, Request, Shape};
use crate::config::{Config, NoncePolicy, Rule};
use crate::net::{Host, Internal, Port, Protocol, Subscriber, is_host};
use crate::uplink::Translation;

#[derive(Clone, Debug)]
pub struct Policy {
    pub(super) mappings_per_subscriber: u32,
    rules: Vec<Rule>,
    lifetimes: RangeInclusive<Duration>,
    nonce: NoncePolicy,
    pub(super) has_nat: bool,
    pub(super) pool: Option<Pool>,
    nat64: bool,
    aftr: bool,
    firewall6: bool,
    /// A mapping to one of these would open the gateway's own services.
    pub(super) own_addresses: Vec<IpAddr>,
}

impl Policy {
    pub fn new(config: &Config) -> Self {
        Self {
            mappings_per_subscriber: config.policy.mappings_per_subscriber,
            rules: config.policy.rules.clone(),
            lifetimes: config.pcp.min_lifetime..=config.pcp.max_lifetime,
            nonce: config.pcp.nonce,
            has_nat: config.wan.translation() == Translation::Nat44,
            pool: Pool::of(config),
            nat64: config.nat64.is_some(),
            aftr: config.aftr.is_some(),
            firewall6: config.firewall6.enabled,
            own_addresses: Vec::new(),
        }
    }

    /// The external ports that the request may be given.
    pub(super) fn judge(&self, request: &Request) -> Result<AllowedPorts, Refusal> {
        if request.internal.host == Ipv4Addr::BROADCAST.into() && request.owner != Owner::Upnp {
            return Err(Refusal::Policy);
        }
        let allowed = self.ports_for(request.protocol, request.internal, request.pinhole)?;
        let forbidden = request.wish.exact && request.wish.port.is_some_and(|port| !allowed.contains(port.0));
        match (request.owner, request.shape) {
            (_, Shape::Peer(_)) => Ok(allowed),
            (Owner::Upnp, _) if forbidden => Err(Refusal::Policy),
            // RFC 6887 §11.3 counts a port that policy forbids among those that cannot be provided.
            _ if forbidden => Err(Refusal::PortForbidden),
            _ => Ok(allowed),
        }
    }

    pub(super) fn allows(&self, mapping: &Mapping) -> bool {
        mapping.owner == Owner::Static
            || mapping.pairs().all(|(internal, external)| {
                let allowed = self.ports_for(mapping.protocol, internal, mapping.is_pinhole());
                let chose_no_port = mapping.remote.is_some() || !mapping.is_translated();
                allowed.is_ok_and(|allowed| chose_no_port || allowed.contains(external.port()))
            })
    }

    /// [`Self::ports`], if the gateway makes this kind of mapping. A pinhole needs its own port among them.
    pub(super) fn ports_for(
        &self,
        protocol: Protocol,
        internal: Internal,
        pinhole: bool,
    ) -> Result<AllowedPorts, Refusal> {
        let ipv6 = internal.host.address.is_ipv6();
        if !(if pinhole { ipv6 && self.firewall6 } else { !ipv6 || self.nat64 }) {
            return Err(Refusal::Ipv6NotServed);
        }
        // The firewall rewrites nothing, so it can open a port for any protocol that has ports, or for all.
        let opens = pinhole && (protocol == Protocol::ALL || has_ports(protocol.0));
        let allowed = self.ports(if opens { Protocol::TCP } else { protocol }, internal)?;
        match &self.pool {
            _ if pinhole && !allowed.contains(internal.port.0) => Err(Refusal::Policy),
            Some(pool) if !pinhole => pool.narrow(internal, allowed),
            _ => Ok(allowed),
        }
    }

    /// The external ports that `internal` may have; never empty.
    pub(super) fn ports(&self, protocol: Protocol, internal: Internal) -> Result<AllowedPorts, Refusal> {
        let every_port = internal.port == Port::ALL;
        if !(matches!(protocol, Protocol::TCP | Protocol::UDP) || protocol == Protocol::ALL && every_port) {
            return Err(Refusal::UnsupportedProtocol);
        }
        let broadcast =
            internal.host == Ipv4Addr::BROADCAST.into() && protocol == Protocol::UDP && !every_port;
        if !(broadcast || self.is_mappable(internal.host)) {
            return Err(Refusal::Policy);
        }
        let address = internal.host.address;
        let mut rules = self.rules.iter().filter(|rule| {
            // Only a rule that names the broadcast address itself opens a port to every host at once.
            let named = rule.hosts == Some(address.into());
            rule.covers(internal.host) && (named || !broadcast || !rule.allow)
        });
        if every_port {
            // It would open whatever an earlier rule denies, so the host's first rule must allow everything.
            let whole = |ports: &RangeInclusive<u16>| *ports == (0..=u16::MAX);
            let allowed =
                rules.next().is_some_and(|rule| rule.allow && whole(&rule.external) && whole(&rule.internal));
            return if allowed { Ok(AllowedPorts(vec![0..=0])) } else { Err(Refusal::UnsupportedProtocol) };
        }
        let mut allowed = AllowedPorts(Vec::new());
        // Applied last to first, so that the first match has the last word.
        for rule in rules.rev().filter(|rule| rule.internal.contains(&internal.port.0)) {
            allowed.set(&rule.external, rule.allow);
        }
        allowed.set(&(0..=0), false);
        if allowed.0.is_empty() { Err(Refusal::Policy) } else { Ok(allowed) }
    }

    pub(super) fn offers(&self, host: Host, port: Port) -> bool {
        let mut rules = self.rules.iter().filter(|rule| rule.allow && rule.external.contains(&port.0));
        rules.any(|rule| rule.covers(host))
    }

    pub(super) fn serves(&self, host: Host) -> bool {
        let whole = |ports: &RangeInclusive<u16>| *ports.start() <= 1 && *ports.end() == u16::MAX;
        let mut rules = self.rules.iter().filter(|rule| rule.covers(host));
        let decisive = rules.find(|rule| rule.allow || whole(&rule.external) && whole(&rule.internal));
        self.is_mappable(host) && decisive.is_some_and(|rule| rule.allow)
    }

    /// Whether the administrator may give the host an external port.
    pub(super) fn may_forward_to(&self, host: Host) -> bool {
        self.is_mappable(host) && (host.address.is_ipv4() || self.nat64)
    }

    pub(super) fn is_mappable(&self, host: Host) -> bool {
        let is_own = self.own_addresses.contains(&host.address);
        is_host(host.address)
            && match (host.tunnel, host.address) {
                // Inside a tunnel the gateway's addresses are someone else's.
                (Some(_), inner) => self.aftr && inner.is_ipv4(),
                (None, IpAddr::V4(_)) => !is_own,
                (None, IpAddr::V6(v6)) => {
                    (self.nat64 || self.firewall6) && !is_own && !v6.is_unicast_link_local()
                }
            }
    }

    /// The bounds are those of RFC 6887 §15. A UPnP lease is the control point's to choose.
    pub(super) fn lease(&self, owner: Owner, requested: Option<Duration>) -> Option<Duration> {
        match owner {
            Owner::Pcp(_) => Some(self.at_most(requested).max(*self.lifetimes.start())),
            // RFC 6886 §3.3: never longer than was asked for.
            Owner::NatPmp => Some(self.at_most(requested)),
            Owner::Upnp | Owner::Static => requested,
        }
    }

    pub(super) fn at_most(&self, requested: Option<Duration>) -> Duration {
        requested.unwrap_or(Duration::MAX).min(*self.lifetimes.end())
    }

    /// Whether `requester` may renew or delete the mapping (RFC 6887 §11.3).
    pub(super) fn may_change(&self, mapping: &Mapping, requester: Owner) -> bool {
        let same_host = self.nonce == NoncePolicy::SameHost;
        match (mapping.owner, requester) {
            (Owner::Pcp(holder), Owner::Pcp(requester)) => {
                holder.nonce == requester.nonce
                    || same_host && Host::from(requester.client.ip()).includes(mapping.internal.host)
            }
            (Owner::Pcp(_), Owner::NatPmp) => same_host,
            // NAT-PMP has no nonce to protect, so a host may move up to PCP.
            (Owner::NatPmp, Owner::NatPmp | Owner::Pcp(_)) | (Owner::Upnp, Owner::Upnp) => true,
            (Owner::Static, Owner::Static) => mapping.is_added(),
            _ => false,
        }
    }
}

/// Disjoint ranges of ports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AllowedPorts(Vec<RangeInclusive<u16>>);

impl AllowedPorts {
    pub fn any() -> Self {
        Self(vec![1..=u16::MAX])
    }

    fn set(&mut self, ports: &RangeInclusive<u16>, allow: bool) {
        let outside = |range: &RangeInclusive<u16>| {
            let below = ports.start().checked_sub(1).map(|end| *range.start()..=end.min(*range.end()));
            let above = ports.end().checked_add(1).map(|start| start.max(*range.start())..=*range.end());
            below.into_iter().chain(above).filter(|part| !part.is_empty())
        };
        self.0 = self.0.iter().flat_map(outside).chain(allow.then(|| ports.clone())).collect();
    }

    pub fn without(mut self, port: u16) -> Self {
        self.set(&(port..=port), false);
        self
    }

    pub fn within(&self, blocks: &Blocks) -> Self {
        let pairs = self.0.iter().flat_map(|range| blocks.iter().map(move |block| (range, block)));
        let common = pairs.map(|(a, b)| *a.start().max(b.start())..=*a.end().min(b.end()));
        Self(common.filter(|range| !range.is_empty()).collect())
    }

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

/// How many ports each subscriber holds or is being granted. Static forwards are the administrator's.
#[derive(Default)]
pub struct Quotas(BTreeMap<Subscriber, u32>);

impl Quotas {
    pub fn left(&self, policy: &Policy, host: Host) -> u32 {
        let used = self.0.get(&host.subscriber()).copied().unwrap_or(0);
        policy.mappings_per_subscriber.saturating_sub(used)
    }

    pub fn take(&mut self, mapping: &Mapping) {
        self.change(mapping, u32::saturating_add);
    }

    pub fn give_back(&mut self, mapping: &Mapping) {
        self.change(mapping, u32::saturating_sub);
    }

    fn change(&mut self, mapping: &Mapping, by: fn(u32, u32) -> u32) {
        if mapping.owner == Owner::Static {
            return;
        }
        let subscriber = mapping.internal.host.subscriber();
        let used = by(self.0.remove(&subscriber).unwrap_or(0), mapping.ports.get().into());
        self.0.extend((used > 0).then_some((subscriber, used)));
    }
}
