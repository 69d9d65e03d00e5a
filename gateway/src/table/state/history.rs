//! The ports that mappings have taken and left, for whoever keeps a log of them.

use std::mem;
use std::time::Instant;

use crate::table::model::{Mapping, PortUse};

pub struct PortEvent {
    pub at: Instant,
    /// False if the use ended.
    pub begins: bool,
    pub ports: PortUse,
}

#[derive(Default)]
pub struct History {
    is_kept: bool,
    /// The events of the present round of work, which have no time yet.
    fresh: Vec<(bool, PortUse)>,
    dated: Vec<PortEvent>,
}

impl History {
    pub fn keep(&mut self, is_kept: bool) {
        *self = Self { is_kept, ..Self::default() };
    }

    pub fn note(&mut self, begins: bool, mapping: &Mapping) {
        let Some(ports) = mapping.port_use().filter(|_| self.is_kept) else { return };
        // A renewal takes the mapping out and puts it back, which is no event.
        if self.fresh.pop_if(|last| begins && *last == (false, ports)).is_none() {
            self.fresh.push((begins, ports));
        }
    }

    pub fn date(&mut self, at: Instant) {
        self.dated.extend(self.fresh.drain(..).map(|(begins, ports)| PortEvent { at, begins, ports }));
    }

    pub fn is_empty(&self) -> bool {
        self.dated.is_empty()
    }

    pub fn take(&mut self) -> Vec<PortEvent> {
        mem::take(&mut self.dated)
    }
}
