//! Moves mappings to their subscriber's present address.

use std::net::{IpAddr, SocketAddrV4};

use crate::table::lifecycle::Lifecycle;
use crate::table::model::{Mapping, MappingId, Refusal, Release, Target};
use crate::table::ports::{Ports, choice};
use crate::table::view::View;

/// Takes the WAN's address.
pub fn renumber(lifecycle: &mut Lifecycle, address: Option<IpAddr>) {
    if !lifecycle.set_external_address(address) {
        return;
    }
    let (ids, now) = (Vec::from_iter(lifecycle.view().iter().map(|mapping| mapping.id)), lifecycle.now());
    reseat(lifecycle, &ids);
    ids.into_iter().for_each(|id| follow_address(lifecycle, id));
    lifecycle.forwards().attempt_by(now);
}

/// The mapping, if it has a port on the WAN and no operation under way. While the WAN has no address,
/// each mapping waits where it is.
fn movable(view: View, id: MappingId) -> Option<Mapping> {
    let is_settled = view.external_address().is_some() && !view.state.pending.is_busy(id);
    view.get(id).filter(|mapping| is_settled && mapping.target.on_nat().is_some()).cloned()
}

/// The mapping's port on the address that its subscriber has now.
fn present_place(ports: &Ports, mapping: &Mapping) -> Result<Target, Refusal> {
    let external = mapping.external();
    let address = ports.address_for(mapping.internal.host, Some(external.ip()))?;
    Ok(Target::nat(SocketAddrV4::new(address, external.port())))
}

pub fn follow_address(lifecycle: &mut Lifecycle, id: MappingId) {
    let Some(old) = movable(lifecycle.view(), id) else { return };
    if present_place(&lifecycle.ports(), &old).is_ok_and(|target| target != old.target) {
        relocate(lifecycle, old);
    }
}

/// Claims these mappings' places in the pool again, after the kernel may have lost them. Those that must
/// move go last, so that they take no block that another is about to ask for.
pub fn reseat(lifecycle: &mut Lifecycle, ids: &[MappingId]) {
    if lifecycle.view().policy.pool().is_none() {
        return;
    }
    let (mut displaced, mut ports) = (Vec::new(), lifecycle.ports());
    for &id in ids {
        let Some(mapping) = movable(ports.view, id) else { continue };
        if present_place(&ports, &mapping) != Ok(mapping.target) || ports.claim(&mapping).is_err() {
            displaced.push(mapping);
        }
    }
    displaced.into_iter().for_each(|mapping| relocate(lifecycle, mapping));
}

fn relocate(lifecycle: &mut Lifecycle, mut mapping: Mapping) {
    let (now, mut ports) = (lifecycle.now(), lifecycle.ports());
    ports.release(&mapping, Release::Cut, false);
    let claimed = present_place(&ports, &mapping).and_then(|target| {
        mapping.target = target;
        reclaim(&mut ports, &mut mapping)
    });
    match claimed {
        Ok(()) => {
            lifecycle.recovery().renumbered(&mapping, now);
            lifecycle.keep_upstream(&mapping);
            lifecycle.update(mapping);
        }
        Err(refusal) => lifecycle.give_up(mapping.id, refusal, Release::Drain),
    }
}

/// Claims the mapping's own port again, or another if its client can be told.
pub fn reclaim(ports: &mut Ports, mapping: &mut Mapping) -> Result<(), Refusal> {
    let may_move =
        !mapping.owner.is_bound_to_port() && mapping.remote().is_none() && mapping.target.on_nat().is_some();
    match ports.claim(mapping) {
        Err(Refusal::PortTakenByOther) if may_move => {
            let allowed = ports.view.policy.ports(mapping.protocol, mapping.internal)?;
            choice::claim_any(ports, mapping, None, &allowed, false)
        }
        claimed => claimed,
    }
}
