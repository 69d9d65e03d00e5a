//! Keeping a control point's public port when the next NAT makes that hard (RFC 6970 §5.10).

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use super::{Mapping, MappingId, Owner, Refusal, Release, Step, Table};
use crate::net::{Port, Protocol};
use crate::wire::pcp::ResultCode;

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
        if mapping.upstream.is_some_and(|half| half.public.is_some()) {
            self.setbacks.insert(mapping.id, Setback::Renumbered(now));
        }
    }

    pub fn granted(&mut self, id: MappingId) {
        self.setbacks.remove(&id);
    }

    pub fn removed(&mut self, mapping: &Mapping) {
        if mapping.is_pinhole() {
            return;
        }
        self.setbacks.remove(&mapping.id);
        let (public, external) = (Port(mapping.public().port()), Port(mapping.external.port()));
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

impl Table {
    /// When the mapping left the WAN address that upstream last granted it for.
    pub fn renumbered_at(&self, id: MappingId) -> Option<Instant> {
        match self.recovery.setbacks.get(&id)? {
            Setback::Renumbered(at) => Some(*at),
            Setback::Moved => None,
        }
    }
}

impl Step<'_> {
    /// Upstream will not keep a mapping that no client is waiting for.
    pub(super) fn renewal_refused(&mut self, id: MappingId, refusal: Refusal) {
        let Some(mapping) = self.table.get(id).cloned() else { return self.end_probe(id) };
        let about_the_port = matches!(refusal, Refusal::Upstream { result, .. }
            if ResultCode(result) == ResultCode::CANNOT_PROVIDE_EXTERNAL);
        let may_move =
            mapping.is_translated() && self.table.recovery.setbacks.get(&id) != Some(&Setback::Moved);
        match mapping.owner {
            Owner::Static => self.forward_refused(id, refusal),
            Owner::Upnp if about_the_port && may_move && self.move_to_fresh_port(mapping).is_ok() => {}
            _ => self.give_up(id, refusal, Release::Drain),
        }
    }

    /// After upstream has lost its state, live traffic may have tied the external port to another public
    /// one there. A port that has carried nothing is tied to none.
    fn move_to_fresh_port(&mut self, old: Mapping) -> Result<(), Refusal> {
        let allowed = self.table.policy.ports(old.protocol, old.internal)?.without(old.external.port());
        self.release(&old, Release::Drain, false);
        let mut mapping = old.clone();
        self.claim_any(&mut mapping, Some(Port(old.public().port())), &allowed, false)?;
        self.table.recovery.setbacks.insert(mapping.id, Setback::Moved);
        self.table.keep_upstream(&mapping, false);
        self.moved(mapping);
        Ok(())
    }
}
