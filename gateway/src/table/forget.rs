//! Forgetting a host whose address may pass to another (RFC 6970 §5.10).

use super::{Entry, Mapping, Owner, Refusal, Release, Step, Table, Ticket};
use crate::net::Host;

impl Table {
    /// What [`Command::Forget`](super::Command::Forget) would delete.
    pub fn forgettable(&self, host: Host) -> impl Iterator<Item = &Mapping> {
        self.iter()
            .filter(move |mapping| host.includes(mapping.internal.host) && mapping.owner != Owner::Static)
    }
}

impl Step<'_> {
    pub(super) fn forget(&mut self, ticket: Ticket, host: Host) -> Result<(), Refusal> {
        // Only the kernel knows them all: the list of hold-downs does not outlast the daemon.
        for (protocol, internal, external) in self.kernel.implicit(host)? {
            self.kernel.release(&Entry::bare(protocol, internal, external), Release::Cut, self.now)?;
            self.table.holds.remove((protocol, external));
        }
        self.kernel.cut_solicited(host)?;
        let ids = self.table.forgettable(host).map(|mapping| mapping.id).collect();
        self.close_all(ticket, ids, Release::Cut);
        Ok(())
    }
}
