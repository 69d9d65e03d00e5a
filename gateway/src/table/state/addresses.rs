//! The uplink's external and public addresses, and the epoch that follows them.

use std::mem;
use std::net::IpAddr;
use std::time::Instant;

use crate::table::model::Epoch;

pub struct Addresses {
    external: Option<IpAddr>,
    /// What the upstream server reports.
    upstream: Option<IpAddr>,
    /// `None` until it is known whether the table relays, and so which address is the public one.
    relaying: Option<bool>,
    epoch: Epoch,
}

impl Addresses {
    pub fn new(epoch: Epoch) -> Self {
        Self { external: None, upstream: None, relaying: None, epoch }
    }

    pub fn external(&self) -> Option<IpAddr> {
        self.external
    }

    /// The outermost address. While a server is expected upstream, that is never the WAN's own.
    pub fn public(&self) -> Option<IpAddr> {
        if self.is_relaying() { self.upstream } else { self.external }
    }

    pub fn is_relaying(&self) -> bool {
        self.relaying == Some(true)
    }

    /// Returns whether that is a change.
    pub fn set_external(&mut self, address: Option<IpAddr>) -> bool {
        mem::replace(&mut self.external, address) != address
    }

    /// Returns whether that is a change.
    pub fn set_relaying(&mut self, relaying: bool) -> bool {
        self.relaying.replace(relaying).unwrap_or(false) != relaying
    }

    pub fn set_upstream(&mut self, address: Option<IpAddr>) {
        self.upstream = address;
    }

    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// Seconds since the epoch began. The field wraps after 136 years.
    pub fn epoch_time(&self, now: Instant) -> u32 {
        now.saturating_duration_since(self.epoch.began).as_secs() as u32
    }

    pub fn begin_epoch(&mut self, now: Instant) {
        self.epoch.began = now;
    }

    /// Gives the epoch today's public address, and begins it anew if it had another. Returns whether it changed.
    pub fn update_epoch(&mut self, now: Instant) -> bool {
        let address = self.public();
        let changed = self.relaying.is_some() && address.is_some() && address != self.epoch.address;
        if changed && mem::replace(&mut self.epoch.address, address).is_some() {
            self.begin_epoch(now);
        }
        changed
    }
}
