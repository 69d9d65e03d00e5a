//! Gives a new mapping a second chance on a router that maps a port only to the same port (UPnP's error 724).

use super::Lifecycle;
use crate::net::Port;
use crate::table::model::{Extent, Mapping, MappingId, Refusal, Release, Suggestion};
use crate::table::ports::choice;
use crate::table::state::{Operation, Stage};
use crate::wire::pcp::ResultCode;

impl Lifecycle<'_> {
    /// Moves the request to another external port and asks again, if that can mend the refusal. Says whether it did.
    pub fn ask_from_another_port(&mut self, id: MappingId, refusal: Refusal) -> bool {
        let is_about_port = matches!(refusal, Refusal::Upstream { result, .. }
            if ResultCode(result) == ResultCode::CANNOT_PROVIDE_EXTERNAL);
        let may_move = |it: &&Operation| {
            let Operation { stage, is_probe, has_moved, mapping, .. } = it;
            let is_plain = mapping.extent == Extent::ONE_PORT && mapping.target.on_nat().is_some();
            let lacks_pcp = self.state.upstreams.lacks_pcp[mapping.uplink().index()];
            *stage == Stage::Asking
                && !is_probe
                && !has_moved
                && is_plain
                && lacks_pcp
                && !mapping.has_chosen_address
        };
        let asked =
            self.state.pending.get(id).filter(|_| is_about_port && self.state.index.get(id).is_none());
        let Some(mapping) = asked.filter(may_move).map(|it| it.mapping.clone()).and_then(|it| self.moved(it))
        else {
            return false;
        };
        if let Some(operation) = self.state.pending.end(id) {
            self.begin(Operation { stage: Stage::StoringIntent, has_moved: true, mapping, ..operation });
        }
        true
    }

    /// The mapping on the public port that it insists on, or else on any port but its present one.
    fn moved(&mut self, mut mapping: Mapping) -> Option<Mapping> {
        let (mut ports, present) = (self.ports(), mapping.external().port());
        let allowed = ports.view.policy.ports(mapping.protocol, mapping.internal).ok()?.without(present);
        let Suggestion { port, exact, .. } = mapping.upstream?.suggestion;
        let insisted = port.filter(|_| exact);
        insisted.is_none_or(|port| allowed.contains(port.0)).then_some(())?;
        ports.release(&mapping, Release::Drain, false);
        match insisted {
            Some(port) => {
                mapping.target = mapping.target.with_port(port.0);
                ports.claim(&mapping).ok()?;
            }
            None => {
                let random = allowed.nth(ports.random(0..allowed.len().max(1))).map(Port);
                choice::claim_any(&mut ports, &mut mapping, random, &allowed, false).ok()?;
                mapping.upstream.as_mut()?.suggestion.port = Some(Port(mapping.external().port()));
            }
        }
        Some(mapping)
    }
}
