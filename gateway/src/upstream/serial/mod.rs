//! Holds any number of mappings on a router that speaks NAT-PMP or UPnP, and answers as the PCP client does.
//!
//! Such a router is often slow, so it gets one task at a time (RFC 6886 §3.1). It may also lose its mappings without a word.
//! So the *heartbeat* asks for the public address at short intervals, and checks a few of the mappings each time.

mod booking;

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::ops::Bound;
use std::time::{Duration, Instant};

pub use self::booking::{Aim, MAX_PORTS};
use self::booking::{Booking, ERROR_LIFETIME, Need};
use super::dialect::{Dialect, Outcome, Task};
use super::transit::{Arrival, Transmit};
use crate::net::{Subscriber, is_host};
use crate::pcp::client::{Answer, Ignored, Key, SILENCE, Schedule, Urgency, Want};
use crate::wire::natpmp;
use crate::wire::pcp::{CLIENT_PORT, ResultCode};

const HEARTBEAT: Duration = Duration::from_secs(15);
/// Every mapping is checked within this many heartbeats, unless that would take more than `MAX_CHECKS` in one.
const BEATS_PER_PASS: usize = 8;
const MAX_CHECKS: usize = 16;
/// The first wait after a task that was not answered. It doubles each time.
const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_HEARTBEAT_RETRY: Duration = Duration::from_secs(4);
const LONGEST_RETRY: Duration = Duration::from_mins(5);
/// A router that denies having what it has just granted must not be asked for everything without end.
const RECOVERY_SPACING: Duration = Duration::from_secs(10);
/// The table's errands have all come by then, so that tidying can tell which entries are still wanted.
const TIDY_DELAY: Duration = Duration::from_secs(2);
/// The most entries that one tidying looks at.
const MAX_TIDIED: u16 = 4096;

/// A pass over the router's own list, for entries that this gateway has made and lost track of.
#[derive(Clone, Copy)]
struct Tidying {
    due: Instant,
    index: u16,
    left: u16,
}

pub struct SerialClient {
    own: IpAddr,
    dialect: Box<dyn Dialect>,
    /// The heartbeat is answered under this key, as if it were the address mapping.
    address_key: Key,
    public: Option<IpAddr>,
    bookings: BTreeMap<Key, Booking>,
    /// It has every booking but the one whose task is under way.
    schedule: Schedule,
    under_way: Option<(Task, Option<(Key, Urgency)>)>,
    answers: VecDeque<(Key, Answer)>,
    heartbeat_at: Instant,
    /// Heartbeats in a row that the router has not answered. Nothing else is sent meanwhile.
    missed_beats: u32,
    /// When the first of those began.
    quiet_since: Instant,
    is_silent: bool,
    last_checked: Option<Key>,
    recover_at: Option<Instant>,
    recovered: Option<Instant>,
    lost_at: Option<Instant>,
    tidying: Option<Tidying>,
}

impl SerialClient {
    pub fn new(own: IpAddr, dialect: Box<dyn Dialect>, address_key: Key, now: Instant) -> Self {
        Self {
            own,
            dialect,
            address_key,
            public: None,
            bookings: BTreeMap::new(),
            schedule: Schedule::default(),
            under_way: None,
            answers: VecDeque::new(),
            heartbeat_at: now,
            missed_beats: 0,
            quiet_since: now,
            is_silent: false,
            last_checked: None,
            recover_at: None,
            recovered: None,
            lost_at: None,
            tidying: None,
        }
    }

    pub fn is_silent(&self) -> bool {
        self.is_silent
    }

    pub fn has_missed_a_beat(&self) -> bool {
        self.missed_beats > 0
    }

    /// Asks in place of any earlier request for that key.
    pub fn request(
        &mut self,
        subscriber: Option<Subscriber>,
        want: Want,
        aim: Aim,
        urgency: Urgency,
        now: Instant,
    ) {
        let key = want.key();
        self.answers.retain(|&(other, _)| other != key);
        self.bookings.insert(key, Booking::new(want, aim, subscriber, self.bookings.get(&key)));
        self.plan(key, urgency, now);
    }

    /// Deletes the mapping in the background, unless it is asked for again first.
    pub fn forget(&mut self, key: Key) {
        self.answers.retain(|&(other, _)| other != key);
        if let Some(booking) = self.bookings.get_mut(&key) {
            booking.discard();
            // That time has passed, so the deletion is due at once.
            self.plan(key, Urgency::Background, self.quiet_since);
        }
    }

