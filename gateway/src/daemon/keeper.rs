//! The table's timers and its commits, and the sweep of the kernel's maps.

use std::sync::Arc;
use std::time::Instant;

use tokio::task::{JoinHandle, spawn_blocking};

use super::shared::Shared;
use crate::store::{Clock, Store};
use crate::table::Table;

/// Runs until the daemon stops and the last write is on disk.
pub async fn keep(shared: Shared, store: Store, clock: Clock) -> anyhow::Result<()> {
    let store = Arc::new(store);
    let mut commit: Option<JoinHandle<anyhow::Result<()>>> = None;
    let (mut stopping, mut failing) = (false, false);
    loop {
        if let Some(writes) = shared.take_writes() {
            let store = Arc::clone(&store);
            commit = Some(spawn_blocking(move || store.commit(&writes, &clock.again()?)));
        } else if stopping && commit.is_none() {
            return Ok(());
        }
        let deadline = shared.with_table(Table::next_deadline);
        tokio::select! {
            Some(committed) = async { Some(commit.as_mut()?.await) } => {
                commit = None;
                let committed = committed?;
                match (&committed, failing) {
                    (Err(error), false) => tracing::error!("cannot write the store; refusing changes: {error:#}"),
                    (Ok(()), true) => tracing::info!("the store can be written again"),
                    _ => {}
                }
                failing = committed.is_err();
                shared.update_table(|table| table.stored(!failing));
            }
            () = super::sleep_until(deadline) => shared.update_table(|_| {}),
            () = shared.driven() => {}
            () = shared.stopping(), if !stopping => stopping = true,
        }
    }
}

pub async fn sweep(shared: Shared) {
    loop {
        tokio::time::sleep(shared.with_datapath(|datapath| datapath.sweep(Instant::now()))).await;
    }
}
