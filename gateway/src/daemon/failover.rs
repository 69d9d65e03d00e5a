//! What keepalived or BIRD asks of a gateway that has a twin.

use std::time::Instant;

use anyhow::{Result, anyhow, bail, ensure};

use super::shared::Shared;
use crate::admin::Failover;
use crate::table::{Command, Owner};

pub async fn handle(shared: &Shared, step: Failover) -> Result<()> {
    match step {
        Failover::Check => check(shared),
        Failover::Active => {
            shared.update_table(|table| table.begin_epoch(Instant::now()));
            tracing::info!("active: announcing a new epoch");
            Ok(())
        }
        Failover::Standby => stand_by(shared).await,
    }
}

/// A failing disk is no reason: flows still pass, and a failover would end them all.
fn check(shared: &Shared) -> Result<()> {
    let (config, network) = (shared.config(), shared.network().borrow().clone());
    for name in config.interfaces() {
        let Some(link) = network.link(name) else { bail!("there is no interface `{name}`") };
        ensure!(link.up, "the interface `{name}` is down, or has no carrier");
    }
    ensure!(shared.with_table(|table| table.external_address()).is_some(), "there is no external address");
    ensure!(shared.with_datapath(|it| it.is_connected()), "a control point has ended the WAN connection");
    shared.report().map(drop)
}

/// The twin will hand out the same ports. What was granted here would be in the way on the day of return.
async fn stand_by(shared: &Shared) -> Result<()> {
    let dynamic: Vec<_> = shared
        .with_table(|table| table.iter().filter(|it| it.owner != Owner::Static).map(|it| it.id).collect());
    let count = dynamic.len();
    let closed = shared.submit(Command::CloseAll(dynamic)).await;
    closed.map_err(|refusal| anyhow!("cannot delete the mappings: {}", refusal.reason()))?;
    let mut progress = Some(Default::default());
    while let Some(from) = progress {
        progress = shared.with_datapath(|datapath| datapath.cut_flows(from))?;
        tokio::task::yield_now().await;
    }
    tracing::info!("standby: cut the subscribers' flows, and deleted their mappings ({count})");
    Ok(())
}
