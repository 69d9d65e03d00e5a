//! Gathers the status that `portgate status`, `doctor`, the page and the metrics show.

use std::rc::Rc;
use std::time::Instant;

use tokio::sync::watch;

use super::datapath::DatapathHandle;
use super::inputs::Inputs;
use super::portlog::PortLogHandle;
use super::store_writer::StoreError;
use super::table::TableReader;
use super::telemetry::Telemetry;
use crate::admin::{Reloads, Status, UpstreamStatus};
use crate::table::Target;

/// What a status is read from.
pub struct Sources {
    pub inputs: Inputs,
    pub table: TableReader,
    pub datapath: DatapathHandle,
    pub telemetry: Telemetry,
    pub port_log: PortLogHandle,
    pub store_error: watch::Receiver<StoreError>,
    pub upstream: watch::Receiver<UpstreamStatus>,
    pub reloads: watch::Receiver<Reloads>,
}

/// Reads the status, and gives no access to its sources.
#[derive(Clone)]
pub struct StatusReader(Rc<Sources>);

impl StatusReader {
    pub fn new(sources: Sources) -> Self {
        Self(sources.into())
    }

    pub fn read(&self) -> anyhow::Result<Status> {
        let Sources { inputs, table, datapath, telemetry, port_log, store_error, upstream, reloads } =
            &*self.0;
        let report = datapath.report()?;
        let pool = datapath.with(|datapath| datapath.pool_usage())?;
        Ok(table.read(|table| Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            public_address: table.public_address(),
            external_address: table.view().external_address(),
            upstream: *upstream.borrow(),
            terminated: !datapath.with(|datapath| datapath.is_connected()),
            store_error: store_error.borrow().clone(),
            absent_interfaces: inputs.absent_interfaces(),
            reloads: reloads.borrow().clone(),
            port_log: port_log.totals(),
            epoch: table.epoch(Instant::now()),
            mappings: table.iter().len(),
            max_sessions: inputs.config().nat.max_sessions,
            pinholes: table.iter().filter(|mapping| mapping.target == Target::Pinhole).count(),
            tunnel: inputs.tunnel(),
            pool,
            datapath: report,
            requests: telemetry.requests(),
            refusals: telemetry.refusals(),
        }))
    }
}
