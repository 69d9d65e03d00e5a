//! Lists mappings and sessions in pages, and lets the daemon's other work run between them.

use std::collections::HashMap;
use std::io;
use std::time::Instant;

use tokio::task::yield_now;

use super::datapath::DatapathHandle;
use super::inputs::Inputs;
use super::table::TableReader;
use super::troubles;
use crate::admin::{MappingRow, Selection, SessionRow};
use crate::datapath::{Claim, Count, Cursor, Datapath, SessionCursor};
use crate::table::{Mapping, MappingId, Target, View};

const MAPPINGS_PER_PAGE: usize = 256;

/// Begins listings, and can change no mapping.
#[derive(Clone)]
pub struct Lister {
    inputs: Inputs,
    table: TableReader,
    datapath: DatapathHandle,
}

impl Lister {
    pub fn new(inputs: Inputs, table: TableReader, datapath: DatapathHandle) -> Self {
        Self { inputs, table, datapath }
    }

    pub async fn mappings(&self, selection: &Selection) -> io::Result<Mappings> {
        let ids: Vec<_> = self
            .table
            .read(|table| table.iter().filter(|it| selection.has_mapping(it)).map(|it| it.id).collect());
        let failing = self.failing_forwards(|it| selection.has_mapping(it));
        Ok(Mappings { failing, ..self.mappings_by_id(ids).await? })
    }

    /// The file's forwards that have no mapping.
    pub fn failing_forwards(&self, is_wanted: impl Fn(&Mapping) -> bool) -> Vec<MappingRow> {
        self.table.read(|table| {
            let row = |(mapping, refusal)| {
                MappingRow::new(&mapping, Instant::now()).troubled(Some(troubles::of_refusal(
                    &mapping,
                    refusal,
                    table.view(),
                )))
            };
            table.view().failing_forwards().filter(|(it, _)| is_wanted(it)).map(row).collect()
        })
    }

    pub async fn mappings_by_id(&self, ids: Vec<MappingId>) -> io::Result<Mappings> {
        let counts = count(self, &ids).await?;
        Ok(Mappings {
            lister: self.clone(),
            failing: Vec::new(),
            left: Vec::from_iter(ids.into_iter().zip(counts)).into_iter(),
        })
    }

    pub fn sessions(&self, selection: Selection) -> Sessions {
        Sessions { lister: self.clone(), selection, cursor: Some(SessionCursor::default()) }
    }
}

/// The mappings that existed when the listing began and still do, oldest first.
pub struct Mappings {
    lister: Lister,
    /// These come first, as a page of their own.
    failing: Vec<MappingRow>,
    left: std::vec::IntoIter<(MappingId, Option<Count>)>,
}

impl Mappings {
    pub async fn next(&mut self) -> Option<Vec<MappingRow>> {
        yield_now().await;
        if !self.failing.is_empty() {
            return Some(std::mem::take(&mut self.failing));
        }
        let (page, now) = (Vec::from_iter(self.left.by_ref().take(MAPPINGS_PER_PAGE)), Instant::now());
        self.lister.table.read(|table| {
            let row = |&(id, count)| Some(self.row(table.view(), table.get(id)?, count, now));
            (!page.is_empty()).then(|| page.iter().filter_map(row).collect())
        })
    }

    /// The firewall counts only the packets that a pinhole lets in.
    fn row(&self, view: View, mapping: &Mapping, count: Option<Count>, now: Instant) -> MappingRow {
        let mut row = MappingRow::new(mapping, now).counted(count).troubled(troubles::of_mapping(
            mapping,
            view,
            &self.lister.inputs,
        ));
        row.mirrors =
            view.mirrors_of(mapping.id).filter(|it| view.is_open(it)).map(Mapping::public).collect();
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
            let past = lister
                .table
                .read(|table| lister.datapath.with(|it| count_past(it, table.view(), table.get(id)?, note)));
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
fn count_past(
    datapath: &Datapath,
    view: View,
    mapping: &Mapping,
    mut note: impl FnMut(Claim),
) -> Option<Count> {
    mapping.target.on_nat()?;
    if let Some(remote) = mapping.remote() {
        return datapath.count_session(mapping.protocol, mapping.external(), remote);
    }
    let mut total = Count::default();
    for (internal, target) in mapping
        .pairs()
        .chain(view.mirrors_of(mapping.id).flat_map(Mapping::pairs))
        .filter(|(_, it)| it.on_nat().is_some())
    {
        let (claim, past) = datapath.claim_on(mapping.protocol, target.external(internal), mapping.extent)?;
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
