//! Deletes an uplink's mappings on a server that the gateway will no longer talk to, as after a reload.

use std::time::{Duration, Instant};

use super::former::RouterRecord;
use super::jobs::Jobs;
use super::servers::Contact;
use super::session::Session;
use super::transit::{Arrival, Transmit};
use crate::net::UplinkId;
use crate::pcp::client::Ignored;
use crate::table::View;

/// How long the server is waited for. A router may be rebooting, and may keep its entries for good.
const PATIENCE: Duration = Duration::from_hours(24);
/// The tries that a PCP server gets while another session waits to talk to it.
const TRIES_IN_THE_WAY: u32 = 2;

/// A departure reports nothing, since the table has already forgotten the mappings that it deletes.
pub struct Departure {
    session: Session,
    jobs: Jobs,
    ends_at: Instant,
}

impl Departure {
    pub(super) fn new(mut session: Session, mut jobs: Jobs, now: Instant) -> Self {
        session.leave(now);
        jobs.resume(&mut session, &mut Vec::new(), now);
        Self { session, jobs, ends_at: now + PATIENCE }
    }

    pub(super) fn contact(&self) -> Contact {
        self.session.contact
    }

    pub fn record(&self, interface: &str, uplink: UplinkId) -> Option<RouterRecord> {
        RouterRecord::of(self.contact(), interface, uplink)
    }

    /// How many deletions the server has yet to answer. An unfinished tidying counts as one if no other is left.
    pub(super) fn left(&self) -> usize {
        self.jobs.len().max(self.session.is_tidying().into())
    }

    pub(super) fn is_stuck(&self) -> bool {
        self.session.has_failed(TRIES_IN_THE_WAY)
    }

    /// Whether the server has answered each deletion, or has been waited for long enough.
    pub fn is_over(&self, now: Instant) -> bool {
        self.left() == 0 || self.ends_at <= now
    }

    pub fn drive(&mut self, table: View, now: Instant) -> Vec<Transmit> {
        let mut transmits = Vec::new();
        loop {
            transmits.extend(std::iter::from_fn(|| self.session.poll_transmit(now)));
            let Some(answer) = self.session.poll_answer() else { return transmits };
            self.jobs.answered(answer, &[], &mut self.session, table, &mut Vec::new(), now);
        }
    }

    pub fn poll_timeout(&self) -> Instant {
        self.session.poll_timeout().map_or(self.ends_at, |at| at.min(self.ends_at))
    }

    pub fn receive(&mut self, arrival: Arrival, table: View, now: Instant) -> Result<(), Ignored> {
        if let Some(answer) = self.session.receive(arrival, now)? {
            self.jobs.answered(answer, arrival.datagram(), &mut self.session, table, &mut Vec::new(), now);
        }
        Ok(())
    }
}
