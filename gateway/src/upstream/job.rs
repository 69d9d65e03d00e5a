//! One mapping's errand, and what else to try when the server refuses it.

use std::time::{Duration, Instant};

use super::request::{self, OptionsUsed, may_be_about_description};
use crate::net::Nonce;
use crate::pcp::client::{Key, Want};
use crate::table::{Mapping, Owner, Table};
use crate::wire::pcp::{PcpOption, ResultCode, unspecified_like};

/// The most that the client believes of a lifetime.
const LONGEST_LIFETIME: Duration = Duration::from_hours(24);
/// A server keeps an expired port from others for its idle timeout (RFC 6887 §15, RFC 5382 REQ-5).
const HOLD_DOWN: Duration = Duration::from_mins(124);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Goal {
    /// A client waits for the answer.
    Open,
    Keep,
    Withdraw,
}

pub struct Job {
    pub mapping: Mapping,
    pub goal: Goal,
    /// The client's name for the mapping, once it has been asked for.
    pub key: Option<Key>,
    /// When the server first answered this request with an endpoint that PREFER_FAILURE rules out.
    pub overlooked: Option<Instant>,
    options: OptionsUsed,
    /// The public address that the mapping had was refused, and the port alone is being asked for.
    any_address: bool,
    without_description: bool,
    without_filters: bool,
    /// What the server last granted.
    lifetime: Option<Duration>,
}

impl Job {
    /// `earlier` is the mapping's last job.
    pub fn new(mapping: Mapping, goal: Goal, earlier: Option<Self>) -> Self {
        Self {
            goal,
            key: None,
            overlooked: None,
            options: earlier.as_ref().map(|job| job.options).unwrap_or_default().with(&mapping),
            any_address: false,
            without_description: false,
            without_filters: false,
            lifetime: earlier.and_then(|job| job.lifetime),
            mapping,
        }
    }

    pub fn want(&self, own_nonce: Nonce, now: Instant) -> Want {
        let mut want = request::relayed(&self.mapping, self.options, own_nonce, now);
        if self.any_address {
            want.map.external.set_ip(unspecified_like(want.map.external.ip()));
        }
        want.options.retain(|option| match option {
            PcpOption::Description(_) => !self.without_description,
            PcpOption::Filter(_) | PcpOption::ClearFilters => !self.without_filters,
            _ => true,
        });
        want
    }

    pub fn granted(&mut self, public: std::net::SocketAddr, lifetime: Duration) {
        (self.goal, self.any_address, self.overlooked) = (Goal::Keep, false, None);
        self.lifetime = Some(lifetime);
        if let Some(half) = &mut self.mapping.upstream {
            half.public = Some(public);
        }
    }

    /// Leaves out of the request something that may have caused this error, and that the mapping's client
    /// can do without. False if there is no such thing.
    pub fn concede(&mut self, result: ResultCode) -> bool {
        let mapping = &self.mapping;
        // The request named an address only because the mapping had it before.
        let had_address =
            mapping.upstream.is_some_and(|half| half.public.is_some() && half.wish.address.is_none());
        // The local NAT enforces RemoteHost too. A PCP client hears the error, and decides for itself.
        let filters_here = mapping.is_translated() && mapping.owner == Owner::Upnp;
        let concession = match result {
            ResultCode::CANNOT_PROVIDE_EXTERNAL if had_address => &mut self.any_address,
            _ if may_be_about_description(result)
                && self.options.description
                && !self.without_description =>
            {
                &mut self.without_description
            }
            ResultCode::UNSUPP_OPTION if self.options.filters && filters_here => &mut self.without_filters,
            _ => return false,
        };
        self.overlooked = None;
        !std::mem::replace(concession, true)
    }

    /// Whether the server may be keeping the public port for the WAN's last address. Nothing but that
    /// address could delete it, and a control point has no use for another port, so it is waited for.
    pub fn waits_for_old_address(&self, table: &Table, now: Instant) -> bool {
        let held_for = self.lifetime.unwrap_or(LONGEST_LIFETIME) + HOLD_DOWN;
        self.mapping.owner == Owner::Upnp
            && table.renumbered_at(self.mapping.id).is_some_and(|at| now < at + held_for)
    }
}
