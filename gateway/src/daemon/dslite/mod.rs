//! The daemon's part in DS-Lite: a B4's tunnel ends, and reassembled tunnel packets at either end.

mod b4;
mod reassembled;

use super::shared::Shared;
use crate::config::Config;

pub fn check(config: &Config) -> anyhow::Result<()> {
    if config.aftr.is_some() || config.wan.aftr.is_some() { reassembled::check() } else { Ok(()) }
}

pub fn start(shared: &Shared) -> anyhow::Result<()> {
    let config = shared.config();
    if let Some(aftr) = config.aftr {
        let network = shared.network().borrow().clone();
        // An address that is still being checked for duplicates is not listed, so this is no error.
        if !network.links.iter().flat_map(|link| &link.addresses).any(|net| net.addr() == aftr.address) {
            tracing::warn!("aftr.address {} is not one of this host's addresses: add it", aftr.address);
        }
    } else if let Some(location) = &config.wan.aftr {
        b4::start(shared, location);
    } else {
        return Ok(());
    }
    reassembled::start(shared)
}
