//! The table on disk: redb, holding versioned records of our own. docs/store.md has the format.

mod clock;
mod record;
#[cfg(test)]
mod tests;

use std::fs::DirBuilder;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, bail};
pub use clock::Clock;
use redb::{Database, DatabaseError, ReadableTable, TableDefinition, WriteTransaction};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::table::{Epoch, MappingId, Record, Write};

const FORMAT: u32 = 1;
const FILE: &str = "portgate.redb";
/// redb's default is a gigabyte. The table is read once, so the cache only has to serve commits.
const CACHE_BYTES: usize = 2 << 20;

const META: TableDefinition<&str, &[u8]> = TableDefinition::new("meta");
const MAPPINGS: TableDefinition<u64, &[u8]> = TableDefinition::new("mappings");

/// What makes this gateway the same one after a restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub uuid: Uuid,
    /// Counts starts: UPnP's BOOTID.UPNP.ORG.
    pub boot_id: u32,
    /// The gateway's PCP nonces derive from it.
    pub secret: [u8; 32],
}

/// All that a store held when it was opened.
pub struct Contents {
    pub identity: Identity,
    pub epoch: Option<Epoch>,
    pub records: Vec<Record>,
}

pub struct Store {
    database: Database,
}

impl Store {
    pub fn open(state_dir: &Path, clock: &Clock) -> anyhow::Result<(Self, Contents)> {
        let path = state_dir.join(FILE);
        let opened = Self::create(state_dir, &path).and_then(|store| {
            let contents = store.start(clock)?;
            Ok((store, contents))
        });
        opened.with_context(|| format!("cannot use the store {}", path.display()))
    }

    fn create(state_dir: &Path, path: &Path) -> anyhow::Result<Self> {
        // The nonces in it are the keys to the mappings.
        DirBuilder::new().recursive(true).mode(0o700).create(state_dir)?;
        std::fs::File::options().append(true).create(true).mode(0o600).open(path)?;
        match Database::builder().set_cache_size(CACHE_BYTES).create(path) {
            Err(DatabaseError::DatabaseAlreadyOpen) => {
                bail!("another portgate has it open; stop that one, or give this one its own state_dir")
            }
            opened => Ok(Self { database: opened? }),
        }
    }

    /// Reads everything, and counts this start.
    fn start(&self, clock: &Clock) -> anyhow::Result<Contents> {
        let transaction = self.database.begin_write()?;
        let format = get(&transaction, "format")?.unwrap_or(FORMAT);
        if format > FORMAT {
            bail!("a newer portgate wrote it (format {format}; this one reads {FORMAT}); upgrade portgate");
        }
        let identity = match get::<Identity>(&transaction, "identity")? {
            // BOOTID.UPNP.ORG has 31 bits.
            Some(known) => Identity { boot_id: known.boot_id.wrapping_add(1) & 0x7fff_ffff, ..known },
            None => Identity { uuid: Uuid::new_v4(), boot_id: 1, secret: rand::random() },
        };
        let epoch = get::<record::StoredEpoch>(&transaction, "epoch")?.map(|epoch| epoch.restore(clock));
        let mut records = Vec::new();
        for row in transaction.open_table(MAPPINGS)?.iter()? {
            let (id, bytes) = row?;
            let id = MappingId(id.value());
            records
                .push(record::decode(id, bytes.value(), clock).with_context(|| format!("record {}", id.0))?);
        }
        put(&transaction, "format", &FORMAT)?;
        put(&transaction, "identity", &identity)?;
        transaction.commit()?;
        Ok(Contents { identity, epoch, records })
    }

    /// Puts all of `writes` on disk, or none.
    pub fn commit(&self, writes: &[Write], clock: &Clock) -> anyhow::Result<()> {
        let transaction = self.database.begin_write()?;
        let mut mappings = transaction.open_table(MAPPINGS)?;
        for write in writes {
            match write {
                Write::Put(record) => {
                    mappings.insert(record.mapping.id.0, record::encode(record, clock)?.as_slice())?;
                }
                Write::Delete(id) => drop(mappings.remove(id.0)?),
                Write::Epoch(epoch) => put(&transaction, "epoch", &record::StoredEpoch::new(*epoch, clock))?,
            }
        }
        drop(mappings);
        Ok(transaction.commit()?)
    }
}

fn get<T: DeserializeOwned>(transaction: &WriteTransaction, key: &str) -> anyhow::Result<Option<T>> {
    let meta = transaction.open_table(META)?;
    let value = meta.get(key)?;
    value.map(|bytes| serde_json::from_slice(bytes.value()).context(key.to_owned())).transpose()
}

fn put(transaction: &WriteTransaction, key: &str, value: &impl Serialize) -> anyhow::Result<()> {
    transaction.open_table(META)?.insert(key, serde_json::to_vec(value)?.as_slice())?;
    Ok(())
}
