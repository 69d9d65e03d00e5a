//! Puts the configuration's `[[forward]]` tables in force. Rules and quotas do not bind them.

use std::net::SocketAddrV4;

use super::relayed;
use crate::table::lifecycle::Lifecycle;
use crate::table::model::{Mapping, Owner, Refusal, Release, Suggestion, Target, UpstreamHalf};
use crate::table::ports::placement;
use crate::table::state::{Forward, forwarded_port};

/// Tries every forward, if it is time to, and says whether it was.
pub fn open_if_due(lifecycle: &mut Lifecycle) -> bool {
    let now = lifecycle.now();
    let Some(forwards) = lifecycle.forwards().begin_attempt(now) else { return false };
    for forward @ Forward { protocol, port, internal } in forwards {
        match open(lifecycle, forward) {
            Ok(()) => lifecycle.forwards().opened(forward),
            Err(refusal) if lifecycle.forwards().failed(forward, now) => {
                tracing::warn!(
                    "cannot forward {protocol} port {port} to {internal} yet: {}",
                    refusal.reason()
                );
            }
            Err(_) => {}
        }
    }
    for id in lifecycle.forwards().take_due(now) {
        if let Some(mapping) = lifecycle.view().get(id).cloned() {
            lifecycle.keep_upstream(&mapping);
        }
    }
    true
}

fn open(lifecycle: &mut Lifecycle, Forward { protocol, port, internal }: Forward) -> Result<(), Refusal> {
    let ports = lifecycle.ports();
    let (view, index) = (ports.view, &ports.view.state.index);
    if index
        .of_internal(protocol, internal)
        .any(|it| it.owner == Owner::Configured && forwarded_port(it) == port)
    {
        return Ok(());
    } else if !view.policy.is_mappable(internal.host) {
        return Err(Refusal::Policy);
    }
    let external = SocketAddrV4::new(ports.address_for(internal.host, view.external_address())?, port.0);
    let target = if view.has_nat() { Target::nat(external) } else { Target::Untranslated };
    let mut mapping = Mapping::new(view.state.ids.next(), protocol, internal, target, Owner::Configured);
    // The file outranks whoever had the port before the forward was configured.
    let rival = index.on_public_port(protocol, port).find(|rival| {
        rival.owner != Owner::Configured
            && (view.policy.pool().is_none() || rival.external().ip() == *external.ip())
    });
    if let Some(id) = rival.map(|rival| rival.id).filter(|&id| !view.state.pending.is_busy(id)) {
        lifecycle.give_up(id, Refusal::PortTakenByOther, Release::Cut);
    }
    lifecycle.ports().end_hold(protocol, external);
    if target == Target::Untranslated {
        placement::check_untranslated(lifecycle.view(), &mapping)?;
        mapping.upstream = Some(UpstreamHalf::new(&mapping.owner, Suggestion::exactly(port)));
    }
    lifecycle.ports().claim(&mapping)?;
    let id = mapping.id;
    lifecycle.add_static(mapping);
    relayed::align(lifecycle, id);
    Ok(())
}
