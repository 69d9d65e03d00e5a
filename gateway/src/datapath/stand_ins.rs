//! The table's hosts as the kernel knows them: by an IPv4 address, their own or a stand-in.

use std::net::{IpAddr, Ipv4Addr};

use gateway_common::control::DrawStandIn;
use gateway_common::endpoint::Address;
use gateway_common::stand_in::{Identity, Kind, StandIn};

use super::Datapath;
use super::sys::Table;
use crate::net::Host;
use crate::table::KernelError;

impl Datapath {
    /// `None` for a host that needs a stand-in and has none, and so has no mapping.
    pub(super) fn address_of(&self, host: Host) -> Option<Address> {
        match name(host) {
            Name::Own(address) => Some(address),
            Name::StandIn(identity) => self.maps.identities.get(&identity).ok(),
        }
    }

    /// A new stand-in lasts for some seconds, and then for as long as a mapping has it.
    pub(super) fn ensure_address(&self, host: Host) -> Result<Address, KernelError> {
        let identity = match name(host) {
            Name::Own(address) => return Ok(address),
            Name::StandIn(identity) => identity,
        };
        self.run(DrawStandIn { host: identity })?.map_err(|_| KernelError::Full)
    }

    /// The address under which the host's quotas and blocks are kept.
    pub(super) fn subscriber_at(&self, host: Address) -> Address {
        let entry = host.is_stand_in().then(|| self.maps.stand_ins.get(&host).ok()).flatten();
        entry.map_or(host, |entry| entry.subscriber)
    }

    pub(super) fn host_at(&self, address: Address) -> Host {
        host_at(&self.maps.stand_ins, address)
    }
}

/// The host that has this address, as its own or as a stand-in.
pub(super) fn host_at(stand_ins: &Table<Address, StandIn>, address: Address) -> Host {
    let entry = address.is_stand_in().then(|| stand_ins.get(&address).ok()).flatten();
    host_of(entry.map_or(Identity::ipv4_host(address), |entry| entry.identity))
}

pub(super) fn host_of(identity: Identity) -> Host {
    let inner = Ipv4Addr::from(identity.inner);
    match identity.kind {
        Kind::IPV4_HOST => inner.into(),
        Kind::TUNNELLED_HOST => Host { tunnel: Some(identity.ipv6()), address: inner.into() },
        _ => IpAddr::V6(identity.ipv6()).into(),
    }
}

enum Name {
    Own(Address),
    StandIn(Identity),
}

fn name(host: Host) -> Name {
    match (host.tunnel, host.address) {
        (None, IpAddr::V4(own)) => Name::Own(own.into()),
        (Some(b4), IpAddr::V4(inner)) => Name::StandIn(Identity::tunnelled_host(b4.into(), inner.into())),
        (_, IpAddr::V6(address)) => Name::StandIn(Identity::ipv6_host(address.into())),
    }
}
