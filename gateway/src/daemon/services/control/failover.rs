//! What keepalived or BIRD asks of a gateway that has a twin.

use std::time::Instant;

use anyhow::{Result, anyhow, bail, ensure};

use crate::admin::Failover as Step;
use crate::daemon::core::datapath::DatapathHandle;
use crate::daemon::core::inputs::Inputs;
use crate::daemon::core::table::TableHandle;
use crate::table::Command;

pub struct Failover {
    pub inputs: Inputs,
    pub table: TableHandle,
    pub datapath: DatapathHandle,
}

impl Failover {
    pub async fn handle(&self, step: Step) -> Result<()> {
        match step {
            Step::Check => self.check(),
            Step::Active => {
                self.table.update(|table| table.begin_epoch(Instant::now()));
                tracing::info!("active: announcing a new epoch");
                Ok(())
            }
            Step::Standby => self.stand_by().await,
        }
    }

    /// A failing disk does not fail the check: flows still pass, and a failover would end them all.
    fn check(&self) -> Result<()> {
        let (config, network) = (self.inputs.config(), self.inputs.network());
        // A standby that is down is no reason to hand the subscribers over.
        let active = self.inputs.active_uplink();
        for name in
            std::iter::once(active.interface()).chain(config.lan.interfaces.iter().map(String::as_str))
        {
            let Some(link) = network.link(name) else { bail!("there is no interface `{name}`") };
            ensure!(link.up, "the interface `{name}` is down, or has no carrier");
        }
        ensure!(
            self.table.read(|table| table.view().external_address()).is_some(),
            "there is no external address"
        );
        ensure!(self.datapath.with(|it| it.is_connected()), "a control point has ended the WAN connection");
        let detached = self.datapath.with(|datapath| datapath.detached_interfaces(&config, &network));
        ensure!(detached.is_empty(), "the kernel does not run the programs on {}", detached.join(", "));
        self.datapath.report().map(drop)
    }

    /// The twin will hand out the same ports, so mappings kept here would be in the way when this gateway returns.
    async fn stand_by(&self) -> Result<()> {
        let dynamic: Vec<_> = self
            .table
            .read(|table| table.iter().filter(|it| !it.owner.is_static()).map(|it| it.id).collect());
        let count = dynamic.len();
        let closed = self.table.submit(Command::CloseAll(dynamic)).await;
        closed.map_err(|refusal| anyhow!("cannot delete the mappings: {}", refusal.reason()))?;
        let mut progress = Some(Default::default());
        while let Some(from) = progress {
            progress = self.datapath.with(|datapath| datapath.cut_flows(from))?;
            tokio::task::yield_now().await;
        }
        tracing::info!("standby: cut the subscribers' flows, and deleted their mappings ({count})");
        Ok(())
    }
}
