//! Whether a settled mapping is still wanted, and where, after something has changed around it.
//!
//! A mapping with an operation under way is left alone, and [`catch_up`] sees to it once it has settled.

pub mod forwards;
pub mod mirrors;
pub mod outer;
mod relayed;
mod reload;
mod relocate;
mod restore;
mod salvage;

pub use self::reload::Reload;
pub use self::relocate::renumber;
pub use self::restore::restore;
pub use self::salvage::salvage;
use super::lifecycle::{Lifecycle, Progress};
use super::model::{Kind, MappingId, Release, Reply};
use crate::net::UplinkId;

/// Applies to a mapping what changed while an operation on it was under way.
pub fn catch_up(lifecycle: &mut Lifecycle, reload: &mut Reload, id: MappingId) {
    reload.apply_if_postponed(lifecycle, id);
    relocate::follow_address(lifecycle, id);
    outer::follow(lifecycle, id);
    if !lifecycle.view().state.pending.is_busy(id) {
        relayed::align(lifecycle, id);
    }
    if let Some(reply) = lifecycle.take_deferred(id) {
        replied(lifecycle, reload, id, reply);
    }
    if lifecycle.view().get(id).is_some() {
        lifecycle.touch(id, Release::Cut);
    }
}

/// Takes a reply from the NAT beyond `uplink`, which is about the mapping if that is there, and else about its mirror.
pub fn heard(lifecycle: &mut Lifecycle, reload: &mut Reload, uplink: UplinkId, id: MappingId, reply: Reply) {
    lifecycle.end_leftover(uplink, id, &reply);
    let view = lifecycle.view();
    let mapping = view.state.pending.get(id).map(|operation| &operation.mapping).or(view.get(id));
    if mapping.is_none_or(|it| it.uplink() == uplink || it.kind() == Kind::Pinhole) {
        replied(lifecycle, reload, id, reply);
    } else {
        mirrors::replied(lifecycle, id, uplink, reply);
    }
}

/// Takes upstream's reply to the operation that waits for it, or else to the settled mapping.
fn replied(lifecycle: &mut Lifecycle, reload: &mut Reload, id: MappingId, reply: Reply) {
    if matches!(reply, Reply::Granted(_)) {
        lifecycle.recovery().granted(id);
    }
    if lifecycle.view().state.pending.is_busy(id) {
        if matches!(reply, Reply::Refused(refusal) if lifecycle.ask_from_another_port(id, refusal)) {
            return;
        }
        if lifecycle.replied(id, reply) == Progress::Settled {
            catch_up(lifecycle, reload, id);
        }
        return;
    }
    match reply {
        Reply::Granted(grant) => lifecycle.renewed(id, &grant),
        Reply::Refused(refusal) => relayed::renewal_refused(lifecycle, id, refusal),
        Reply::Withdrawn => {}
    }
}

/// Relaying has begun or ended.
pub fn follow_relaying(lifecycle: &mut Lifecycle, reload: &mut Reload, id: MappingId) {
    let view = lifecycle.view();
    if view.state.pending.is_busy(id) {
        return;
    }
    if let Some(mapping) = view.get(id).filter(|it| view.on(it.uplink()).relays(it)).cloned() {
        lifecycle.keep_upstream(&mapping);
    }
    catch_up(lifecycle, reload, id);
}
