//! The table on disk: redb, holding versioned records of our own. docs/internals/store.md has the format.

mod appender;
mod batch;
mod checksum;
mod clock;
mod folder;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod overlay;
mod pages;
mod record;
mod renewals;
mod survey;
#[cfg(test)]
mod tests;

use std::borrow::Borrow;
use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use batch::{Batch, Method};
pub use clock::Clock;
use clock::Timeline;
use folder::{Folder, is_disk_fault};
pub use folder::{Stamp, replace_with_json};
use redb::{
    Builder, Database, ReadableDatabase, ReadableTable, ReadableTableMetadata, TableDefinition,
    WriteTransaction,
};
use renewals::RenewalLog;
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
    /// Damage may have cost a record or a renewal, which the kernel may still have.
    pub has_losses: bool,
}

/// The error of a commit that can be made again at once after a [`Store::rewrite`].
#[derive(Debug, thiserror::Error)]
pub enum RewriteNeeded {
    #[error("{0} has been deleted, replaced or changed")]
    Disturbed(&'static str),
    #[error("the renewal log must be moved into the database")]
    Renewals,
}

pub struct Store {
    folder: Folder,
    identity: Identity,
    timeline: Timeline,
    /// `None` from a failed write until the next [`Self::rewrite`]: redb takes no more after one.
    database: Option<Database>,
    renewals: RenewalLog,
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
        let Survey { condition, has_losses, is_ahead, identity, timeline, epoch, records, .. } =
            Survey::of(&folder, clock)?;
        let identity = match identity.or_else(|| Some(folder.label::<Label>()?.identity)) {
            // BOOTID.UPNP.ORG has 31 bits.
            Some(known) => Identity { boot_id: known.boot_id.wrapping_add(1) & 0x7fff_ffff, ..known },
            None => Identity { uuid: Uuid::new_v4(), boot_id: 1, secret: rand::random() },
        };
        let mut store = Self { folder, identity, timeline, database: None, renewals: RenewalLog::default() };
        let is_corrupt = matches!(condition, Condition::Corrupt(_));
        if let Condition::Corrupt(error) = &condition {
            let all = if has_losses { "" } else { "all " };
            tracing::error!("the store is corrupt, and {all}{} mappings are saved: {error:#}", records.len());
        } else if has_losses {
            tracing::error!("{} is damaged, and renewals may be lost", store.folder.renewals().display());
        }
        let fill = |store: &Self, to: &WriteTransaction| {
            if !(is_corrupt || is_ahead) {
                return store.apply(to, &Batch::default(), clock);
            }
            let puts = records.iter().map(|record| Write::Put(Box::new(record.clone())));
            store.replace(to, puts.chain(epoch.map(Write::Epoch)), clock)
        };
        if locked && let Err(error) = store.connect(&condition, fill) {
            tracing::debug!("the store is only read for now: {error:#}");
        }
        Ok((store, Contents { identity, epoch, records, has_losses }))
    }

    /// False while only [`Self::rewrite`] can succeed.
    pub fn is_writable(&self) -> bool {
        self.database.is_some()
    }

    /// Puts `writes` on disk, and with them the time. Returns false if the disk had them already, and nothing was written.
    /// Either way the files were in their places afterwards.
    pub fn commit(&mut self, writes: &[Write], clock: &Clock) -> anyhow::Result<bool> {
        self.require_undisturbed()?;
        let mut batch = Batch::of(writes, self.timeline, clock.now)?;
        let database = self.database.take().context("it is closed")?;
        let (method, database) = without_panic(|| {
            let method = batch.reduce(&database.begin_read()?, &self.renewals, self.timeline)?;
            Ok((method, database))
        })?;
        self.database = Some(database);
        match method {
            Method::Nothing => return Ok(false),
            Method::Log(bases) => self.append(&batch.renewals(bases), clock)?,
            Method::Database => self.transact(|store, to| store.apply(to, &batch, clock))?,
            Method::Rewrite => return Err(RewriteNeeded::Renewals.into()),
        }
        Ok(self.require_undisturbed().map(|()| true)?)
    }

    /// Puts the time alone on disk.
    pub fn note_time(&mut self, clock: &Clock) -> anyhow::Result<()> {
        self.require_undisturbed()?;
        // Where clients never renew, nothing else would empty the log.
        let database = self.database.as_ref().context("it is closed")?;
        let records = without_panic(|| Ok(database.begin_read()?.open_table(MAPPINGS)?.len()?))?;
        ensure!(!self.renewals.is_full(records), RewriteNeeded::Renewals);
        self.append(&[], clock)
    }

