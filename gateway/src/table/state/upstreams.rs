//! What the table knows of the servers above, beside their addresses: what they speak, and what is left on them.

use std::collections::BTreeMap;

use gateway_common::uplink::MAX_UPLINKS;

use crate::net::UplinkId;
use crate::table::model::{Kind, Mapping, MappingId};

#[derive(Default)]
pub struct Upstreams {
    pub relays_pinholes: bool,
    /// By the places of the uplinks.
    pub lacks_pcp: [bool; MAX_UPLINKS],
    /// The *leftovers* as they are stored, by the names that their relays know. The relays bound their number.
    leftovers: BTreeMap<(MappingId, UplinkId), Mapping>,
}

impl Upstreams {
    /// Remembers that the record `stored` stands for the leftover that its relay knows as `id`. Returns the record that this
    /// replaces.
    pub fn add_leftover(&mut self, id: MappingId, stored: Mapping) -> Option<MappingId> {
        // One relay has all pinholes, and reports as the first uplink's.
        let uplink = if stored.kind() == Kind::Pinhole { UplinkId::FIRST } else { stored.uplink() };
        self.leftovers.insert((id, uplink), stored).map(|it| it.id)
    }

    /// Returns the leftover's record.
    pub fn take_leftover(&mut self, id: MappingId, uplink: UplinkId) -> Option<MappingId> {
        self.leftovers.remove(&(id, uplink)).map(|it| it.id)
    }

    pub fn leftovers(&self) -> impl Iterator<Item = &Mapping> {
        self.leftovers.values()
    }
}