    /// When the router last seemed to have lost its state.
    pub fn lost_at(&self) -> Option<Instant> {
        self.lost_at
    }

    /// Asks for every mapping again from `at` on.
    fn recover(&mut self, at: Instant) {
        let at = self.recovered.map_or(at, |last| at.max(last + RECOVERY_SPACING));
        self.recover_at = Some(self.recover_at.map_or(at, |planned| planned.min(at)));
    }

    pub fn beat_now(&mut self, now: Instant) {
        self.heartbeat_at = self.heartbeat_at.min(now);
    }

    /// Has the router's list tidied from `due` on.
    pub fn tidy(&mut self, due: Instant) {
        self.tidying = Some(Tidying { due, index: 0, left: MAX_TIDIED });
    }

    /// Whether a tidying may be unfinished. An outage counts, since the tidying begins again when the router is back.
    pub fn is_tidying(&self) -> bool {
        self.tidying.is_some() || self.under_way.is_some() || self.has_missed_a_beat()
    }

    pub fn poll_answer(&mut self) -> Option<(Key, Answer)> {
        self.answers.pop_front()
    }

    pub fn poll_transmit(&mut self, now: Instant) -> Option<Transmit> {
        loop {
            if let Some(transmit) = self.dialect.poll_transmit(now) {
                return Some(transmit);
            }
            self.follow_dialect(now);
            if self.under_way.is_some() {
                return None;
            }
            let (task, about) = self.next_task(now)?;
            self.dialect.begin(task.clone(), now);
            self.under_way = Some((task, about));
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        if self.under_way.is_some() {
            return self.dialect.poll_timeout();
        }
        let others = [self.schedule.next(), self.recover_at, self.tidying.map(|it| it.due)];
        others.into_iter().flatten().filter(|_| self.missed_beats == 0).chain([self.heartbeat_at]).min()
    }

    pub fn receive(&mut self, arrival: Arrival, now: Instant) -> Result<(), Ignored> {
        let holder =
            |protocol, port| self.bookings.values().find_map(|it| it.holder_of(self.own, protocol, port));
        self.dialect.receive(arrival, &holder, now)?;
        // An announcement may tell of a new address, or of a router that is back.
        if self.under_way.is_none() && natpmp::is_announcement(arrival.datagram()) {
            self.beat_now(now);
        }
        self.follow_dialect(now);
        Ok(())
    }

    fn next_task(&mut self, now: Instant) -> Option<(Task, Option<(Key, Urgency)>)> {
        if self.missed_beats == 0 && self.recover_at.take_if(|at| *at <= now).is_some() {
            self.recovered = Some(now);
            for (&key, booking) in &mut self.bookings {
                booking.doubt();
                // The outage may have been this very mapping's doing, so its own back-off stands.
                if booking.failures == 0 {
                    self.schedule.hasten(key, now);
                }
            }
        }
        if self.heartbeat_at <= now {
            self.quiet_since = if self.missed_beats == 0 { now } else { self.quiet_since };
            return Some((Task::Address, None));
        }
        (self.missed_beats == 0).then_some(())?;
        while let Some((key, urgency)) = self.schedule.pop_due(now) {
            let Some(booking) = self.bookings.get_mut(&key) else { continue };
            match booking.need(self.own, self.public, now) {
                Need::Task(task) => return Some((task, Some((key, urgency)))),
                Need::Answer(answer, again) => self.conclude(key, answer, again),
            }
        }
        self.tidying.filter(|it| it.due <= now).map(|it| (Task::Tidy(it.index), None))
    }

    fn conclude(&mut self, key: Key, answer: Answer, again: Option<Instant>) {
        if self.bookings.get(&key).is_some_and(|it| it.aim != Aim::Discard) {
            self.answers.push_back((key, answer));
        }
        match again {
            Some(at) => self.plan(key, Urgency::Background, at),
            None => _ = self.bookings.remove(&key),
        }
    }

    fn follow_dialect(&mut self, now: Instant) {
        if let Some(delay) = self.dialect.take_loss() {
            self.lost_at = Some(now);
            self.recover(now + delay);
        }
        let Some(outcome) = self.dialect.take_outcome() else { return };
        let Some((task, about)) = self.under_way.take() else { return };
        // The heartbeat tells a router that has gone from one that cannot cope with this one task.
        if outcome == Outcome::Unanswered {
            self.beat_now(now);
        }
        match (&task, about, outcome) {
            (Task::Address, ..) => self.beaten(outcome, now),
            (_, Some((key, urgency)), _) => self.note(key, urgency, &task, outcome, now),
            (_, None, Outcome::Tidied(Some(index))) => {
                self.tidying =
                    self.tidying.and_then(|it| Some(Tidying { index, left: it.left.checked_sub(1)?, ..it }));
            }
            (_, None, _) => self.tidying = None,
        }
    }

    fn note(&mut self, key: Key, urgency: Urgency, task: &Task, outcome: Outcome, now: Instant) {
        let Some(booking) = self.bookings.get_mut(&key) else { return };
        booking.note(task, outcome);
        booking.failures = if outcome == Outcome::Unanswered { booking.failures + 1 } else { 0 };
        let at = now + retry(booking.failures, LONGEST_RETRY);
        // One request can keep a router busy for long, as a port that its rules deny does miniupnpd. Where no client waits,
        // the table is told at once, so that it names the forward and backs off.
        let is_stalled = booking.failures > 0 && urgency == Urgency::Background;
        match is_stalled.then(|| booking.give_up_if_new(now)).flatten() {
            Some(Need::Answer(answer, again)) => self.conclude(key, answer, again),
            _ => self.plan(key, urgency, at),
        }
        // The router may have chosen a port that only the lost reply told of.
        if outcome == Outcome::Unanswered && matches!(task, Task::Open(opening) if !opening.exact) {
            self.tidy(now + TIDY_DELAY);
        }
    }

    fn beaten(&mut self, outcome: Outcome, now: Instant) {
        let answer = match outcome {
            Outcome::Unanswered => {
                self.missed_beats = self.missed_beats.saturating_add(1);
                self.is_silent |= self.quiet_since + SILENCE <= now;
                return self.heartbeat_at = now + retry(self.missed_beats, LONGEST_HEARTBEAT_RETRY);
            }
            Outcome::Address(address) if is_host(address.into()) => Answer::Granted {
                external: SocketAddr::new(address.into(), CLIENT_PORT),
                lifetime: HEARTBEAT,
                set: None,
            },
            Outcome::Refused(result) => Answer::Refused { result, lifetime: ERROR_LIFETIME },
            _ => Answer::Refused { result: ResultCode::NETWORK_FAILURE, lifetime: ERROR_LIFETIME },
        };
        let public = if let Answer::Granted { external, .. } = answer { Some(external.ip()) } else { None };
        // An outage may have been a reboot, and every answer must name a new address.
        if self.missed_beats > 0 || public != self.public {
            self.recovered = None;
            self.recover(now);
            self.tidy(now + TIDY_DELAY);
        }
        if public != self.public {
            self.lost_at = Some(now);
        }
        (self.public, self.missed_beats, self.is_silent) = (public, 0, false);
        self.heartbeat_at = now + HEARTBEAT;
        self.answers.push_back((self.address_key, answer));
        self.check_some(now);
    }

    /// Has the next few mappings checked.
    fn check_some(&mut self, now: Instant) {
        let spacing = self.dialect.check_spacing();
        let count = self.bookings.len().div_ceil(BEATS_PER_PASS).min(MAX_CHECKS);
        let later = self
            .bookings
            .range((self.last_checked.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded));
        for (&key, _) in later.chain(&self.bookings).filter(|(_, it)| it.may_check(spacing, now)).take(count)
        {
            self.schedule.hasten(key, now);
            self.last_checked = Some(key);
        }
    }

    /// The booking whose task is under way is planned when that has ended, at the latest urgency.
    fn plan(&mut self, key: Key, urgency: Urgency, at: Instant) {
        match &mut self.under_way {
            Some((_, Some(about))) if about.0 == key => about.1 = urgency,
            _ => self.schedule.set(key, self.bookings.get(&key).and_then(|it| it.subscriber), urgency, at),
        }
    }
}

/// The wait after so many failures in a row.
fn retry(failures: u32, longest: Duration) -> Duration {
    failures.checked_sub(1).map_or(Duration::ZERO, |more| longest.min(FIRST_RETRY * (1 << more.min(16))))
}
