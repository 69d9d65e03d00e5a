//! Talking to one server from one WAN address, and learning the public address from it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use super::servers::Contact;
use super::{Transmit, request};
use crate::net::Nonce;
use crate::pcp::client::{Answer, Client, Ignored, Key, Urgency, Want};
use crate::table::Report;
use crate::wire::pcp::{PcpOption, ResultCode, SERVER_PORT};

pub struct Session {
    pub client: Client,
    /// The gateway's own nonce at this server.
    pub nonce: Nonce,
    /// Requests sent since the server was last heard.
    pub unanswered: u32,
    /// One of those has drawn a hard ICMP error.
    pub rejected: bool,
    address_mapping: Want,
    /// What the server last assigned to the address mapping.
    assigned: Option<SocketAddr>,
    /// RFC 6887 §11.4: after NO_RESOURCES, no new mapping is asked for until then.
    exhausted_until: Instant,
}

impl Session {
    pub fn new(Contact { own, server, nonce, inner }: Contact, seed: u64, now: Instant) -> Self {
        let mut client = Client::new(own, SocketAddr::new(server, SERVER_PORT), seed);
        let mut address_mapping = request::address_mapping(own, nonce);
        // The public address is IPv4, whichever family carries the request.
        address_mapping.map.external.set_ip(Ipv4Addr::UNSPECIFIED.into());
        address_mapping.options.splice(..0, inner.map(PcpOption::ThirdParty));
        client.request(address_mapping.clone(), Urgency::Awaited, now);
        Self {
            client,
            nonce,
            unanswered: 0,
            rejected: false,
            address_mapping,
            assigned: None,
            exhausted_until: now,
        }
    }

    pub fn server(&self) -> IpAddr {
        self.client.server().ip()
    }

    pub fn is_unresponsive(&self) -> bool {
        self.rejected || self.client.is_silent()
    }

    pub fn poll_transmit(&mut self, now: Instant) -> Option<Transmit> {
        let datagram = self.client.poll_transmit(now)?;
        self.unanswered = self.unanswered.saturating_add(1);
        Some(Transmit { source: self.client.address(), server: self.client.server(), datagram })
    }

    pub fn receive(
        &mut self,
        source: SocketAddr,
        datagram: &[u8],
        now: Instant,
    ) -> Result<Option<(Key, Answer)>, Ignored> {
        let answer = self.client.receive(source, datagram, now)?;
        if answer.is_some() {
            (self.unanswered, self.rejected) = (0, false);
        }
        Ok(answer)
    }

    /// How much longer the server has asked to be spared new mappings.
    pub fn exhausted_for(&self, now: Instant) -> Option<Duration> {
        (now < self.exhausted_until).then(|| self.exhausted_until - now)
    }

    /// Takes from an answer what holds for the whole server.
    pub fn learn(&mut self, key: Key, answer: Answer, reports: &mut Vec<Report>, now: Instant) {
        let is_own = key == self.address_mapping.key();
        if is_own {
            if let Answer::Refused { result, .. } = answer
                && request::may_be_about_an_optional_option(result)
                && self.address_mapping.options.pop_if(|option| !option.is_mandatory()).is_some()
            {
                self.client.request(self.address_mapping.clone(), Urgency::Awaited, now);
            }
            let assigned = match answer {
                Answer::Granted { external, .. } => Some(external),
                _ => None,
            };
            if assigned.is_some() {
                reports.push(Report::NoLoop);
            }
            // The epoch hides a restart that came soon after the last one; an address mapping that has moved does not.
            if std::mem::replace(&mut self.assigned, assigned)
                .zip(assigned)
                .is_some_and(|(old, new)| old != new)
            {
                self.client.recover(now);
            }
        }
        match answer {
            // A pool may give mappings different addresses; that of the address mapping is then the steady one to report.
            Answer::Granted { external, .. } if is_own || self.assigned.is_none() => {
                reports.push(Report::PublicAddress(Some(external.ip())));
            }
            Answer::Refused { result: ResultCode::NO_RESOURCES, lifetime } => {
                self.exhausted_until = now + lifetime
            }
            _ => {}
        }
    }
}
