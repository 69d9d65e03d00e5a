//! The renewal log. A renewal is appended here and costs a sector or two, where a commit of redb's costs eight blocks.
//!
//! Only the database says which mappings exist. A line names the record that it renews by that record's checksum, so it
//! lapses as soon as the database changes or deletes the record.

use std::collections::BTreeMap;
use std::io;

use serde::{Deserialize, Serialize};

use super::appender::Appender;
use super::checksum::{self, Repairs};
use super::clock::Mark;
use super::folder::Folder;

/// The log may reach this length, or so much for each record. Moving it into the database then costs each renewal little.
const LEAST_ROOM: u64 = 256 << 10;
const ROOM_PER_RECORD: u64 = 256;
const CHECKSUM_DIGITS: usize = 16;

/// A line is its checksum, this, and for a renewal the record, with tabs between them.
#[derive(Serialize, Deserialize)]
struct Head {
    clock: Mark,
    /// The mapping's id, and the checksum of its record in the database.
    renews: Option<(u64, u64)>,
}

pub struct Renewal<'a> {
    pub id: u64,
    /// The checksum of the record in the database.
    pub base: u64,
    pub record: &'a [u8],
}

/// The checksums that a mapping's last line has.
#[derive(Clone, Copy)]
struct Logged {
    base: u64,
    record: u64,
}

/// The log that this process has written. It has no file until its first line.
#[derive(Default)]
pub struct RenewalLog {
    file: Option<Appender>,
    last: BTreeMap<u64, Logged>,
}

impl RenewalLog {
    /// The checksum of the record that takes the place of `base`, if one does.
    pub fn renewal_of(&self, id: u64, base: u64) -> Option<u64> {
        self.last.get(&id).filter(|it| it.base == base).map(|it| it.record)
    }

    pub fn is_full(&self, records: u64) -> bool {
        self.file.as_ref().map_or(0, Appender::appended)
            > LEAST_ROOM.max(records.saturating_mul(ROOM_PER_RECORD))
    }

    /// Puts the renewals on disk, or with none the time alone.
    pub fn append(&mut self, folder: &mut Folder, renewals: &[Renewal], clock: Mark) -> io::Result<()> {
        let mut text = Vec::new();
        for Renewal { id, base, record } in renewals {
            text.extend(line(&Head { clock, renews: Some((*id, *base)) }, record)?);
        }
        if renewals.is_empty() {
            text = line(&Head { clock, renews: None }, &[])?;
        }
        match &mut self.file {
            Some(file) => file.append(&text)?,
            None => self.file.insert(Appender::new(folder.create_renewals()?)).append(&text)?,
        }
        let logged = |it: &Renewal| (it.id, Logged { base: it.base, record: checksum::short(it.record) });
        self.last.extend(renewals.iter().map(logged));
        Ok(())
    }
}

fn line(head: &Head, record: &[u8]) -> io::Result<Vec<u8>> {
    let body = [b"\t", &serde_json::to_vec(head)?[..], b"\t", record, b"\n"].concat();
    Ok([format!("{:016x}", checksum::short(&body)).as_bytes(), &body].concat())
}

/// What a log that was left behind says.
#[derive(Default)]
pub struct Replay {
    pub clock: Option<Mark>,
    /// Each mapping's last line: the checksum of the record that it renews, and the renewed one.
    last: BTreeMap<u64, (u64, Vec<u8>)>,
    /// A line cannot be read, and is not just the last one cut short.
    pub has_gap: bool,
}

impl Replay {
    pub fn unreadable() -> Self {
        Self { has_gap: true, ..Self::default() }
    }

    pub fn of(mut text: Vec<u8>) -> Self {
        text.truncate(text.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1));
        let (mut replay, mut repairs) = (Self::default(), Repairs::new());
        let (mut bad, is_sound) = (Vec::new(), |text: &[u8]| lines(text).all(|it| body(it).is_some()));
        for line in lines(&text) {
            if body(line).is_none() {
                // A flipped bit may have made or unmade the end of a line, so neighbours are repaired together.
                bad.extend(line);
                continue;
            }
            replay.has_gap |= !repairs.make_sound(&mut bad, is_sound);
            lines(&bad).chain([line]).for_each(|line| _ = replay.take(line));
            bad.clear();
        }
        // The zeros that follow the last line may have a flipped bit too.
        bad.truncate(
            bad.iter()
                .position(|&byte| byte == 0)
                .map_or(bad.len(), |zero| if bad[zero..].contains(&b'\n') { bad.len() } else { zero }),
        );
        repairs.make_sound(&mut bad, is_sound);
        lines(&bad).for_each(|line| _ = replay.take(line));
        replay
    }

    fn take(&mut self, line: &[u8]) -> Option<()> {
        let mut fields = body(line)?.trim_ascii().splitn(2, |&byte| byte == b'\t');
        let Head { clock, renews } = serde_json::from_slice(fields.next()?).ok()?;
        self.clock = Some(clock);
        let (id, base) = renews?;
        self.last.insert(id, (base, fields.next()?.to_vec()));
        Some(())
    }

    /// The record as it was last renewed, given the one that the database has.
    pub fn renewed<'a>(&'a self, id: u64, stored: &'a [u8]) -> &'a [u8] {
        let renewal = self.last.get(&id).filter(|(base, _)| *base == checksum::short(stored));
        renewal.map_or(stored, |(_, record)| record)
    }
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split_inclusive(|&byte| byte == b'\n')
}

/// What follows the checksum, if that is right.
fn body(line: &[u8]) -> Option<&[u8]> {
    let (digits, body) = line.split_at_checked(CHECKSUM_DIGITS)?;
    (u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()? == checksum::short(body)).then_some(body)
}
