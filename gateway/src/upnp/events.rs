//! Who subscribes to which service, and what each has yet to hear (UDA §4.1).
//!
//! Nothing is queued. An event is the difference between the variables now and what its subscriber was
//! last told, so changes coalesce for as long as a subscriber takes.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Instant;

use http::StatusCode;

use super::control::Context;
use super::gena::{self, Callback, Event, Request, Sid};
use super::http::Reply;
use super::schema::Service;
use super::version::Version;
use crate::table::Change;

pub(super) const MAX_PER_HOST: usize = 16;
/// Each may hold a socket.
pub(super) const MAX_IN_ALL: usize = 256;

/// A service, in the version whose variables the subscriber knows.
#[derive(Clone, Copy)]
pub struct Publisher(pub(super) &'static Service, pub(super) Version);

/// What an evented variable's value comes from.
pub struct Source<'a> {
    /// Its `peer` is the subscriber.
    pub context: &'a Context<'a>,
    pub update_id: UpdateId,
}

/// SystemUpdateID (§5.4.22).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct UpdateId(pub(super) u32);

impl UpdateId {
    /// Counts the table's changes. A new public address is one, together with the mappings that it moves.
    pub fn count(&mut self, changes: &[Change]) {
        let listings = changes.iter().filter(|&change| *change == Change::Listing).count();
        self.skip(listings.max(changes.contains(&Change::PublicAddress).into()) as u64);
    }

    /// Counts changes that went by unseen. The variable is ui4, and rolls over.
    pub fn skip(&mut self, changes: u64) {
        self.0 = self.0.wrapping_add(changes as u32);
    }
}

struct Subscription {
    sid: Sid,
    host: IpAddr,
    publisher: Publisher,
    callbacks: Vec<Callback>,
    expires: Instant,
    /// The event key of the next message.
    key: u32,
    /// The values of the last event, by group of variables.
    told: Vec<Vec<(&'static str, String)>>,
    /// The last event may not have arrived, so the next one holds every variable.
    missed: bool,
}

/// The one that was made or renewed longest ago comes first.
#[derive(Default)]
pub struct Subscriptions(Vec<Subscription>);

/// What came of a request.
pub struct Handled {
    pub reply: Reply,
    /// The host that lost a subscription, to make room.
    pub evicted: Option<IpAddr>,
}

impl Subscriptions {
    /// A new subscription gets `fresh` as its identifier.
    pub fn handle(
        &mut self,
        (publisher, request): (Publisher, Request),
        host: IpAddr,
        fresh: Sid,
        now: Instant,
    ) -> Handled {
        self.0.retain(|subscription| subscription.expires > now);
        let mut evicted = None;
        let reply = match request {
            // Else any host could aim the gateway's requests at a third party (CVE-2020-12695).
            Request::Subscribe(callbacks, _) if callbacks.iter().any(|it| it.address.ip() != host) => {
                Err(gena::unmet("foreign_callback"))
            }
            Request::Subscribe(callbacks, duration) => self.make_room(host).map(|loser| {
                evicted = loser;
                let (sid, expires, told) = (fresh, now + duration, Vec::new());
                self.0.push(Subscription {
                    sid,
                    host,
                    publisher,
                    callbacks,
                    expires,
                    key: 0,
                    told,
                    missed: false,
                });
                gena::granted(sid, duration)
            }),
            Request::Renew(sid, duration) => self.take(sid, host, publisher).map(|subscription| {
                self.0.push(Subscription { expires: now + duration, ..subscription });
                gena::granted(sid, duration)
            }),
            Request::Cancel(sid) => self.take(sid, host, publisher).map(|_| Reply::empty()),
        };
        Handled { reply: reply.unwrap_or_else(|refusal| refusal), evicted }
    }

    fn take(&mut self, sid: Sid, host: IpAddr, publisher: Publisher) -> Result<Subscription, Reply> {
        let named = |it: &Subscription| (it.sid, it.host, it.publisher.0.id) == (sid, host, publisher.0.id);
        Ok(self.0.remove(self.0.iter().position(named).ok_or_else(gena::no_such_subscription)?))
    }

    /// A program that restarts leaves its subscriptions behind, so a host past its bound loses its stalest.
    /// Past the bound on all, a host loses one only to a host that will still have no more than it.
    fn make_room(&mut self, host: IpAddr) -> Result<Option<IpAddr>, Reply> {
        let mut counts = HashMap::<IpAddr, usize>::new();
        self.0.iter().for_each(|subscription| *counts.entry(subscription.host).or_default() += 1);
        let own = counts.get(&host).copied().unwrap_or(0);
        if own < MAX_PER_HOST && self.0.len() < MAX_IN_ALL {
            return Ok(None);
        }
        let greediest = self.0.iter().map(|it| it.host).min_by_key(|host| Reverse(counts[host]));
        let loser = greediest.filter(|greediest| counts[greediest] > own + 1).unwrap_or(host);
        let stalest = self.0.iter().position(|subscription| subscription.host == loser);
        let full = || Reply::refuse(StatusCode::SERVICE_UNAVAILABLE, "too_many_subscriptions");
        Ok(Some(self.0.remove(stalest.ok_or_else(full)?).host))
    }

    pub fn contains(&self, sid: Sid) -> bool {
        self.0.iter().any(|subscription| subscription.sid == sid)
    }

    /// What the subscriber has yet to hear, if anything. The first event holds every variable.
    pub fn next_event(&mut self, sid: Sid, source: &Source) -> Option<Event> {
        let subscription = self.find(sid).filter(|it| it.expires > source.context.now)?;
        let Publisher(service, version) = subscription.publisher;
        let values: Vec<Vec<_>> = service
            .events
            .iter()
            .map(|group| group.iter().filter(|variable| variable.since <= version))
            .map(|group| group.map(|variable| (variable.name(), (variable.value)(source))).collect())
            .collect();
        if values == subscription.told {
            return None;
        }
        let is_news = |group: &&Vec<_>| subscription.missed || !subscription.told.contains(group);
        let properties = values.iter().filter(is_news).flatten().cloned().collect();
        let key = subscription.key;
        (subscription.key, subscription.told, subscription.missed) = (next_key(key), values, false);
        Some(Event { sid, key, properties, callbacks: subscription.callbacks.clone() })
    }

    /// The event is abandoned and the subscription stays (UDA §4.3.2). The gap in the keys tells the subscriber.
    pub fn undelivered(&mut self, sid: Sid) {
        if let Some(subscription) = self.find(sid) {
            subscription.missed = true;
        }
    }

    fn find(&mut self, sid: Sid) -> Option<&mut Subscription> {
        self.0.iter_mut().find(|subscription| subscription.sid == sid)
    }
}

/// Key 0 is the initial event's alone.
pub(super) fn next_key(key: u32) -> u32 {
    key.checked_add(1).unwrap_or(1)
}
