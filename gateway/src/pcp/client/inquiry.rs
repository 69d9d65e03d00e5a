//! Asking a server for its epoch, which changes nothing there (RFC 6887 §14.1.2).

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::epoch::EpochCheck;
use super::{Ignored, backoff, response};
use crate::wire::pcp::{Lifetime, Operation, PcpOption, Prefix64, Request, ResultCode};

/// An ANNOUNCE request, repeated until it is answered. It is driven as a [`Client`](super::Client) is.
pub struct Inquiry {
    pub asks_for_prefix64: bool,
    address: IpAddr,
    server: SocketAddr,
    rng: SmallRng,
    due: Option<Instant>,
    timeout: Option<Duration>,
    epoch: EpochCheck,
}

/// An ANNOUNCE response, solicited or not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Announcement {
    pub result: ResultCode,
    pub epoch: u32,
    /// The epoch does not follow from the one before (§8.5).
    pub lost_state: bool,
}

impl Inquiry {
    pub fn new(address: IpAddr, server: SocketAddr, seed: u64, now: Instant) -> Self {
        let rng = SmallRng::seed_from_u64(seed);
        Self {
            asks_for_prefix64: false,
            address,
            server,
            rng,
            due: Some(now),
            timeout: None,
            epoch: EpochCheck::default(),
        }
    }

    pub fn poll_transmit(&mut self, now: Instant) -> Option<Vec<u8>> {
        self.due.filter(|&due| due <= now)?;
        let timeout = backoff::next_timeout(self.timeout, &mut self.rng);
        (self.timeout, self.due) = (Some(timeout), Some(now + timeout));
        let (lifetime, operation) = (Lifetime::ZERO, Operation::Announce);
        let options =
            Vec::from_iter(self.asks_for_prefix64.then(|| PcpOption::Prefix64(Prefix64::question())));
        Some(Request { lifetime, client: self.address, operation, options }.emit())
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.due
    }

    pub fn receive(
        &mut self,
        source: SocketAddr,
        datagram: &[u8],
        now: Instant,
    ) -> Result<Announcement, Ignored> {
        let response = response::check(self.server, source, datagram)?;
        if response.operation != Operation::Announce {
            return Err(Ignored::Unexpected);
        }
        self.due = None;
        let lost_state = !self.epoch.is_valid(response.epoch, now);
        Ok(Announcement { result: response.result, epoch: response.epoch, lost_state })
    }
}
