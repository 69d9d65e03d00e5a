//! Deletes an uplink's mappings on its next NAT, after a reload has removed that uplink.

use std::net::SocketAddr;
use std::time::Instant;

use super::Transmit;
use super::jobs::Jobs;
use super::session::Session;
use crate::pcp::client::Ignored;
use crate::table::View;

/// A departure reports nothing, since the table has already forgotten the mappings that it deletes.
pub struct Departure {
    session: Session,
    jobs: Jobs,
}

impl Departure {
    pub(super) fn new(mut session: Session, mut jobs: Jobs, now: Instant) -> Self {
        jobs.resume(&mut session, &mut Vec::new(), now);
        Self { session, jobs }
    }

    /// Whether the server has answered each deletion, or has been waited for long enough.
    pub fn is_over(&self) -> bool {
        self.jobs.is_empty()
    }

    pub fn drive(&mut self, now: Instant) -> Vec<Transmit> {
        self.jobs.expire(Some(&mut self.session), &mut Vec::new(), now);
        std::iter::from_fn(|| self.session.poll_transmit(now)).collect()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.session.client.poll_timeout().into_iter().chain(self.jobs.next_deadline()).min()
    }

    pub fn receive(
        &mut self,
        source: SocketAddr,
        datagram: &[u8],
        table: View,
        now: Instant,
    ) -> Result<(), Ignored> {
        if let Some(answer) = self.session.receive(source, datagram, now)? {
            self.jobs.answered(answer, datagram, &mut self.session, table, &mut Vec::new(), now);
        }
        Ok(())
    }
}
