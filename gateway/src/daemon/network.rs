//! Follows the host's links, addresses, routes and neighbours.

use std::net::IpAddr;
use std::time::Duration;

use super::forwarding;
use super::shared::Shared;
use crate::config::WanMode;
use crate::datapath::Datapath;
use crate::host::{self, Change, Watcher};

/// A link can vanish in the middle of being read or attached to.
const RETRY: Duration = Duration::from_secs(1);

pub async fn follow(shared: Shared, mut watcher: Watcher) -> anyhow::Result<()> {
    let mut failing = false;
    loop {
        let change = tokio::select! {
            change = watcher.next() => change?,
            () = tokio::time::sleep(RETRY), if failing => Change::Network,
        };
        match change {
            Change::Neighbours => shared.with_datapath(Datapath::invalidate_next_hops),
            Change::Network => {
                let applied = apply(&shared).await;
                if let (Err(error), false) = (&applied, failing) {
                    tracing::error!("cannot follow the network, and will keep trying: {error:#}");
                }
                failing = applied.is_err();
            }
        }
    }
}

async fn apply(shared: &Shared) -> anyhow::Result<()> {
    let network = host::read().await?;
    let followed = shared.with_datapath(|datapath| datapath.follow(&network));
    // An interface forwards only once its program is attached.
    let forwarding = followed.and_then(|()| forwarding::enable(&shared.config(), &network));
    shared.set_network(network);
    tell_table(shared);
    forwarding
}

pub fn tell_table(shared: &Shared) {
    let network = shared.network().borrow().clone();
    let wan = &shared.config().wan;
    let external = match wan.mode {
        WanMode::B4 => Some(gateway_common::dslite::B4.into()),
        _ => network.link(&wan.interface).and_then(|wan| wan.ipv4()).map(IpAddr::V4),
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
