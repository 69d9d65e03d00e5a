//! Reads the log for the holders of one port.

use std::io::ErrorKind;
use std::net::SocketAddrV4;
use std::path::Path;

use anyhow::Context;
use serde::Serialize;

use super::ledger::Ledger;
use super::record::{Entry, Line, Stamp};
use super::{Gap, Period, Tenure, Time, files};

/// A tenure from its beginning to its end.
#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct Span {
    #[serde(flatten)]
    pub tenure: Tenure,
    /// The earliest that it may have begun.
    pub from: Time,
    /// The latest that it may have ended; `None` if the log has no end.
    pub until: Option<Time>,
    /// False if lost records leave open whether it covers the time in question.
    pub certain: bool,
}

#[derive(Debug, Default)]
pub struct Findings {
    pub spans: Vec<Span>,
    /// Those that touch the time in question.
    pub gaps: Vec<Gap>,
    /// From when on the log knows every holder; `None` if there is no log.
    pub oldest: Option<Time>,
    /// The time of its last record.
    pub newest: Option<Time>,
    /// What could not be read.
    pub faults: Vec<String>,
}

pub fn search(folder: &Path, external: SocketAddrV4, at: Period) -> anyhow::Result<Findings> {
    let files = files::list(folder).with_context(|| format!("cannot read {}", folder.display()))?;
    let (mut ledger, mut found) = (Ledger::default(), Findings::default());
    let needle = format!("\"address\":\"{}\"", external.ip());
    for (position, (_, path)) in files.iter().enumerate() {
        // Parsing is most of the cost. All of the newest file is parsed, to find where the log ends.
        let is_newest = position + 1 == files.len();
        let wanted = |text: &str| is_newest || text.contains(&needle) || !text.contains("\"address\":");
        let visit = |line: Line| {
            found.note(line, at);
            if !matches!(line, Line::Began(it) | Line::Ended(it) | Line::Held(it) if !it.tenure.covers(external))
            {
                found
                    .spans
                    .extend(ledger.replay(line).into_iter().filter_map(|(it, end)| span(it, Some(end), at)));
            }
        };
        match files::read(path, wanted, visit) {
            Ok(0) => {}
            Ok(damaged) => found.faults.push(format!("{} has {damaged} damaged lines", path.display())),
            // The daemon has just removed its oldest file.
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => found.faults.push(format!("cannot read {}: {error}", path.display())),
        }
    }
    found.spans.extend(ledger.entries().filter_map(|entry| span(entry, None, at)));
    found.spans.sort_by_key(|span| (span.from, span.tenure.kind));
    Ok(found)
}

impl Findings {
    fn note(&mut self, line: Line, at: Period) {
        self.newest = self.newest.max(line.time());
        match line {
            Line::Checkpoint { time } => _ = self.oldest.get_or_insert(time),
            Line::Gap(gap) if at.meets(gap.after, Some(gap.time)) => self.gaps.push(gap),
            _ => {}
        }
    }
}

fn span(Entry { stamp: began, tenure }: Entry, ended: Option<Stamp>, at: Period) -> Option<Span> {
    let (from, until) = (began.earliest(), ended.map(|end| end.time));
    let certain = at.meets(began.time, ended.map(Stamp::earliest));
    at.meets(from, until).then_some(Span { tenure, from, until, certain })
}
