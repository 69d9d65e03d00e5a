//! The errands under way, and the reports that the server's answers make of them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use ipnet::Ipv4Net;

use super::job::{Goal, Job};
use super::session::Session;
use crate::pcp::client::{Agenda, Answer, Key, Urgency};
use crate::table::{Errand, Grant, Mapping, MappingId, Refusal, Reply, Report, View};
use crate::wire::pcp::{Response, ResultCode};

/// How long a client waits for upstream: three tries, well inside UPnP's 30 seconds (RFC 6970 §5.6).
const PATIENCE: Duration = Duration::from_secs(20);
/// A little less than the time to the first retransmission.
const CONFIRMATION: Duration = Duration::from_secs(2);
const MAX_LEFTOVERS: usize = 1024;
const PORT_TAKEN: ResultCode = ResultCode::CANNOT_PROVIDE_EXTERNAL;

/// One job for each of the table's relayed mappings, so the table's bounds hold here too, and one for each leftover.
#[derive(Default)]
pub struct Jobs {
    /// The external addresses that may ask besides the session's own.
    pub pool: Vec<Ipv4Net>,
    jobs: BTreeMap<MappingId, Job>,
    /// Several jobs have one key where the server cannot tell their mappings apart, as with the pinholes of one port.
    ids: BTreeSet<(Key, MappingId)>,
    /// When to stop waiting. A mapping that is merely kept has no deadline.
    deadlines: Agenda<MappingId>,
    leftovers: BTreeSet<MappingId>,
    /// Deletions of ports that the server has mapped against a request, oldest first. They have no job.
    corrections: VecDeque<Key>,
}

impl Jobs {
    /// `is_relaying` is false while no server is known. Deletions are then kept for one that may come.
    pub fn run(
        &mut self,
        errand: Errand,
        is_relaying: bool,
        session: Option<&mut Session>,
        reports: &mut Vec<Report>,
        now: Instant,
    ) {
        let may_answer = is_relaying || session.as_ref().is_some_and(|it| !it.is_silent());
        match errand {
            Errand::Keep { mapping, awaited } if is_relaying => {
                self.begin(mapping, if awaited { Goal::Open } else { Goal::Keep }, session, reports, now);
            }
            Errand::Keep { mapping, awaited: true } => {
                reports.push(Report::refused(mapping.id, Refusal::UpstreamSilent));
            }
            // The table is about to take this mapping's upstream half away.
            Errand::Keep { .. } => {}
            // RFC 6887 §12.1: PCP cannot end a PEER's session, which is left to run out.
            Errand::Withdraw(mapping)
                if mapping.remote().is_some() && session.as_ref().is_none_or(|it| it.speaks_pcp()) =>
            {
                self.end(mapping.id, session);
                reports.push(Report::withdrawn(mapping.id));
            }
            Errand::Withdraw(mapping) if may_answer => {
                self.begin(mapping, Goal::Withdraw, session, reports, now)
            }
            Errand::Withdraw(mapping) => {
                reports.push(Report::withdrawn(mapping.id));
                self.leave_over(mapping, session, reports, now);
            }
        }
    }

    /// Jobs that would delete all that these keep, once they are [resumed](Self::resume).
    pub fn withdrawals(&self, now: Instant) -> Self {
        Self { pool: self.pool.clone(), ..Self::withdrawing(self.jobs.values().map(|it| &it.mapping), now) }
    }

