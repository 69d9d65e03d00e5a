//! The table on disk: redb, holding versioned records of our own. docs/internals/store.md has the format.

mod clock;
mod folder;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod overlay;
mod record;
mod survey;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use anyhow::{Context, anyhow, ensure};
pub use clock::Clock;
use clock::Timeline;
pub use folder::replace_with_json;
use folder::{Folder, is_disk_fault};
use record::StoredEpoch;
use redb::{Builder, Database, ReadableTable, TableDefinition, WriteTransaction};
use serde::{Deserialize, Serialize};
use survey::{Condition, Survey};
use uuid::Uuid;

use crate::table::{Epoch, Record, Write};

const FORMAT: u32 = 1;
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

/// Kept beside the store, for when that cannot be read. Without its old nonces, the gateway could not
/// even ask the next NAT for the public address until its mappings there had run out.
#[derive(Serialize, Deserialize)]
struct Label {
    format: u32,
    identity: Identity,
}

/// All that a store held when it was opened.
pub struct Contents {
    pub identity: Identity,
    pub epoch: Option<Epoch>,
    pub records: Vec<Record>,
}

pub struct Store {
    folder: Folder,
    identity: Identity,
    timeline: Timeline,
    /// `None` from a failed write until the next [`Self::rewrite`]: redb takes no more after one.
    database: Option<Database>,
}

impl Store {
    /// Reads everything, and counts this start. A disk that takes no writes is no error here.
    pub fn open(state_dir: &Path, clock: &Clock) -> anyhow::Result<(Self, Contents)> {
        let folder = Folder::at(state_dir);
        let path = folder.store();
        Self::start(folder, clock).with_context(|| format!("cannot use the store {}", path.display()))
    }

    fn start(mut folder: Folder, clock: &Clock) -> anyhow::Result<(Self, Contents)> {
        let locked = match folder.lock() {
            Err(error) if !error.downcast_ref().is_some_and(is_disk_fault) => return Err(error),
            locked => locked.is_ok(),
        };
        let Survey { condition, identity, timeline, epoch, records, .. } = Survey::of(&folder, clock)?;
        let identity = match identity.or_else(|| Some(folder.label::<Label>()?.identity)) {
            // BOOTID.UPNP.ORG has 31 bits.
            Some(known) => Identity { boot_id: known.boot_id.wrapping_add(1) & 0x7fff_ffff, ..known },
            None => Identity { uuid: Uuid::new_v4(), boot_id: 1, secret: rand::random() },
        };
        let mut store = Self { folder, identity, timeline, database: None };
        let mut salvaged = Vec::new();
        if let Condition::Corrupt(error) = &condition {
            tracing::error!("the store is corrupt, and {} mappings are saved: {error:#}", records.len());
            salvaged.extend(records.iter().map(|record| Write::Put(Box::new(record.clone()))));
        }
        if locked && let Err(error) = store.connect(&condition, |store, to| store.apply(to, &salvaged, clock))
        {
            tracing::debug!("the store is only read for now: {error:#}");
        }
        Ok((store, Contents { identity, epoch, records }))
    }

    /// False while only [`Self::rewrite`] can succeed.
    pub fn is_writable(&self) -> bool {
        self.database.is_some()
    }

    /// Puts all of `writes` on disk, or none, and with them the time.
    pub fn commit(&mut self, writes: &[Write], clock: &Clock) -> anyhow::Result<()> {
        let database = self.database.take().context("it is closed")?;
        self.database = Some(transact(database, |transaction| self.apply(transaction, writes, clock))?);
        Ok(())
    }

    /// Opens the store again, and makes it hold `all` and nothing else. That also undoes a commit that was
    /// reported as failed and reached the disk all the same.
    pub fn rewrite(&mut self, all: &[Write], clock: &Clock) -> anyhow::Result<()> {
        self.database = None;
        self.folder.lock()?;
        let Survey { condition, identity, .. } = Survey::of(&self.folder, clock)?;
        ensure!(
            identity.is_none_or(|found| found.uuid == self.identity.uuid),
            "another store has appeared in state_dir; restart portgate to use it"
        );
        self.connect(&condition, |store, transaction| {
            let changed = store.prune(transaction, all)?;
            store.apply(transaction, changed, clock)
        })
    }

