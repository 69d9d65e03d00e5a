//! Reads a store, whatever state it is in, and leaves every byte of it as it was.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;

use anyhow::{Context, anyhow, ensure};
use redb::{ReadableDatabase, ReadableTable};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::clock::{Clock, Mark, Timeline};
use super::folder::{Folder, is_disk_fault};
use super::overlay::Overlay;
use super::pages::{self, Rows};
use super::record::{self, StoredEpoch};
use super::renewals::Replay;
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
    /// Damage may have cost a record or a renewal.
    pub has_losses: bool,
    /// The records are later than those that redb finds in a sound database.
    pub is_ahead: bool,
    format: Option<u32>,
    pub identity: Option<Identity>,
    pub timeline: Timeline,
    /// `None` after losses: clients must not rely on what may be lost (RFC 6887 §8.5).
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
            condition: Condition::Sound,
            has_losses: false,
            is_ahead: false,
            format: None,
            identity: None,
            timeline: Timeline::resume(None, clock),
            epoch: None,
            records: Vec::new(),
        };
        match File::open(folder.store()) {
            Ok(file) => {
                let (rows, replay) = (survey.rows(&file), survey.replay(folder)?);
                survey.decode(rows, &replay, clock);
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {
                return Ok(Self { condition: Condition::Missing, ..survey });
            }
            Err(error) if is_disk_fault(&error) => survey.lose(error.into()),
            Err(error) => return Err(error.into()),
        }
        // A file in a later format of redb's looks corrupt from here.
        let format = survey.format.or_else(|| Some(folder.label::<Versioned>()?.format)).unwrap_or(FORMAT);
        ensure!(
            format <= FORMAT,
            "a newer portgate wrote it (format {format}; this one reads {FORMAT}); upgrade portgate, or move \
             the file away to start without its mappings"
        );
        survey.epoch.take_if(|_| survey.has_losses);
        Ok(survey)
    }

    /// The first error is the one that is reported.
    fn lose(&mut self, error: anyhow::Error) {
        self.has_losses = true;
        if !matches!(self.condition, Condition::Corrupt(_)) {
            self.condition = Condition::Corrupt(error);
        }
    }

    fn rows(&mut self, file: &File) -> Rows {
        let source = &|buffer: &mut [u8], offset| file.read_exact_at(buffer, offset).ok();
        match without_panic(|| read_by_redb(file)) {
            Ok(rows) if pages::was_closed(source) => rows,
            // After a crash, redb takes a damaged last commit for one that was cut short, and drops it.
            Ok(rows) => {
                let last = pages::salvage(source);
                if !last.is_whole || last.rows == rows {
                    return rows;
                } else if last.repaired_bits > 0 {
                    self.condition = Condition::Corrupt(anyhow!("a bit of its last commit has flipped"));
                }
                self.is_ahead = true;
                last.rows
            }
            Err(error) => {
                let salvage = pages::salvage(source);
                (self.condition, self.has_losses) = (Condition::Corrupt(error), !salvage.is_whole);
                salvage.rows
            }
        }
    }

    fn replay(&mut self, folder: &Folder) -> anyhow::Result<Replay> {
        let replay = match fs::read(folder.renewals()) {
            Ok(text) => Replay::of(text),
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Replay::default()),
            Err(error) if is_disk_fault(&error) => Replay::unreadable(),
            Err(error) => return Err(error.into()),
        };
        self.is_ahead = true;
        self.has_losses |= replay.has_gap;
        Ok(replay)
    }

    fn decode(&mut self, rows: Rows, replay: &Replay, clock: &Clock) {
        self.format = self.require(&rows, "format");
        if self.format.is_some_and(|format| format != FORMAT) {
            return self.lose(anyhow!("it has no known format"));
        }
        self.identity = self.require(&rows, "identity");
        let mark = Mark::later(self.require(&rows, "clock"), replay.clock);
        self.timeline = Timeline::resume(mark, clock);
        if rows.meta.contains_key("epoch") {
            self.epoch = self.require::<StoredEpoch>(&rows, "epoch").map(|it| it.restore(self.timeline));
        }
        for (id, bytes) in rows.mappings {
            match record::decode(MappingId(id), replay.renewed(id, &bytes), self.timeline) {
                // Without the time, nothing says whether a lease has ended.
                Ok(record) if mark.is_none() && record.live && record.mapping.next_expiry().is_some() => {}
                Ok(record) => self.records.push(record),
                Err(error) => self.lose(anyhow!("record {id}: {error}")),
            }
        }
    }

    fn require<T: DeserializeOwned>(&mut self, rows: &Rows, key: &str) -> Option<T> {
        let bytes = rows.meta.get(key).with_context(|| format!("it has no {key}"));
        let value = bytes.and_then(|bytes| serde_json::from_slice(bytes).context(key.to_owned()));
        value.map_err(|error| self.lose(error)).ok()
    }
}

fn read_by_redb(file: &File) -> anyhow::Result<Rows> {
    let overlay = Overlay::on(file.try_clone()?)?;
    let database = builder().set_check_integrity_on_open(true).create_with_backend(overlay)?;
    let (transaction, mut rows) = (database.begin_read()?, Rows::default());
    for row in transaction.open_table(META)?.iter()? {
        let (key, value) = row?;
        rows.meta.insert(key.value().to_owned(), value.value().to_vec());
    }
    for row in transaction.open_table(MAPPINGS)?.iter()? {
        let (id, value) = row?;
        rows.mappings.insert(id.value(), value.value().to_vec());
    }
    Ok(rows)
}
