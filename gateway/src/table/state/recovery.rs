//! What helps to keep a control point's public port when the next NAT makes that hard (RFC 6970 §5.10).

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use crate::net::{Port, Protocol};
use crate::table::model::{Kind, Mapping, MappingId};

/// Deleted mappings whose external port is remembered.
const MAX_FORMER: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Setback {
    /// The WAN's address changed then.
    Renumbered(Instant),
    /// The mapping has moved to another external port, which is the last thing to try.
    Moved,
}

#[derive(Default)]
pub struct Recovery {
    /// What has befallen mappings since upstream last granted them.
    setbacks: BTreeMap<MappingId, Setback>,
    /// The public and external ports of mappings that have gone, where the two differed; newest first.
    former: VecDeque<(Protocol, Port, Port)>,
}

impl Recovery {
    pub fn renumbered(&mut self, mapping: &Mapping, now: Instant) {
        if mapping.assigned().is_some() {
            self.setbacks.insert(mapping.id, Setback::Renumbered(now));
        }
    }

    /// When the mapping left the WAN address that upstream last granted it for.
    pub fn renumbered_at(&self, id: MappingId) -> Option<Instant> {
        match self.setbacks.get(&id)? {
            Setback::Renumbered(at) => Some(*at),
            Setback::Moved => None,
        }
    }

    pub fn moved(&mut self, id: MappingId) {
        self.setbacks.insert(id, Setback::Moved);
    }

    pub fn has_moved(&self, id: MappingId) -> bool {
        self.setbacks.get(&id) == Some(&Setback::Moved)
    }

    pub fn granted(&mut self, id: MappingId) {
        self.setbacks.remove(&id);
    }

    pub fn removed(&mut self, mapping: &Mapping) {
        if mapping.kind() == Kind::Pinhole {
            return;
        }
        self.setbacks.remove(&mapping.id);
        let (public, external) = (Port(mapping.public().port()), Port(mapping.external().port()));
        self.former.retain(|&(protocol, port, _)| (protocol, port) != (mapping.protocol, public));
        if public != external {
            self.former.push_front((mapping.protocol, public, external));
            self.former.truncate(MAX_FORMER);
        }
    }

    /// The best external port for this public one. Upstream may hold a released port back for the
    /// internal port that had it (RFC 6887 §15).
    pub fn external_for(&self, protocol: Protocol, public: Port) -> Port {
        let former = self.former.iter().find(|former| (former.0, former.1) == (protocol, public));
        former.map_or(public, |&(.., external)| external)
    }
}
