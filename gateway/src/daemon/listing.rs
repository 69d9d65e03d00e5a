//! Lists mappings and sessions in pages, and lets the daemon's other work run between them.

use std::collections::HashMap;
use std::io;
use std::time::Instant;

use tokio::task::yield_now;

use super::shared::Shared;
use crate::admin::{MappingRow, Selection, SessionRow};
use crate::datapath::{Claim, Count, Cursor, Datapath, SessionCursor};
use crate::table::{Mapping, MappingId};

const MAPPINGS_PER_PAGE: usize = 256;

/// The mappings that existed when the listing began and still do, oldest first.
pub struct Mappings {
    shared: Shared,
    left: std::vec::IntoIter<(MappingId, Option<Count>)>,
}

impl Mappings {
    pub async fn list(shared: &Shared, selection: &Selection) -> io::Result<Self> {
        let ids: Vec<_> = shared.with_table(|table| {
            table.iter().filter(|it| selection.has_mapping(it)).map(|it| it.id).collect()
        });
        Self::of(shared, ids).await
    }

    pub async fn of(shared: &Shared, ids: Vec<MappingId>) -> io::Result<Self> {
        let counts = count(shared, &ids).await?;
        Ok(Self { shared: shared.clone(), left: Vec::from_iter(ids.into_iter().zip(counts)).into_iter() })
    }

    pub async fn next(&mut self) -> Option<Vec<MappingRow>> {
        yield_now().await;
        let (page, now) = (Vec::from_iter(self.left.by_ref().take(MAPPINGS_PER_PAGE)), Instant::now());
        self.shared.with_table(|table| {
            let row = |&(id, count)| Some(self.row(table.get(id)?, count, now));
            (!page.is_empty()).then(|| page.iter().filter_map(row).collect())
        })
    }

    /// The firewall counts only the packets that a pinhole lets in.
    fn row(&self, mapping: &Mapping, count: Option<Count>, now: Instant) -> MappingRow {
        let mut row = MappingRow::new(mapping, now).counted(count);
        if mapping.is_pinhole() && mapping.remote.is_none() {
            row.packets =
                self.shared.with_datapath(|it| it.pinhole_packets(mapping.protocol, mapping.external));
        }
        row
    }
}

/// Each mapping's traffic: that of its ended sessions, and that of its flows, which takes a pass over them all.
async fn count(shared: &Shared, ids: &[MappingId]) -> io::Result<Vec<Option<Count>>> {
    shared.with_datapath(|datapath| datapath.settle())?;
    let (mut counts, mut places) = (Vec::with_capacity(ids.len()), HashMap::new());
    for page in ids.chunks(MAPPINGS_PER_PAGE) {
        for &id in page {
            let note = |claim| _ = places.insert(claim, counts.len());
            let past =
                shared.with_table(|table| shared.with_datapath(|it| count_past(it, table.get(id)?, note)));
            counts.push(past);
        }
        yield_now().await;
    }
    let mut cursor = (!places.is_empty()).then(Cursor::default);
    while let Some(from) = cursor {
        let add = |claim, count| {
            if let Some(total) = places.get(&claim).and_then(|&place| counts[place].as_mut()) {
                *total += count;
            }
        };
        cursor = shared.with_datapath(|datapath| datapath.count_flows(from, add))?;
        yield_now().await;
    }
    Ok(counts)
}

/// What the kernel's entries for the mapping have counted. `note` gets the claims whose flows add to that.
fn count_past(datapath: &Datapath, mapping: &Mapping, mut note: impl FnMut(Claim)) -> Option<Count> {
    if !mapping.is_translated() {
        return None;
    } else if let Some(remote) = mapping.remote {
        return datapath.count_session(mapping.protocol, mapping.external, remote);
    }
    let mut total = Count::default();
    for (_, external) in mapping.pairs() {
        let (claim, past) = datapath.claim_on(mapping.protocol, external)?;
        note(claim);
        total += past;
    }
    Some(total)
}

/// The live sessions, in no order. One that lasts throughout the listing is in it once.
pub struct Sessions {
    shared: Shared,
    selection: Selection,
    cursor: Option<SessionCursor>,
}

impl Sessions {
    pub fn list(shared: &Shared, selection: Selection) -> io::Result<Self> {
        shared.with_datapath(|datapath| datapath.settle())?;
        Ok(Self { shared: shared.clone(), selection, cursor: Some(SessionCursor::default()) })
    }

    /// A page may be empty.
    pub async fn next(&mut self) -> io::Result<Option<Vec<SessionRow>>> {
        yield_now().await;
        let Some(from) = self.cursor else { return Ok(None) };
        let (sessions, next) = self.shared.with_datapath(|datapath| datapath.sessions(from))?;
        self.cursor = next;
        Ok(Some(self.shared.with_table(|table| {
            let rows = sessions.iter().map(|session| SessionRow::new(session, table));
            rows.filter(|row| self.selection.has_session(row)).collect()
        })))
    }
}
