//! Which operation a command must wait for. Commands that touch the same endpoint or port take turns.

use crate::table::model::{Command, Kind, MappingId};
use crate::table::state::{Key, Operation, Stage};
use crate::table::view::View;

/// The operation that must finish before `command` can be judged.
pub fn blocker(view: View, command: &Command) -> Option<MappingId> {
    let pending = &view.state.pending;
    let busy = |id: &MappingId| pending.is_busy(*id);
    match command {
        Command::Open(request) => {
            // With a pool the same port on another address is no rival. PCP names no mapping by its port.
            let contested = view.policy.pool().is_none() || !request.owner.is_told_its_port();
            let insists = request.suggestion.exact && request.kind == Kind::Nat && contested;
            let port = request.suggestion.port.filter(|_| insists);
            pending
                .holder(Key::Internal(request.protocol, request.internal))
                .or_else(|| pending.holder(Key::Public(request.protocol, port?)))
                .or_else(|| view.named_by(request).map(|mapping| mapping.id).filter(busy))
        }
        Command::Close { protocol, internal, .. } => pending.holder(Key::Internal(*protocol, *internal)),
        Command::CloseAll(ids) | Command::EndLeases(_, ids) => ids.iter().copied().find(busy),
        Command::Revoke(id) => Some(*id).filter(busy),
        Command::Forget(host) => {
            // A mapping that is being withdrawn has already gone from here.
            let concerned =
                |it: &&Operation| host.includes(it.mapping.internal.host) && it.stage != Stage::Withdrawing;
            pending.operations().find(concerned).map(|operation| operation.mapping.id)
        }
        Command::Probe { .. } => None,
    }
}
