//! Follows the host's links, addresses, routes and neighbours.

use std::net::IpAddr;
use std::time::Duration;

use super::forwarding;
use super::shared::Shared;
use crate::config::{Config, WanMode};
use crate::datapath::Datapath;
use crate::host::{self, Change, Network, Watcher};

/// A link can vanish in the middle of being read or attached to.
const RETRY: Duration = Duration::from_secs(1);

pub struct Follower {
    watcher: Watcher,
    failing: bool,
}

impl Follower {
    pub fn new() -> anyhow::Result<Self> {
        Ok(Self { watcher: Watcher::new()?, failing: false })
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> anyhow::Result<Change> {
        tokio::select! {
            change = self.watcher.next() => change,
            () = tokio::time::sleep(RETRY), if self.failing => Ok(Change::Network),
        }
    }

    pub async fn follow(&mut self, change: Change, shared: &Shared) {
        match change {
            Change::Neighbours => shared.with_datapath(Datapath::invalidate_next_hops),
            Change::Network => {
                let applied = apply(shared).await;
                if let (Err(error), false) = (&applied, self.failing) {
                    tracing::error!("cannot follow the network, and will keep trying: {error:#}");
                }
                self.failing = applied.is_err();
            }
        }
    }
}

/// Names the configured interfaces that have gone, or come, since those in `absent` were missing.
pub fn log_absences(absent: &[String], config: &Config, network: &Network) {
    for name in config.interfaces() {
        match (absent.iter().any(|it| it == name), network.link(name)) {
            (false, None) => tracing::warn!("there is no interface `{name}`; waiting for it"),
            (true, Some(_)) => tracing::info!("the interface `{name}` has appeared"),
            _ => {}
        }
    }
}

async fn apply(shared: &Shared) -> anyhow::Result<()> {
    let network = host::read().await?;
    let followed = shared.with_datapath(|datapath| datapath.follow(&network));
    // An interface forwards only once its program is attached.
    let forwarding = followed.and_then(|()| forwarding::enable(&shared.config(), &network));
    log_absences(&shared.absent_interfaces(), &shared.config(), &network);
    shared.set_network(network);
    tell_table(shared);
    forwarding
}

pub fn tell_table(shared: &Shared) {
    let network = shared.network().borrow().clone();
    let config = shared.config();
    let wan = &config.wan;
    let external = match wan.mode {
        WanMode::B4 => Some(gateway_common::dslite::B4.into()),
        _ => network.link(&wan.interface).and_then(|wan| config.pool().next().or(wan.ipv4())).map(IpAddr::V4),
    };
    let own = network.links.iter().flat_map(|link| &link.addresses).map(|net| net.addr()).collect();
    if shared.with_table(|table| table.external_address()) != external {
        match external {
            Some(address) => tracing::info!("the external address is {address}"),
            None => tracing::warn!("the WAN has no IPv4 address"),
        }
    }
    shared.update_table(|table| table.set_addresses(external, own));
}
