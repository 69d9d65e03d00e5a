//! Follows the host's links, addresses, routes and neighbours.

use std::time::Duration;

use tokio::time::{Instant, sleep, sleep_until};

use super::gateway::Gateway;
use super::system::forwarding;
use crate::config::Config;
use crate::datapath::Datapath;
use crate::host::{self, Change, Network, Watcher};

/// A link can vanish in the middle of being read or attached to.
const RETRY: Duration = Duration::from_secs(1);
/// A host can fill a bridge with addresses. The daemon rests this many times as long as it took to copy them.
const REST: u32 = 9;

pub struct Follower {
    watcher: Watcher,
    failing: bool,
    /// Whether a forwarding database has changed since it was copied, and when it may be copied again.
    has_learnt: bool,
    rested: Instant,
}

impl Follower {
    pub fn new() -> anyhow::Result<Self> {
        Ok(Self { watcher: Watcher::new()?, failing: false, has_learnt: false, rested: Instant::now() })
    }

    /// Cancel-safe.
    pub async fn next(&mut self) -> anyhow::Result<Change> {
        let retry = sleep(RETRY);
        tokio::pin!(retry);
        loop {
            tokio::select! {
                change = self.watcher.next() => match change? {
                    Change::ForwardingDatabase => self.has_learnt = true,
                    change => return Ok(change),
                },
                () = sleep_until(self.rested), if self.has_learnt => return Ok(Change::ForwardingDatabase),
                () = &mut retry, if self.failing => return Ok(Change::Network),
            }
        }
    }

    pub async fn follow(&mut self, change: Change, gateway: &Gateway) {
        match change {
            Change::Neighbours => gateway.datapath.with(Datapath::invalidate_next_hops),
            Change::ForwardingDatabase => {
                let began = Instant::now();
                // The retry reads the whole network, and with it the forwarding database.
                self.failing |= gateway.datapath.with(Datapath::renew_paths).is_err();
                (self.has_learnt, self.rested) = (false, Instant::now() + began.elapsed() * REST);
            }
            Change::Network => {
                let applied = apply(gateway).await;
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

async fn apply(gateway: &Gateway) -> anyhow::Result<()> {
    let (inputs, network) = (gateway.writer.inputs(), host::read().await?);
    let followed = gateway.datapath.with(|datapath| datapath.follow(&network));
    // An interface forwards only once its program is attached.
    let forwarding = followed.and_then(|()| forwarding::enable(&inputs.config(), &network));
    log_absences(&inputs.absent_interfaces(), &inputs.config(), &network);
    gateway.writer.set_network(network);
    gateway.tell_table_the_addresses();
    forwarding
}
