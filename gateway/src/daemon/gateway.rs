//! The three things that a reload or a change of the network must keep in step.

use std::net::IpAddr;

use super::core::datapath::DatapathHandle;
use super::core::inputs::InputsWriter;
use super::core::table::TableHandle;
use crate::config::Config;
use crate::datapath::Datapath;
use crate::host::Network;
use crate::table::Table;

/// Only the main loop has this. A service gets single handles.
pub struct Gateway {
    pub writer: InputsWriter,
    pub table: TableHandle,
    pub datapath: DatapathHandle,
}

impl Gateway {
    pub fn new(config: Config, network: Network, table: Table, datapath: Datapath) -> Self {
        let datapath = DatapathHandle::new(datapath);
        let writer = InputsWriter::new(config, network, datapath.clone());
        Self { writer, table: TableHandle::new(table, datapath.clone()), datapath }
    }

    /// Gives the table the uplink's external address, and every address that is the host's own.
    pub fn tell_table_the_addresses(&self) {
        let inputs = self.writer.inputs();
        let (external, network) = (inputs.uplink().external_address().map(IpAddr::V4), inputs.network());
        let own = network.links.iter().flat_map(|link| &link.addresses).map(|net| net.addr()).collect();
        if self.table.read(|table| table.view().external_address()) != external {
            match external {
                Some(address) => tracing::info!("the external address is {address}"),
                None => tracing::warn!("the WAN has no IPv4 address"),
            }
        }
        self.table.update(|table| table.set_addresses(external, own));
    }
}
