//! What a forward needs of the kernel beyond a client's mapping: a range of ports, or a port that flows are using.

use std::io;

use gateway_common::control::{Claim, ShareSession, Status};
use gateway_common::endpoint::Endpoint;
use gateway_common::prefixes::Span;

use super::Datapath;
use super::control::Reply;
use super::prefixes::Prefixes;
use super::sys::Scan;

/// The port may pass to yet another flow while its sessions are looked for.
const ATTEMPTS: u32 = 3;

impl Datapath {
    /// Runs a claim. If it is firm, the sessions that are on its port become sharers first, and so go on.
    pub(super) fn run_claim(&self, claim: impl Fn() -> Claim) -> io::Result<Reply<Claim>> {
        let (external, mut displaced) = (claim().external, 0);
        for _ in 0..ATTEMPTS {
            match self.run_for(external.address, Claim { displaced, ..claim() })? {
                Err(Status::InUse) => displaced = self.make_sharers(external)?,
                reply => return Ok(reply),
            }
        }
        Ok(Err(Status::InUse))
    }

    /// Returns the id of the mapping that the sessions had.
    fn make_sharers(&self, external: Endpoint) -> io::Result<u32> {
        let Ok(id) = self.maps.mappings.get(&external).map(|it| it.id.get()) else { return Ok(0) };
        self.maps.flows.try_for_each(|outbound, flow| {
            let is_its = outbound.is_outbound() && flow.mapping == id;
            if is_its { self.insist(|| ShareSession { outbound }) } else { Ok(()) }
        })?;
        Ok(id)
    }

    /// Leads each port of `span` to the range that has been claimed under `first`.
    pub(super) fn open_range(&mut self, first: Endpoint, span: Span) -> io::Result<()> {
        for key in Prefixes::of_range(first, span) {
            self.prefixes.set(key, span.word())?;
            self.settings.ranges.add(key);
        }
        Ok(())
    }

    pub(super) fn close_range(&mut self, first: Endpoint, span: Span) -> io::Result<()> {
        for key in Prefixes::of_range(first, span) {
            if self.prefixes.get(&key) == Some(span.word()) {
                self.prefixes.remove(&key)?;
            }
        }
        Ok(())
    }
}