    /// Makes the database hold `all`, exactly and nothing else, and removes the renewal log. That also undoes a commit
    /// that was reported as failed and reached the disk all the same. Files that have gone are made anew.
    pub fn rewrite(&mut self, all: &[Write], clock: &Clock) -> anyhow::Result<()> {
        let fill = |store: &Self, to: &WriteTransaction| store.replace(to, all, clock);
        if self.is_writable() && self.folder.disturbed().is_none() {
            self.transact(fill)?;
            self.drop_renewals()?;
        } else {
            self.close();
            self.folder.lock()?;
            let Survey { condition, identity, .. } = Survey::of(&self.folder, clock)?;
            ensure!(
                identity.is_none_or(|found| found.uuid == self.identity.uuid),
                "another store has appeared in state_dir; restart portgate to use it"
            );
            self.connect(&condition, fill)?;
        }
        Ok(self.require_undisturbed()?)
    }

    fn require_undisturbed(&self) -> Result<(), RewriteNeeded> {
        self.folder.disturbed().map_or(Ok(()), |name| Err(RewriteNeeded::Disturbed(name)))
    }

    fn append(&mut self, renewals: &[renewals::Renewal], clock: &Clock) -> anyhow::Result<()> {
        ensure!(self.is_writable(), "it is closed");
        let appended = self.renewals.append(&mut self.folder, renewals, self.timeline.mark(clock));
        self.folder.note_written(folder::RENEWALS);
        Ok(appended.inspect_err(|_| self.close())?)
    }

    fn transact(
        &mut self,
        work: impl FnOnce(&Self, &WriteTransaction) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let database = self.database.take().context("it is closed")?;
        self.database = Some(transact(database, |transaction| work(self, transaction))?);
        self.folder.note_written(folder::STORE);
        Ok(())
    }

    /// The database must hold all that the log does.
    fn drop_renewals(&mut self) -> anyhow::Result<()> {
        self.renewals = RenewalLog::default();
        Ok(self.folder.remove_renewals().inspect_err(|_| self.close())?)
    }

    fn close(&mut self) {
        let (database, _) = (self.database.take(), std::mem::take(&mut self.renewals));
        let _ = without_panic(|| database.map_or(Ok(()), |database| Ok(database.close()?)));
    }

    /// Opens a sound store for writing, or else makes a new one. `fill` is its first commit.
    fn connect(
        &mut self,
        condition: &Condition,
        fill: impl FnOnce(&Self, &WriteTransaction) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let first = |store: &Self, transaction: &WriteTransaction| {
            put(transaction, "format", &FORMAT)?;
            put(transaction, "identity", &store.identity)?;
            fill(store, transaction)
        };
        if let Condition::Sound = condition {
            self.folder.watch_store()?;
            self.database = Some(without_panic(|| Ok(builder().open(self.folder.store())?))?);
            self.transact(first)?;
        } else {
            let (draft, file) = self.folder.draft()?;
            let database = transact(builder().create(&draft)?, |transaction| first(self, transaction))?;
            if matches!(condition, Condition::Corrupt(_)) {
                tracing::warn!("the corrupt store is set aside as {}", self.folder.set_aside()?.display());
            }
            self.folder.install(&draft, &file)?;
            self.database = Some(database);
        }
        self.drop_renewals()?;
        if let Err(error) = self.folder.write_label(&Label { format: FORMAT, identity: self.identity }) {
            tracing::debug!("cannot write {}: {error}", folder::LABEL);
        }
        Ok(())
    }

    /// Leaves the records of `all` and no others. Only those that differ are written, since a disk that has just been full
    /// has no room for a second copy of the table.
    fn replace(
        &self,
        transaction: &WriteTransaction,
        all: impl IntoIterator<Item = impl Borrow<Write>>,
        clock: &Clock,
    ) -> anyhow::Result<()> {
        let mut mappings = transaction.open_table(MAPPINGS)?;
        let (mut kept, mut rest) = (BTreeSet::new(), Batch::default());
        for write in all {
            let Write::Put(record) = write.borrow() else {
                rest.add(write.borrow(), self.timeline)?;
                continue;
            };
            let (id, bytes) = (record.mapping.id.0, record::encode(record, self.timeline)?);
            kept.insert(id);
            if mappings.get(id)?.is_none_or(|stored| stored.value() != bytes) {
                mappings.insert(id, bytes.as_slice())?;
            }
        }
        mappings.retain(|id, _| kept.contains(&id))?;
        drop(mappings);
        self.apply(transaction, &rest, clock)
    }

    fn apply(&self, transaction: &WriteTransaction, batch: &Batch, clock: &Clock) -> anyhow::Result<()> {
        let mut mappings = transaction.open_table(MAPPINGS)?;
        for (id, record) in &batch.records {
            match record {
                Some(bytes) => drop(mappings.insert(id, bytes.as_slice())?),
                None => drop(mappings.remove(id)?),
            }
        }
        if let Some(epoch) = &batch.epoch {
            transaction.open_table(META)?.insert("epoch", epoch.as_slice())?;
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
