//! What the UPnP tasks of all LAN addresses share, from one start of the service to its stop.

use std::cell::RefCell;
use std::net::IpAddr;
use std::time::Instant;

use super::connections::Connections;
use super::resolver::Resolver;
use super::subscribers::Subscribers;
use super::wan::WanConnection;
use crate::daemon::core::datapath::DatapathHandle;
use crate::daemon::core::inputs::Inputs;
use crate::daemon::core::siblings::Siblings;
use crate::daemon::core::table::TableHandle;
use crate::daemon::core::telemetry::Telemetry;
use crate::upnp::{Context, Device, Listings};

/// The name under which refusals are counted.
pub const SERVICE: &str = "upnp";

pub struct FrontEnd {
    pub inputs: Inputs,
    pub table: TableHandle,
    pub datapath: DatapathHandle,
    pub telemetry: Telemetry,
    pub device: Device,
    pub port: u16,
    pub wan: WanConnection,
    pub subscribers: Subscribers,
    pub listings: RefCell<Listings>,
    pub resolver: Resolver,
    pub siblings: Siblings,
    pub connections: RefCell<Connections>,
}

impl FrontEnd {
    /// The gateway as this control point sees it now.
    pub fn with_context<R>(&self, peer: IpAddr, work: impl FnOnce(&mut Context) -> R) -> R {
        let config = self.inputs.config();
        let (administrator, nat) =
            (config.upnp.administrators.iter().any(|net| net.contains(&peer)), &config.nat);
        let (connection, listings) = (self.wan.get(), &mut *self.listings.borrow_mut());
        let (pool_address, now) = (self.table.pool_address(peer), Instant::now());
        self.table.read(|table| {
            work(&mut Context { peer, administrator, pool_address, table, nat, connection, listings, now })
        })
    }
}
