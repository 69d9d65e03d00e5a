//! Keeps the connection's state in step with the WAN link, the clock and the kernel.

use std::net::IpAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::FrontEnd;
use crate::daemon::sleep_until;
use crate::host::Network;
use crate::upnp::Connection;

/// How long a timer waits to try again when the kernel refuses.
const RETRY: Duration = Duration::from_secs(1);

impl FrontEnd {
    pub(super) fn observe_wan(&self, network: &Network) {
        let interface = &self.shared.config().wan.interface;
        let mut connection = *self.wan.borrow();
        let mut wan = network.link(interface).cloned();
        // A B4's IPv4 address is its tunnel's.
        if let Some(wan) = wan.as_mut().filter(|_| self.shared.tunnel().borrow().is_some()) {
            wan.addresses.push(IpAddr::V4(gateway_common::dslite::B4).into());
        }
        connection.observe(wan.as_ref(), megabits(interface), Instant::now());
        self.switch(connection);
    }

    /// Puts a new state in force, the kernel first. False if the kernel refuses, and then the old one stays.
    pub(super) fn switch(&self, new: Connection) -> bool {
        let old = *self.wan.borrow();
        if new.forwards() != old.forwards()
            && let Err(error) = self.shared.with_datapath(|datapath| {
                // The data path remembers a setting that it failed to write, and would write it later.
                datapath
                    .set_connected(new.forwards())
                    .inspect_err(|_| drop(datapath.set_connected(old.forwards())))
            })
        {
            tracing::error!("the WAN connection stays {}: {error:#}", old.status());
            return false;
        }
        if new.status() != old.status() {
            tracing::info!("the WAN connection is {} ({})", new.status(), new.last_error());
        }
        self.wan.send_if_modified(|connection| std::mem::replace(connection, new) != new);
        true
    }
}

/// Runs AutoDisconnectTime, IdleDisconnectTime and WarnDisconnectDelay.
pub async fn run_timers(front: Rc<FrontEnd>) {
    let mut changes = front.wan.subscribe();
    loop {
        let deadline = changes.borrow_and_update().next_deadline(Instant::now());
        tokio::select! {
            () = sleep_until(deadline) => {}
            _ = changes.changed() => {}
        }
        let packets = front.shared.report().ok().map(|it| it.packets.tc.wrapping_add(it.packets.xdp));
        let mut connection = *front.wan.borrow();
        connection.advance(packets, Instant::now());
        if !front.switch(connection) {
            tokio::time::sleep(RETRY).await;
        }
    }
}

/// The speed that the link negotiated. A driver that does not know it fails the read, or says -1.
fn megabits(interface: &str) -> Option<u32> {
    std::fs::read_to_string(format!("/sys/class/net/{interface}/speed")).ok()?.trim().parse().ok()
}
