//! Lists mappings and sessions in pages, and lets the daemon's other work run between them.

use std::collections::HashMap;
use std::io;
use std::time::Instant;

use tokio::task::yield_now;

use super::datapath::DatapathHandle;
use super::table::TableReader;
use crate::admin::{MappingRow, Selection, SessionRow};
use crate::datapath::{Claim, Count, Cursor, Datapath, SessionCursor};
use crate::table::{Mapping, MappingId, Target};

const MAPPINGS_PER_PAGE: usize = 256;

/// Begins listings, and can change no mapping.
#[derive(Clone)]
pub struct Lister {
    table: TableReader,
    datapath: DatapathHandle,
}

impl Lister {
    pub fn new(table: TableReader, datapath: DatapathHandle) -> Self {
        Self { table, datapath }
    }

    pub async fn mappings(&self, selection: &Selection) -> io::Result<Mappings> {
        let ids: Vec<_> = self
            .table
            .read(|table| table.iter().filter(|it| selection.has_mapping(it)).map(|it| it.id).collect());
        self.mappings_by_id(ids).await
    }

    pub async fn mappings_by_id(&self, ids: Vec<MappingId>) -> io::Result<Mappings> {
        let counts = count(self, &ids).await?;
        Ok(Mappings { lister: self.clone(), left: Vec::from_iter(ids.into_iter().zip(counts)).into_iter() })
    }

    pub fn sessions(&self, selection: Selection) -> Sessions {
        Sessions { lister: self.clone(), selection, cursor: Some(SessionCursor::default()) }
    }
}

/// The mappings that existed when the listing began and still do, oldest first.
pub struct Mappings {
    lister: Lister,
    left: std::vec::IntoIter<(MappingId, Option<Count>)>,
}

impl Mappings {
    pub async fn next(&mut self) -> Option<Vec<MappingRow>> {
        yield_now().await;
        let (page, now) = (Vec::from_iter(self.left.by_ref().take(MAPPINGS_PER_PAGE)), Instant::now());
        self.lister.table.read(|table| {
            let row = |&(id, count)| Some(self.row(table.get(id)?, count, now));
            (!page.is_empty()).then(|| page.iter().filter_map(row).collect())
        })
    }

    /// The firewall counts only the packets that a pinhole lets in.
    fn row(&self, mapping: &Mapping, count: Option<Count>, now: Instant) -> MappingRow {
        let mut row = MappingRow::new(mapping, now).counted(count);
        if mapping.target == Target::Pinhole && mapping.remote().is_none() {
            row.packets =
                self.lister.datapath.with(|it| it.pinhole_packets(mapping.protocol, mapping.external()));
        }
        row
    }
}

/// Each mapping's traffic: that of its ended sessions, and that of its flows, which takes a pass over them all.
async fn count(lister: &Lister, ids: &[MappingId]) -> io::Result<Vec<Option<Count>>> {
    let (mut counts, mut places) = (Vec::with_capacity(ids.len()), HashMap::new());
    for page in ids.chunks(MAPPINGS_PER_PAGE) {
        for &id in page {
            let note = |claim| _ = places.insert(claim, counts.len());
            let past =
                lister.table.read(|table| lister.datapath.with(|it| count_past(it, table.get(id)?, note)));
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
        cursor = lister.datapath.with(|datapath| datapath.count_flows(from, add))?;
        yield_now().await;
    }
    Ok(counts)
}

/// What the kernel's entries for the mapping have counted. `note` gets the claims whose flows add to that.
fn count_past(datapath: &Datapath, mapping: &Mapping, mut note: impl FnMut(Claim)) -> Option<Count> {
    mapping.target.on_nat()?;
    if let Some(remote) = mapping.remote() {
        return datapath.count_session(mapping.protocol, mapping.external(), remote);
    }
    let mut total = Count::default();
    for (internal, target) in mapping.pairs() {
        let (claim, past) = datapath.claim_on(mapping.protocol, target.external(internal))?;
        note(claim);
        total += past;
    }
    Some(total)
}

/// The live sessions, in no order. One that lasts throughout the listing is in it once.
pub struct Sessions {
    lister: Lister,
    selection: Selection,
    cursor: Option<SessionCursor>,
}

impl Sessions {
    /// A page may be empty.
    pub async fn next(&mut self) -> io::Result<Option<Vec<SessionRow>>> {
        yield_now().await;
        let Some(from) = self.cursor else { return Ok(None) };
        let (sessions, next) = self.lister.datapath.with(|datapath| datapath.sessions(from))?;
        self.cursor = next;
        Ok(Some(self.lister.table.read(|table| {
            let rows = sessions.iter().map(|session| SessionRow::new(session, table));
            rows.filter(|row| self.selection.has_session(row)).collect()
        })))
    }
}
