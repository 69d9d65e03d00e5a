//! Gives a running data path another configuration.

use anyhow::Result;

use super::handover::Handover;
use super::interfaces::Interfaces;
use super::pins::Pins;
use super::{Datapath, Earlier, features};
use crate::config::{Carrier, Config};
use crate::host::Network;

impl Datapath {
    /// Takes over from itself as a restart would. After a failure the old programs and maps are in place.
    pub fn reconfigure(&mut self, old: &Config, new: &Config, network: &Network) -> Result<()> {
        if for_kernel(old) == for_kernel(new) {
            return Ok(());
        }
        let pins = Pins::at(&new.pin_dir);
        let interfaces = Interfaces::new(new, self.interfaces.api, pins.links());
        let earlier = Earlier { connected: self.is_connected() };
        let next = Self::start(new, network, interfaces, &pins, Some(earlier));
        match next.and_then(|next| next.require_hooks(new, network).map(|()| next)) {
            Ok(next) => {
                *self = next;
                if let Err(error) = Handover::of(&pins).finish() {
                    tracing::warn!("the old tables stay pinned until the next start: {error:#}");
                }
                if let Err(error) = self.adopt_pool() {
                    tracing::error!("cannot put the pool in force; restart the daemon: {error}");
                }
                Ok(())
            }
            Err(error) => {
                if let Err(error) = self.resume(old, network, &pins) {
                    tracing::error!("cannot put the old programs back; restart the daemon: {error:#}");
                }
                Err(error)
            }
        }
    }

    fn resume(&mut self, config: &Config, network: &Network, pins: &Pins) -> Result<()> {
        // Past the number that the failed attempt used, so that what it admitted is reviewed.
        self.settings.revision = self.maps.settings.get(&0)?.revision.wrapping_add(1);
        features::publish(config, &self.maps)?;
        self.follow(network)?;
        Handover::of(pins).undo()
    }
}

/// Without the sections that only the daemon reads.
fn for_kernel(config: &Config) -> Config {
    let Config { policy, pcp, upnp, upstream, forward, admin, .. } = Config::default();
    let carrier = Carrier { ipfix: None, log_megabytes: None, ..config.carrier.clone() };
    Config { policy, pcp, upnp, upstream, forward, admin, carrier, ..config.clone() }
}
