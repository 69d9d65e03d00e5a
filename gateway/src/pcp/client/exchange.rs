//! One mapping's requests over time: when to retransmit and when to renew.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use rand::RngExt;
use rand::rngs::SmallRng;

use super::{Want, backoff};
use crate::net::Subscriber;
use crate::wire::pcp::ResultCode;

/// §11.2.1: renewals are never closer together than this.
pub const MIN_SPACING: Duration = Duration::from_secs(4);
/// With this little of a grant left, unanswered renewals are repeated at that spacing. The halving schedule
/// alone gives a two-minute mapping five tries, which a lossy link misses every few days.
const LAST_STRETCH: Duration = Duration::from_secs(30);

pub struct Exchange {
    pub want: Want,
    /// Whose turns its requests take, while someone waits for them.
    pub subscriber: Option<Subscriber>,
    pub grant: Option<Grant>,
    /// Whether the last request still lacks its answer.
    pub unanswered: bool,
    /// What the user suggested, before any grant took its place.
    suggested: SocketAddr,
    last_sent: Option<Instant>,
    pace: Pace,
}

#[derive(Clone, Copy)]
pub struct Grant {
    pub external: SocketAddr,
    pub expires: Instant,
}

#[derive(Clone, Copy)]
enum Pace {
    /// Backing off from the last timeout, if there was one.
    Retransmit(Option<Duration>),
    /// The next renewal goes out once only this much of the grant is left.
    Renew(Duration),
}

impl Exchange {
    pub fn new(want: Want, subscriber: Option<Subscriber>) -> Self {
        let suggested = want.map.external;
        Self {
            want,
            subscriber,
            suggested,
            grant: None,
            unanswered: false,
            last_sent: None,
            pace: Pace::Retransmit(None),
        }
    }

    /// Starts the retransmission timer afresh.
    pub fn restart(&mut self) {
        self.pace = Pace::Retransmit(None);
    }

    /// Notes a transmission, and returns when the next is due.
    pub fn sent(&mut self, now: Instant, rng: &mut SmallRng) -> Instant {
        self.unanswered = true;
        self.last_sent = Some(now);
        let previous = match (self.pace, self.grant) {
            (Pace::Renew(left), Some(grant)) if now < grant.expires => {
                if grant.expires - now <= LAST_STRETCH {
                    return now + MIN_SPACING;
                }
                return self.plan_renewal(grant, left / 2, now, rng);
            }
            (Pace::Retransmit(previous), _) => previous,
            _ => None,
        };
        let timeout = backoff::next_timeout(previous, rng);
        self.pace = Pace::Retransmit(Some(timeout));
        now + timeout
    }

    /// Whether a success counts. One that nobody asked for may move or shorten the grant (§14.2), but a
    /// late duplicate must not lengthen it.
    pub fn is_news(&self, offer: Grant) -> bool {
        match self.grant {
            _ if self.unanswered => true,
            Some(held) => held.external != offer.external || offer.expires < held.expires,
            None => self.last_sent.is_some(),
        }
    }

    /// Notes a success, and returns when to renew.
    pub fn granted(&mut self, grant: Grant, now: Instant, rng: &mut SmallRng) -> Instant {
        self.unanswered = false;
        self.grant = Some(grant);
        self.want.assigned(grant.external);
        self.plan_renewal(grant, (grant.expires - now) / 2, now, rng)
    }

    /// Notes an error, and returns when the request may be repeated (§8.3).
    pub fn refused(&mut self, result: ResultCode, until: Instant) -> Instant {
        // §12.3: PEER gets what it suggests or nothing, so one that has lost its endpoint must let it go.
        if self.want.remote.is_some() && result == ResultCode::CANNOT_PROVIDE_EXTERNAL {
            self.want.map.external = self.suggested;
        }
        self.unanswered = false;
        self.restart();
        self.spaced(until)
    }

    /// `at`, or later if that is too soon after the last request.
    pub fn spaced(&self, at: Instant) -> Instant {
        self.last_sent.map_or(at, |sent| at.max(sent + MIN_SPACING))
    }

    /// §11.2.1: from 1/2 to 5/8 of the lifetime, then from 3/4 to 3/4 + 1/16, and so on.
    fn plan_renewal(
        &mut self,
        grant: Grant,
        mut left: Duration,
        now: Instant,
        rng: &mut SmallRng,
    ) -> Instant {
        // A renewal that went out late must not be followed by those whose time has passed.
        while left > grant.expires.saturating_duration_since(now) {
            left /= 2;
        }
        self.pace = Pace::Renew(left);
        self.spaced(grant.expires - left + (left / 4).mul_f64(rng.random()))
    }
}
