//! Talking to one server from one WAN address, and learning the public address from it.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use sha2::{Digest, Sha256};

use super::{Transmit, request};
use crate::net::Nonce;
use crate::pcp::client::{Answer, Client, Key, Urgency};
use crate::table::Table;
use crate::wire::pcp::{ResultCode, SERVER_PORT};

pub struct Session {
    pub client: Client,
    /// The gateway's own nonce at this server.
    pub nonce: Nonce,
    probe: Key,
    /// What the server last assigned to the probe.
    probed: Option<SocketAddr>,
    /// RFC 6887 §11.4: after NO_RESOURCES, no new mapping is asked for until then.
    exhausted_until: Instant,
}

impl Session {
    pub fn new(own: IpAddr, server: IpAddr, secret: &[u8; 32], seed: u64, now: Instant) -> Self {
        let mut client = Client::new(own, SocketAddr::new(server, SERVER_PORT), seed);
        let nonce = nonce_for(server, secret);
        let probe = request::probe(own, nonce);
        let key = probe.key();
        client.request(probe, Urgency::Awaited, now);
        Self { client, nonce, probe: key, probed: None, exhausted_until: now }
    }

    pub fn server(&self) -> IpAddr {
        self.client.server().ip()
    }

    pub fn poll_transmit(&mut self, now: Instant) -> Option<Transmit> {
        let datagram = self.client.poll_transmit(now)?;
        Some(Transmit { source: self.client.address(), server: self.client.server(), datagram })
    }

    /// How much longer the server has asked to be spared new mappings.
    pub fn exhausted_for(&self, now: Instant) -> Option<Duration> {
        (now < self.exhausted_until).then(|| self.exhausted_until - now)
    }

    /// Takes from an answer what holds for the whole server.
    pub fn learn(&mut self, key: Key, answer: Answer, table: &mut Table, now: Instant) {
        if key == self.probe {
            let assigned = match answer {
                Answer::Granted { external, .. } => Some(external),
                _ => None,
            };
            // The epoch hides a restart that came soon after the last one; a probe that has moved does not.
            if std::mem::replace(&mut self.probed, assigned)
                .zip(assigned)
                .is_some_and(|(old, new)| old != new)
            {
                self.client.recover(now);
            }
        }
        match answer {
            // A pool may give mappings different addresses; the probe's is then the steady one to report.
            Answer::Granted { external, .. } if key == self.probe || self.probed.is_none() => {
                table.set_public_address(Some(external.ip()), now);
            }
            Answer::Refused { result: ResultCode::NO_RESOURCES, lifetime } => {
                self.exhausted_until = now + lifetime
            }
            _ => {}
        }
    }
}

/// Unguessable, different for each server (RFC 6887 §11.2), and the same after a restart.
fn nonce_for(server: IpAddr, secret: &[u8; 32]) -> Nonce {
    let digest =
        Sha256::new().chain_update(secret).chain_update(format!("PCP nonce for {server}")).finalize();
    Nonce(std::array::from_fn(|index| digest[index]))
}