    /// Opens a sound store for writing, or else makes a new one. `fill` is its first commit.
    fn connect(
        &mut self,
        condition: &Condition,
        fill: impl FnOnce(&Self, &WriteTransaction) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let first = |transaction: &WriteTransaction| {
            put(transaction, "format", &FORMAT)?;
            put(transaction, "identity", &self.identity)?;
            fill(self, transaction)
        };
        let database = match condition {
            Condition::Sound => transact(without_panic(|| Ok(builder().open(self.folder.store())?))?, first)?,
            Condition::Missing | Condition::Corrupt(_) => {
                let (draft, _) = self.folder.draft()?;
                let database = transact(builder().create(&draft)?, first)?;
                if matches!(condition, Condition::Corrupt(_)) {
                    tracing::warn!(
                        "the corrupt store is set aside as {}",
                        self.folder.set_aside()?.display()
                    );
                }
                self.folder.install(&draft)?;
                database
            }
        };
        self.database = Some(database);
        if let Err(error) = self.folder.write_label(&Label { format: FORMAT, identity: self.identity }) {
            tracing::debug!("cannot write {}: {error}", folder::LABEL);
        }
        Ok(())
    }

    /// Removes the records that are not among `all`. Returns the writes that would change something, since
    /// a disk that has just been full has no room for a second copy of the table.
    fn prune<'a>(&self, transaction: &WriteTransaction, all: &'a [Write]) -> anyhow::Result<Vec<&'a Write>> {
        let mut mappings = transaction.open_table(MAPPINGS)?;
        let (mut kept, mut changed) = (BTreeSet::new(), Vec::new());
        for write in all {
            if let Write::Put(record) = write {
                let (id, bytes) = (record.mapping.id.0, record::encode(record, self.timeline)?);
                kept.insert(id);
                if mappings.get(id)?.is_some_and(|stored| stored.value() == bytes) {
                    continue;
                }
            }
            changed.push(write);
        }
        mappings.retain(|id, _| kept.contains(&id))?;
        Ok(changed)
    }

    fn apply<'a>(
        &self,
        transaction: &WriteTransaction,
        writes: impl IntoIterator<Item = &'a Write>,
        clock: &Clock,
    ) -> anyhow::Result<()> {
        let mut mappings = transaction.open_table(MAPPINGS)?;
        for write in writes {
            match write {
                Write::Put(record) => {
                    mappings
                        .insert(record.mapping.id.0, record::encode(record, self.timeline)?.as_slice())?;
                }
                Write::Delete(id) => drop(mappings.remove(id.0)?),
                Write::Epoch(epoch) => put(transaction, "epoch", &StoredEpoch::new(*epoch, self.timeline))?,
            }
        }
        put(transaction, "clock", &self.timeline.mark(clock))
    }
}

fn builder() -> Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES);
    builder
}

/// Commits what `work` writes. The database comes back only if that succeeded.
fn transact(
    database: Database,
    work: impl FnOnce(&WriteTransaction) -> anyhow::Result<()>,
) -> anyhow::Result<Database> {
    without_panic(|| {
        let transaction = database.begin_write()?;
        work(&transaction)?;
        transaction.commit()?;
        Ok(database)
    })
}

/// redb may panic on a page that has changed under it. No database outlives such a panic.
fn without_panic<T>(work: impl FnOnce() -> anyhow::Result<T>) -> anyhow::Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(anyhow!("redb cannot make sense of it")))
}

fn put(transaction: &WriteTransaction, key: &str, value: &impl Serialize) -> anyhow::Result<()> {
    transaction.open_table(META)?.insert(key, serde_json::to_vec(value)?.as_slice())?;
    Ok(())
}
