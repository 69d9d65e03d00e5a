//! Reads a store, whatever state it is in, and leaves every byte of it as it was.

use std::fs::File;
use std::io::ErrorKind;

use anyhow::{Context, anyhow, ensure};
use redb::{ReadTransaction, ReadableDatabase, ReadableTable};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::clock::{Clock, Timeline};
use super::folder::{Folder, is_disk_fault};
use super::overlay::Overlay;
use super::record::{self, StoredEpoch};
use super::{FORMAT, Identity, MAPPINGS, META, builder, without_panic};
use crate::table::{Epoch, MappingId, Record};

pub enum Condition {
    Missing,
    Sound,
    Corrupt(anyhow::Error),
}

/// All that could be read.
pub struct Survey {
    pub condition: Condition,
    format: Option<u32>,
    pub identity: Option<Identity>,
    pub timeline: Timeline,
    /// `None` unless the store is sound: clients must not rely on what may be lost (RFC 6887 §8.5).
    pub epoch: Option<Epoch>,
    pub records: Vec<Record>,
}

/// The one field of the label that every version has.
#[derive(Deserialize)]
struct Versioned {
    format: u32,
}

impl Survey {
    /// Fails for a store from a newer version, and for one that this process may not read.
    pub fn of(folder: &Folder, clock: &Clock) -> anyhow::Result<Self> {
        let mut survey = Self {
            condition: Condition::Missing,
            format: None,
            identity: None,
            timeline: Timeline::resume(None, clock),
            epoch: None,
            records: Vec::new(),
        };
        let read = match File::open(folder.store()) {
            Ok(file) => without_panic(|| survey.read(file, clock)),
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(survey),
            Err(error) if is_disk_fault(&error) => Err(error.into()),
            Err(error) => return Err(error.into()),
        };
        // A file in a later format of redb's looks corrupt from here.
        let format = survey.format.or_else(|| Some(folder.label::<Versioned>()?.format)).unwrap_or(FORMAT);
        ensure!(
            format <= FORMAT,
            "a newer portgate wrote it (format {format}; this one reads {FORMAT}); upgrade portgate, or move \
             the file away to start without its mappings"
        );
        survey.condition = read.map_or_else(Condition::Corrupt, |()| Condition::Sound);
        Ok(survey)
    }

    fn read(&mut self, file: File, clock: &Clock) -> anyhow::Result<()> {
        let overlay = Overlay::on(file)?;
        let database = builder().set_check_integrity_on_open(true).create_with_backend(overlay)?;
        let transaction = database.begin_read()?;
        self.format = get(&transaction, "format")?;
        ensure!(self.format == Some(FORMAT), "it has no known format");
        self.identity = Some(get(&transaction, "identity")?.context("it has no identity")?);
        self.timeline = Timeline::resume(get(&transaction, "clock")?, clock);
        let mut first_error = None;
        for row in transaction.open_table(MAPPINGS)?.iter()? {
            let (id, bytes) = row?;
            match record::decode(MappingId(id.value()), bytes.value(), self.timeline) {
                Ok(record) => self.records.push(record),
                Err(error) => {
                    _ = first_error.get_or_insert_with(|| anyhow!("record {}: {error}", id.value()))
                }
            }
        }
        first_error.map_or(Ok(()), Err)?;
        self.epoch = get::<StoredEpoch>(&transaction, "epoch")?.map(|epoch| epoch.restore(self.timeline));
        Ok(())
    }
}

fn get<T: DeserializeOwned>(transaction: &ReadTransaction, key: &str) -> anyhow::Result<Option<T>> {
    let meta = transaction.open_table(META)?;
    let value = meta.get(key)?;
    value.map(|bytes| serde_json::from_slice(bytes.value()).context(key.to_owned())).transpose()
}
