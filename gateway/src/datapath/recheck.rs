//! Sends the flows of the fast path past the host's firewall again.

use std::io;

use anyhow::Result;
use gateway_common::Tick;
use gateway_common::settings::Settings;

use super::Datapath;
use super::pins::Pins;
use super::sys::Table;
use crate::host::sysctl;

/// conntrack has missed what the fast path carried, and without this setting it calls a connection's next segment
/// invalid. The kernel's flowtables set the same for each connection that they offload.
const BE_LIBERAL: &str = "net/netfilter/nf_conntrack_tcp_be_liberal";

impl Datapath {
    /// Whether the offloaded flows have yet to pass this generation of the nftables ruleset.
    pub fn is_new_ruleset(&self, generation: u32) -> bool {
        self.settings.ruleset != generation
    }

    /// A number that changes with each recheck.
    pub fn last_recheck(&self) -> Tick {
        self.settings.rechecked_at
    }

    /// Begins a recheck, unless the offloaded flows have passed this generation of the nftables ruleset.
    pub fn follow_ruleset(&mut self, generation: u32) -> Result<()> {
        if !self.is_new_ruleset(generation) {
            return Ok(());
        }
        // A gateway that has yet to pass a packet has nothing to take back.
        if self.report()?.packets.tc != 0 {
            self.recheck()?;
        }
        self.settings.ruleset = generation;
        self.publish()
    }

    /// Once this is published, each direction of each flow takes the slow path until the firewall has passed it anew.
    pub(super) fn recheck(&mut self) -> Result<()> {
        if self.settings.uses_fast_path == 0 {
            return Ok(());
        }
        match sysctl::set(BE_LIBERAL, "1") {
            Ok(old) => self.settings.has_loosened_conntrack |= u32::from(old.is_some()),
            // No rule has needed conntrack so far.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => {
                tracing::warn!("a firewall without the mark's rule may now stall connections: {error}")
            }
        }
        self.settings.rechecked_at = self.now()?.max(self.settings.rechecked_at.saturating_add(1));
        self.settings.revision = self.settings.revision.wrapping_add(1);
        Ok(())
    }
}

/// Undoes what [`Datapath::recheck`] has changed on the host.
pub fn restore_conntrack(pins: &Pins) {
    // The settings of an earlier layout cannot be opened, and its daemon has changed nothing.
    let settings =
        Table::<u32, Settings>::open(&pins.maps().join("settings")).ok().and_then(|it| it.get(&0).ok());
    if settings.is_some_and(|it| it.has_loosened_conntrack != 0)
        && let Err(error) = sysctl::set(BE_LIBERAL, "0")
    {
        tracing::warn!("{error}");
    }
}
