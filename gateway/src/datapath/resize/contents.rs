//! What a table that is about to be resized holds.

use std::io;
use std::path::Path;

use anyhow::Result;
use gateway_common::Plain;
use gateway_common::endpoint::Endpoint;
use gateway_common::firewall6::{Session, Tuple};
use gateway_common::mapping::Mapping;
use gateway_common::resize::Resizable;
use gateway_common::session::{Flow, FlowKey};
use gateway_common::slots::{Key, Seed};

use crate::datapath::slots::SlotTable;
use crate::datapath::sys::{Scan, Table};
use crate::datapath::untyped::Untyped;

/// A scan needs no seed.
fn scannable<K: Key, V: Plain>(folder: &Path, table: Resizable) -> Result<SlotTable<K, V>> {
    SlotTable::open(folder, table, Seed::default())
}

pub fn try_for_each_key(
    folder: &Path,
    table: Resizable,
    mut visit: impl FnMut(&[u8]) -> io::Result<()>,
) -> Result<()> {
    fn in_slots<K: Key, V: Plain>(
        table: SlotTable<K, V>,
        mut visit: impl FnMut(&[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        table.try_for_each(|mut key, _| visit(key.as_mut_bytes()))
    }

    Ok(match table {
        Resizable::Flows => in_slots::<FlowKey, Flow>(scannable(folder, table)?, visit),
        Resizable::Mappings => in_slots::<Endpoint, Mapping>(scannable(folder, table)?, visit),
        Resizable::Primaries => in_slots::<Endpoint, Endpoint>(scannable(folder, table)?, visit),
        _ => Untyped::open(&folder.join(table.name()))?.try_for_each(|key, _| visit(key)),
    }?)
}

pub fn count(folder: &Path, table: Resizable) -> Result<u32> {
    let mut count = 0;
    try_for_each_key(folder, table, |_| {
        count += 1;
        Ok(())
    })?;
    Ok(count)
}

/// How many sessions would not give way; zero for a table of anything else.
pub fn count_confirmed(folder: &Path, table: Resizable) -> Result<u32> {
    Ok(match table {
        Resizable::Flows => scannable::<FlowKey, Flow>(folder, table)?
            .count(|key, flow| key.is_outbound() && !flow.state().may_give_way(key.near.protocol))?,
        Resizable::Sessions6 => Table::<Tuple, Session>::open(&folder.join(table.name()))?
            .count(|tuple, session| !session.state().may_give_way(tuple.protocol))?,
        _ => 0,
    })
}
