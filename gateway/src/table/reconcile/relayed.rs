//! Keeps a settled mapping's upstream half in step with the next NAT (RFC 6970 §5.5, §5.10).

use std::time::Duration;

use super::mirrors;
use crate::net::Port;
use crate::table::lifecycle::Lifecycle;
use crate::table::model::{
    Forward, Mapping, MappingId, Refusal, Release, Shortfall, Suggestion, UpstreamHalf,
};
use crate::table::ports::choice;
use crate::wire::pcp::ResultCode;

/// Gives a mapping an upstream half while the table relays, and takes it away otherwise.
pub fn align(lifecycle: &mut Lifecycle, id: MappingId) {
    let view = lifecycle.view();
    let Some(mapping) = view.get(id) else { return };
    let (uplink, relaying) = (mapping.uplink(), view.on(mapping.uplink()).relays(mapping));
    if mapping.upstream.is_some() == relaying {
        return;
    }
    // A PEER gets what it suggests or nothing, and its flow may have any port upstream by now.
    let port = mapping.remote().is_none().then_some(Port(mapping.external().port()));
    let suggestion = Suggestion { address: None, port, exact: mapping.owner.is_bound_to_port() };
    let mapping = Mapping {
        upstream: relaying.then(|| UpstreamHalf::new(uplink, &mapping.owner, suggestion)),
        ..mapping.clone()
    };
    lifecycle.keep_upstream(&mapping);
    lifecycle.update(mapping);
}

/// Upstream will not keep a mapping that no client is waiting for.
pub fn renewal_refused(lifecycle: &mut Lifecycle, id: MappingId, refusal: Refusal) {
    let Some(mapping) = lifecycle.view().get(id).cloned() else { return lifecycle.end_probe(id) };
    let about_the_port = matches!(refusal, Refusal::Upstream { result, .. }
        if ResultCode(result) == ResultCode::CANNOT_PROVIDE_EXTERNAL);
    let may_move =
        mapping.owner.is_upnp() && mapping.target.on_nat().is_some() && !lifecycle.recovery().has_moved(id);
    if about_the_port && may_move {
        if move_to_fresh_port(lifecycle, mapping).is_ok() {
            return;
        }
    } else if mirrors::fall_back(lifecycle, &mapping, refusal) {
        return;
    } else if mapping.owner.is_static() {
        return forward_refused(lifecycle, mapping, refusal);
    }
    lifecycle.give_up(id, refusal, Release::Drain);
}

/// A forward stays open here whatever upstream says, and is asked for again.
fn forward_refused(lifecycle: &mut Lifecycle, mut mapping: Mapping, refusal: Refusal) {
    let (id, protocol, port) = (mapping.id, mapping.protocol, Forward::of(&mapping).port);
    if !matches!(lifecycle.forwards().shortfall(id), Some(Shortfall::Refused(_))) {
        tracing::warn!("the forward of {protocol} port {port} is not public: {}", refusal.reason());
    }
    if mapping.upstream.as_mut().and_then(|half| half.public.take()).is_some() {
        lifecycle.update(mapping);
    }
    let stands = if let Refusal::Upstream { lifetime, .. } = refusal { lifetime } else { Duration::ZERO };
    let now = lifecycle.now();
    lifecycle.forwards().note_shortfall(id, Some(Shortfall::Refused(refusal)));
    lifecycle.forwards().back_off(id, stands, now);
}

/// After upstream has lost its state, live traffic may have tied the external port to another public
/// one there. A port that has carried nothing is tied to none.
fn move_to_fresh_port(lifecycle: &mut Lifecycle, mut mapping: Mapping) -> Result<(), Refusal> {
    let (mut ports, public) = (lifecycle.ports(), Port(mapping.public().port()));
    let allowed =
        ports.view.policy.ports(mapping.protocol, mapping.internal)?.without(mapping.external().port());
    ports.release(&mapping, Release::Drain, false);
    choice::claim_any(&mut ports, &mut mapping, Some(public), &allowed, false)?;
    lifecycle.recovery().moved(mapping.id);
    lifecycle.keep_upstream(&mapping);
    lifecycle.update(mapping);
    Ok(())
}
