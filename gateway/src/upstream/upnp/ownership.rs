//! Tells this gateway's entries from those that someone else, such as the router's owner, has pointed at the same port.
//!
//! The description would tell, but some routers put their own text in its place.

use std::collections::BTreeSet;

use super::entry::Entry;
use crate::net::{Port, Protocol};

#[derive(Default)]
pub struct Ownership {
    /// The router has shown a description that portgate wrote.
    keeps_descriptions: bool,
    /// The entries in use that were there before the gateway first asked for them.
    found_there: BTreeSet<(Protocol, Port)>,
}

impl Ownership {
    pub fn learn(&mut self, entry: &Entry) {
        self.keeps_descriptions |= entry.is_signed();
    }

    /// Judges an entry that leads to the wanted endpoint. `may_be_held` says that the gateway has asked for it before.
    pub fn is_foreign(&mut self, name: (Protocol, Port), entry: &Entry, may_be_held: bool) -> bool {
        let is_foreign = !entry.is_signed()
            && (self.keeps_descriptions || !may_be_held || self.found_there.contains(&name));
        if is_foreign {
            self.found_there.insert(name);
        }
        is_foreign
    }

    /// The entry has gone, or is no longer in use.
    pub fn forget(&mut self, name: (Protocol, Port)) {
        self.found_there.remove(&name);
    }
}
