//! Follows the host's links, addresses, routes and neighbours.

mod surveyor;

use std::time::Duration;

use anyhow::Context;
use tokio::time::{Instant, sleep, sleep_until};

use self::surveyor::{LONG_REST, Surveyor};
use super::core::inputs::Inputs;
use super::gateway::Gateway;
use super::system::forwarding;
use crate::admin::provisions;
use crate::config::Config;
use crate::datapath::Datapath;
use crate::host::{self, Change, Network, Watcher};
use crate::uplink::Survey;

/// A link can vanish in the middle of being read or attached to.
const RETRY: Duration = Duration::from_secs(1);
/// A host can fill a bridge with addresses. The daemon rests this many times as long as it took to copy them.
const REST: u32 = 9;
/// A reading that attaches programs, or that waits for a busy processor, must not put the next one off for minutes.
const LONGEST_REST: Duration = Duration::from_secs(1);

pub struct Follower {
    watcher: Watcher,
    surveyor: Surveyor,
    failing: bool,
    /// Whether the next reading must list the local routes again.
    doubts_local_routes: bool,
    /// Whether a forwarding database has changed since it was copied, and when it may be copied again.
    has_learnt: bool,
    rested: Instant,
    /// Whether routes have changed since the network was read, and when it may be read again for their sake.
    is_rerouted: bool,
    rested_from_reading: Instant,
}

impl Follower {
    pub fn new() -> anyhow::Result<Self> {
        Ok(Self {
            watcher: Watcher::new()?,
            surveyor: Surveyor::new(),
            failing: false,
            doubts_local_routes: false,
            has_learnt: false,
            rested: Instant::now(),
            is_rerouted: false,
            rested_from_reading: Instant::now(),
        })
    }

    /// The first reading. It waits for a survey, since flows that an earlier daemon left may depend on its routes.
    pub async fn read(&mut self, config: &Config) -> anyhow::Result<Network> {
        self.survey(config, provisions::recall(config, host::read().await?), true).await
    }

    /// Has the network read again, for the sake of a new configuration or of new provisions.
    pub fn reconsider(&mut self) {
        (self.is_rerouted, self.rested_from_reading) = (true, Instant::now());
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
                () = sleep_until(self.rested_from_reading), if self.is_rerouted => return Ok(Change::Network),
                () = self.surveyor.next(), if !self.failing => return Ok(Change::Network),
                () = &mut retry, if self.failing => return Ok(Change::Network),
            }
        }
    }

    pub async fn follow(&mut self, change: Change, gateway: &Gateway) {
        let began = Instant::now();
        match change {
            Change::Neighbours => gateway.datapath.with(Datapath::invalidate_next_hops),
            Change::Routes => {
                gateway.datapath.with(Datapath::invalidate_next_hops);
                // Any route may move the way to the Internet or to an AFTR, or may have been the detour's.
                self.is_rerouted = true;
            }
            Change::ForwardingDatabase => {
                // The retry reads the whole network, and with it the forwarding database.
                self.failing |= gateway.datapath.with(Datapath::renew_paths).is_err();
                (self.has_learnt, self.rested) = (false, Instant::now() + began.elapsed() * REST);
            }
            Change::Network => {
                let applied = self.apply(gateway).await;
                if let (Err(error), false) = (&applied, self.failing) {
                    tracing::error!("cannot follow the network, and will keep trying: {error:#}");
                }
                self.failing = applied.is_err();
                let rest = (began.elapsed() * LONG_REST).min(LONGEST_REST);
                (self.is_rerouted, self.rested_from_reading) = (false, Instant::now() + rest);
            }
        }
    }

    async fn apply(&mut self, gateway: &Gateway) -> anyhow::Result<()> {
        let inputs = gateway.writer.inputs();
        let network = self.read_again(&inputs.config(), &inputs.network()).await?;
        let followed = gateway.datapath.with(|datapath| datapath.follow(&network));
        // An interface forwards only once its program is attached.
        let forwarding = followed.and_then(|()| forwarding::enable(&inputs.config(), &network));
        log_interfaces(Some(inputs), &inputs.config(), &network);
        gateway.writer.set_network(network);
        gateway.tell_table_the_addresses();
        forwarding
    }

    async fn read_again(&mut self, config: &Config, earlier: &Network) -> anyhow::Result<Network> {
        let outdated = self.watcher.take_outdated();
        if outdated.source_routes {
            self.surveyor.outdate();
        }
        self.doubts_local_routes |= outdated.local_routes;
        let network = if self.doubts_local_routes {
            Network { source_routes: earlier.source_routes.clone(), ..host::read().await? }
        } else {
            host::read_again(earlier).await?
        };
        let network = self.survey(config, provisions::recall(config, network), false).await?;
        self.doubts_local_routes = false;
        Ok(network)
    }

    async fn survey(
        &mut self,
        config: &Config,
        mut network: Network,
        waits: bool,
    ) -> anyhow::Result<Network> {
        self.surveyor
            .complete(config, &mut network, waits)
            .await
            .context("cannot read the routing tables")?;
        let surveys = self.surveyor.surveys().to_vec();
        let is_needed = !surveys.is_empty();
        self.watcher.heed(is_needed.then(|| Box::new(Survey::concern(surveys, &network.source_routes)) as _));
        Ok(network)
    }
}

/// Names the configured interfaces that have gone, come or become a port since the `earlier` inputs.
pub fn log_interfaces(earlier: Option<&Inputs>, config: &Config, network: &Network) {
    let absent = earlier.map(Inputs::absent_interfaces).unwrap_or_default();
    for name in config.interfaces() {
        match (absent.iter().any(|it| it == name), network.link(name)) {
            (false, None) => tracing::warn!("there is no interface `{name}`; waiting for it"),
            (true, Some(_)) => tracing::info!("the interface `{name}` has appeared"),
            _ => {}
        }
        let was_port = earlier.is_some_and(|earlier| {
            earlier.config().interfaces().any(|it| it == name)
                && earlier.network().controller_of(name).is_some()
        });
        if let Some(controller) = network.controller_of(name).filter(|_| !was_port) {
            let (controller, key) = (&controller.name, config.key_of(name));
            tracing::warn!(
                "`{name}` is a port of `{controller}`, which takes its packets: name that in {key}"
            );
        }
    }
}
