//! The mappings that have come and gone, for whoever keeps a log of them.

use std::time::Instant;

use super::{Mapping, Table};
use crate::portlog::Tenure;

/// A tenure that began, or else ended.
pub type Turn = (bool, Tenure);

#[derive(Default)]
pub struct Turnover {
    watched: bool,
    /// Of the present call of [`Table::drive`].
    fresh: Vec<Turn>,
    dated: Vec<(Instant, Turn)>,
}

impl Turnover {
    pub fn note(&mut self, begins: bool, mapping: &Mapping) {
        let Some(tenure) = Tenure::of(mapping).filter(|_| self.watched) else { return };
        // A renewal takes the mapping out and puts it back.
        if self.fresh.pop_if(|last| begins && *last == (false, tenure)).is_none() {
            self.fresh.push((begins, tenure));
        }
    }

    pub fn date(&mut self, now: Instant) {
        self.dated.extend(self.fresh.drain(..).map(|turn| (now, turn)));
    }
}

impl Table {
    /// Whoever turns this on must keep calling [`Self::take_turnover`].
    pub fn watch_turnover(&mut self, watched: bool) {
        self.index.turnover = Turnover { watched, ..Turnover::default() };
    }

    pub fn has_turnover(&self) -> bool {
        !self.index.turnover.dated.is_empty()
    }

    pub fn take_turnover(&mut self) -> Vec<(Instant, Turn)> {
        std::mem::take(&mut self.index.turnover.dated)
    }
}