    pub fn withdrawing<'a>(mappings: impl Iterator<Item = &'a Mapping>, now: Instant) -> Self {
        let mut withdrawals = Self::default();
        for mapping in mappings {
            withdrawals.begin(mapping.clone(), Goal::Withdraw, None, &mut Vec::new(), now);
        }
        withdrawals
    }

    pub fn len(&self) -> usize {
        self.jobs.len()
    }

    pub fn leftovers(&self) -> usize {
        self.leftovers.len()
    }

    /// Puts every job to a new session.
    pub fn resume(&mut self, session: &mut Session, reports: &mut Vec<Report>, now: Instant) {
        self.ids.clear();
        self.corrections.clear();
        for id in self.jobs.keys().copied().collect::<Vec<_>>() {
            self.ask(id, session, reports, now);
        }
    }

    /// `datagram` is the one that has brought the answer, if a single one has.
    pub fn answered(
        &mut self,
        (key, answer): (Key, Answer),
        datagram: &[u8],
        session: &mut Session,
        table: View,
        reports: &mut Vec<Report>,
        now: Instant,
    ) {
        // While a port is being deleted, the mappings that want it have not been asked for.
        let (deleting, keeping) = self.sharing(key);
        let (concerned, waiting) =
            if deleting.is_empty() { (keeping, deleting) } else { (deleting, keeping) };
        for id in concerned {
            let Some(job) = self.jobs.get_mut(&id) else { continue };
            let refusal = |result: ResultCode, lifetime| Refusal::Upstream { result: result.0, lifetime };
            match (job.goal, answer) {
                (_, Answer::Refused { result, .. }) if job.concede(result) => {
                    self.ask(id, session, reports, now)
                }
                (Goal::Withdraw, Answer::Refused { result, lifetime }) => {
                    self.fail(id, refusal(result, lifetime), session, reports, now);
                }
                (Goal::Withdraw | Goal::Leftover, _) | (_, Answer::Deleted) => {
                    self.give_up(id, Some(session), reports);
                }
                (_, Answer::Granted { external, lifetime, set }) => {
                    let (public, ports) = job.share_of(external, set);
                    job.granted(public, lifetime);
                    self.deadlines.cancel(id);
                    let unknown_options = Response::unknown_options(datagram);
                    reports.push(Report::Reply(
                        id,
                        Reply::Granted(Grant { public, ports, lifetime, unknown_options }),
                    ));
                }
                // The client asks again when the error has run out.
                (Goal::Keep, Answer::Refused { result, .. })
                    if (result.is_transient() && job.sits_out_refusal())
                        || (result == PORT_TAKEN
                            && job.waits_for_old_address(table.renumbered_at(id), now)) => {}
                (_, Answer::Refused { result, lifetime }) => {
                    self.fail(id, refusal(result, lifetime), session, reports, now);
                }
            }
        }
        waiting.into_iter().for_each(|id| self.ask(id, session, reports, now));
    }

    /// The server answered PREFER_FAILURE with another endpoint. That may be a late reply to an earlier
    /// request, so it counts as a refusal only once a retransmission has been answered the same way.
    pub fn overlooked(&mut self, key: Key, session: &mut Session, reports: &mut Vec<Report>, now: Instant) {
        let Some((id, job)) = self.sharing(key).1.pop().and_then(|id| Some((id, self.jobs.get_mut(&id)?)))
        else {
            return;
        };
        let Some(first) = job.overlooked else {
            job.overlooked = Some(now);
            return self.ask(id, session, reports, now);
        };
        if now < first + CONFIRMATION {
            return;
        } else if job.concede(PORT_TAKEN) {
            return self.ask(id, session, reports, now);
        }
        let refusal = match job.goal {
            // Unlike the server's own refusals, this one makes the table withdraw the new mapping.
            Goal::Open => Refusal::PortTaken,
            _ => Refusal::Upstream { result: PORT_TAKEN.0, lifetime: Duration::ZERO },
        };
        self.fail(id, refusal, session, reports, now);
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    pub fn expire(&mut self, mut session: Option<&mut Session>, reports: &mut Vec<Report>, now: Instant) {
        while let Some(id) = self.deadlines.pop_due(now) {
            reports.push(Report::refused(id, Refusal::UpstreamSilent));
            if let Some(Job { goal: Goal::Withdraw, mapping, .. }) = self.end(id, session.as_deref_mut()) {
                self.leave_over(mapping, session.as_deref_mut(), reports, now);
            }
        }
    }

    /// Ends every job but the deletions, for which nobody waits any more: no server is known now.
    pub fn stop_relaying(
        &mut self,
        mut session: Option<&mut Session>,
        reports: &mut Vec<Report>,
        now: Instant,
    ) {
        let others = self.jobs.values().filter(|it| it.goal != Goal::Leftover);
        for (mapping, goal) in Vec::from_iter(others.map(|it| (it.mapping.clone(), it.goal))) {
            self.give_up(mapping.id, session.as_deref_mut(), reports);
            if goal == Goal::Withdraw {
                self.leave_over(mapping, session.as_deref_mut(), reports, now);
            }
        }
    }

    /// Ends every job, for no server will be looked for.
    pub fn abandon_all(&mut self, reports: &mut Vec<Report>) {
        while let Some(&id) = self.jobs.keys().next() {
            self.give_up(id, None, reports);
        }
    }

    fn begin(
        &mut self,
        mapping: Mapping,
        goal: Goal,
        mut session: Option<&mut Session>,
        reports: &mut Vec<Report>,
        now: Instant,
    ) {
        let id = mapping.id;
        let earlier = self.end(id, session.as_deref_mut());
        self.jobs.insert(id, Job::new(mapping, goal, earlier));
        match goal {
            Goal::Open | Goal::Withdraw => self.deadlines.set(id, now + PATIENCE),
            Goal::Leftover => _ = self.leftovers.insert(id),
            Goal::Keep => {}
        }
        if let Some(session) = session {
            self.ask(id, session, reports, now);
        }
    }

    /// Goes on deleting the mapping until the server answers, or until another mapping takes over its port.
    fn leave_over(
        &mut self,
        mapping: Mapping,
        mut session: Option<&mut Session>,
        reports: &mut Vec<Report>,
        now: Instant,
    ) {
        if let Some(&oldest) = self.leftovers.first().filter(|_| self.leftovers.len() >= MAX_LEFTOVERS) {
            self.give_up(oldest, session.as_deref_mut(), reports);
        }
        reports.push(Report::Leftover(mapping.clone().into()));
        self.begin(mapping, Goal::Leftover, session, reports, now);
    }

    fn ask(&mut self, id: MappingId, session: &mut Session, reports: &mut Vec<Report>, now: Instant) {
        let Some(job) = self.jobs.get_mut(&id) else { return };
        let (want, goal) = (job.want(session, now), job.goal);
        if let Some(old) = job.key.take() {
            self.ids.remove(&(old, id));
        }
        // Only the address that made a mapping can speak for it. The table moves those that it keeps.
        let is_in_pool =
            |sender| matches!(sender, IpAddr::V4(it) if self.pool.iter().any(|net| net.contains(&it)));
        let is_foreign = want.sender.is_some_and(|it| !is_in_pool(it));
        let (deleting, keeping) = self.sharing(want.key());
        if is_foreign && goal == Goal::Keep {
            return;
        } else if is_foreign || (goal.deletes() && (!keeping.is_empty() || want.remote.is_some())) {
            return self.give_up(id, Some(session), reports);
        }
        self.ids.insert((want.key(), id));
        self.jobs.entry(id).and_modify(|job| job.key = Some(want.key()));
        // A mapping takes over the port of one that is being deleted, unless that has another nonce and must go first.
        let mut speaker = id;
        for other in deleting.into_iter().filter(|_| !goal.deletes()) {
            if self.jobs.get(&other).is_some_and(|it| it.want(session, now).map.nonce != want.map.nonce) {
                speaker = other;
            } else {
                self.give_up(other, Some(session), reports);
            }
        }
        // A PEER has no wish of its own for a port that it shares with a MAP.
        let is_peer = |id: &MappingId| self.jobs.get(id).is_some_and(|it| it.mapping.remote().is_some());
        let speaker = keeping.into_iter().find(|it| is_peer(&speaker) && !is_peer(it)).unwrap_or(speaker);
        let Some(job) = self.jobs.get(&speaker) else { return };
        let urgency =
            if matches!(goal, Goal::Open | Goal::Withdraw) { Urgency::Awaited } else { Urgency::Background };
        let (subscriber, want) = (job.mapping.internal.host.subscriber(), job.want(session, now));
        if job.goal.deletes() {
            session.delete(subscriber, want, urgency, now);
        } else {
            session.keep(subscriber, want, urgency, now);
        }
    }

    /// The jobs that delete the server's mapping of this key, and those that keep it.
    fn sharing(&self, key: Key) -> (Vec<MappingId>, Vec<MappingId>) {
        let ids = self.ids.range((key, MappingId(0))..=(key, MappingId(u64::MAX))).map(|&(_, id)| id);
        ids.partition(|id| self.jobs.get(id).is_some_and(|job| job.goal.deletes()))
    }

    fn is_in_use(&self, key: Key) -> bool {
        self.ids.range((key, MappingId(0))..).next().is_some_and(|&(first, _)| first == key)
    }

    fn fail(
        &mut self,
        id: MappingId,
        refusal: Refusal,
        session: &mut Session,
        reports: &mut Vec<Report>,
        now: Instant,
    ) {
        let Some(job) = self.end(id, Some(session)) else { return };
        let (protocol, external) = (job.mapping.protocol, job.mapping.external());
        tracing::debug!("{} refuses {protocol} {external}: {refusal:?}", session.contact.server);
        // The table may go on from another port, while a PCP server has this one mapped to the wrong public one.
        if job.goal == Goal::Keep
            && session.speaks_pcp()
            && matches!(refusal, Refusal::Upstream { result, .. } if result == PORT_TAKEN.0)
        {
            self.correct(&job, session, now);
        }
        reports.push(Report::refused(id, refusal));
    }

    /// Deletes the job's port until the server answers, or until another mapping is asked for on it.
    fn correct(&mut self, job: &Job, session: &mut Session, now: Instant) {
        let want = job.want(session, now);
        let Some(key) = job.key.filter(|&key| want.remote.is_none() && !self.is_in_use(key)) else { return };
        session.delete(job.mapping.internal.host.subscriber(), want, Urgency::Background, now);
        self.corrections.retain(|&other| other != key);
        self.corrections.push_back(key);
        if self.corrections.len() > MAX_LEFTOVERS
            && let Some(oldest) = self.corrections.pop_front().filter(|&key| !self.is_in_use(key))
        {
            session.forget(oldest);
        }
    }

    /// Ends a job that has no grant to report, and frees whoever waits for it.
    fn give_up(&mut self, id: MappingId, session: Option<&mut Session>, reports: &mut Vec<Report>) {
        match self.end(id, session).map(|job| job.goal) {
            Some(Goal::Open) => reports.push(Report::refused(id, Refusal::UpstreamSilent)),
            Some(Goal::Withdraw | Goal::Leftover) => reports.push(Report::withdrawn(id)),
            Some(Goal::Keep) | None => {}
        }
    }

    fn end(&mut self, id: MappingId, session: Option<&mut Session>) -> Option<Job> {
        let job = self.jobs.remove(&id)?;
        self.deadlines.cancel(id);
        self.leftovers.remove(&id);
        if let Some(key) = job.key
            && self.ids.remove(&(key, id))
            && !self.is_in_use(key)
            && let Some(session) = session
        {
            session.forget(key);
        }
        Some(job)
    }
}
