//! The tenures that have begun and not ended, according to the log.

use std::collections::BTreeMap;

use super::record::{Entry, Line, Stamp};
use super::{Event, Kind, Tenure, Time};

#[derive(Default)]
pub struct Ledger {
    open: BTreeMap<Tenure, Open>,
    /// The time of the last line that was replayed.
    pub last: Option<Time>,
    /// Whether that line says that nothing was left unwritten.
    pub stopped: bool,
}

struct Open {
    began: Stamp,
    /// A MAP and several PEERs may share one port.
    users: u32,
    /// Whether the coming checkpoint keeps it.
    confirmed: bool,
}

/// A tenure that is over: its beginning, and its end.
pub type Closed = (Entry, Stamp);

impl Open {
    /// The line that ended it is lost, so it may have ended at any time before `time`.
    fn vanished(self, tenure: Tenure, time: Time) -> Closed {
        (Entry { stamp: self.began, tenure }, Stamp { time, after: Some(self.began.time) })
    }
}

impl Ledger {
    pub fn len(&self) -> usize {
        self.open.len()
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        self.open.iter().map(|(&tenure, open)| Entry { stamp: open.began, tenure })
    }

    /// Returns whether the event is news.
    pub fn apply(&mut self, event: &Event) -> bool {
        let shared = event.tenure.kind != Kind::Block;
        match (self.open.get_mut(&event.tenure), event.begins) {
            (None, false) => return false,
            (None, true) => {
                self.begin(Entry { stamp: event.stamp, tenure: event.tenure });
                return true;
            }
            (Some(open), true) => open.users += u32::from(shared),
            (Some(open), false) if open.users > 1 => open.users -= 1,
            (Some(_), false) => return self.open.remove(&event.tenure).is_some(),
        }
        false
    }

    /// Makes `held` the open tenures, and returns the events that this takes.
    pub fn reconcile(&mut self, held: &[Tenure], stamp: Stamp) -> Vec<Event> {
        let mut begun = Vec::new();
        self.open.values_mut().for_each(|open| open.users = 0);
        for &tenure in held {
            match self.open.get_mut(&tenure) {
                Some(open) => open.users += 1,
                None => {
                    self.begin(Entry { stamp, tenure });
                    begun.push(Event { begins: true, stamp, tenure });
                }
            }
        }
        let ended = self.open.extract_if(.., |_, open| open.users == 0);
        ended.map(|(tenure, _)| Event { begins: false, stamp, tenure }).chain(begun).collect()
    }

    /// Follows a line of the log, and returns what it ends.
    pub fn replay(&mut self, line: Line) -> Vec<Closed> {
        self.last = line.time().or(self.last);
        self.stopped = matches!(line, Line::Stopped { .. });
        match line {
            Line::Began(entry) | Line::Held(entry) => {
                let former = self.open.remove(&entry.tenure).filter(|open| open.began != entry.stamp);
                self.begin(entry).confirmed = matches!(line, Line::Held(_));
                Vec::from_iter(former.map(|open| open.vanished(entry.tenure, entry.stamp.time)))
            }
            Line::Ended(Entry { stamp, tenure }) => Vec::from_iter(
                self.open.remove(&tenure).map(|open| (Entry { stamp: open.began, tenure }, stamp)),
            ),
            Line::Checkpoint { time } => {
                let gone = self.open.extract_if(.., |_, open| !std::mem::take(&mut open.confirmed));
                gone.map(|(tenure, open)| open.vanished(tenure, time)).collect()
            }
            Line::Header { .. } | Line::Gap(_) | Line::Stopped { .. } => Vec::new(),
        }
    }

    fn begin(&mut self, entry: Entry) -> &mut Open {
        self.open.entry(entry.tenure).or_insert(Open { began: entry.stamp, users: 1, confirmed: false })
    }
}
