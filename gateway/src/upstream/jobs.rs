//! The errands under way, and the reports that the server's answers make of them.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::job::{Goal, Job};
use super::session::Session;
use crate::pcp::client::{Agenda, Answer, Key, Urgency};
use crate::table::{Grant, Mapping, MappingId, Refusal, Reply, Report, View};
use crate::wire::pcp::{Response, ResultCode};

/// How long a client waits for upstream: three tries, well inside UPnP's 30 seconds (RFC 6970 §5.6).
const PATIENCE: Duration = Duration::from_secs(20);
/// A little less than the time to the first retransmission.
const CONFIRMATION: Duration = Duration::from_secs(2);
const MAX_LEFTOVERS: usize = 1024;
const PORT_TAKEN: ResultCode = ResultCode::CANNOT_PROVIDE_EXTERNAL;

/// One job for each of the table's relayed mappings, so the table's bounds hold here too.
#[derive(Default)]
pub struct Jobs {
    jobs: BTreeMap<MappingId, Job>,
    ids: BTreeMap<Key, MappingId>,
    /// When to stop waiting. A mapping that is merely kept has no deadline.
    deadlines: Agenda<MappingId>,
    /// Deletions that the client repeats although nobody waits for them, oldest first.
    leftovers: VecDeque<Key>,
}

impl Jobs {
    pub fn keep(
        &mut self,
        mapping: Mapping,
        awaited: bool,
        session: Option<&mut Session>,
        reports: &mut Vec<Report>,
        now: Instant,
    ) {
        let is_new = mapping.upstream.is_none_or(|half| half.public.is_none());
        match session.as_ref().and_then(|session| session.exhausted_for(now)) {
            Some(lifetime) if awaited && is_new => {
                let refusal = Refusal::Upstream { result: ResultCode::NO_RESOURCES.0, lifetime };
                reports.push(Report::refused(mapping.id, refusal));
            }
            _ => self.begin(mapping, if awaited { Goal::Open } else { Goal::Keep }, session, reports, now),
        }
    }

    pub fn withdraw(
        &mut self,
        mapping: Mapping,
        session: Option<&mut Session>,
        reports: &mut Vec<Report>,
        now: Instant,
    ) {
        // RFC 6887 §12.1: PCP cannot end a PEER's session, which is left to run out.
        if mapping.remote().is_some() {
            self.end(mapping.id, session);
            return reports.push(Report::withdrawn(mapping.id));
        }
        self.begin(mapping, Goal::Withdraw, session, reports, now);
    }

    /// Jobs that would delete all that these keep, once they are [resumed](Self::resume).
    pub fn withdrawals(&self, now: Instant) -> Self {
        let mut withdrawals = Self::default();
        for job in self.jobs.values() {
            withdrawals.withdraw(job.mapping.clone(), None, &mut Vec::new(), now);
        }
        withdrawals
    }

    pub fn is_empty(&self) -> bool {
        self.jobs.is_empty()
    }

    /// Puts every job to a new session.
    pub fn resume(&mut self, session: &mut Session, reports: &mut Vec<Report>, now: Instant) {
        self.ids.clear();
        self.leftovers.clear();
        for id in self.jobs.keys().copied().collect::<Vec<_>>() {
            self.ask(id, session, reports, now);
        }
    }

    pub fn answered(
        &mut self,
        (key, answer): (Key, Answer),
        datagram: &[u8],
        session: &mut Session,
        table: View,
        reports: &mut Vec<Report>,
        now: Instant,
    ) {
        let Some(&id) = self.ids.get(&key) else { return };
        let Some(job) = self.jobs.get_mut(&id) else { return };
        if let Answer::Refused { result, .. } = answer
            && job.concede(result)
        {
            return self.ask(id, session, reports, now);
        }
        match (job.goal, answer) {
            (Goal::Withdraw, Answer::Refused { result, lifetime }) => {
                self.fail(id, Refusal::Upstream { result: result.0, lifetime }, session, reports, now);
            }
            (Goal::Withdraw, _) | (_, Answer::Deleted) => self.give_up(id, Some(session), reports),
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
                if result.is_transient()
                    || (result == PORT_TAKEN && job.waits_for_old_address(table.renumbered_at(id), now)) => {}
            (_, Answer::Refused { result, lifetime }) => {
                self.fail(id, Refusal::Upstream { result: result.0, lifetime }, session, reports, now);
            }
        }
    }

    /// The server answered PREFER_FAILURE with another endpoint. That may be a late reply to an earlier
    /// request, so it counts as a refusal only once a retransmission has been answered the same way.
    pub fn overlooked(&mut self, key: Key, session: &mut Session, reports: &mut Vec<Report>, now: Instant) {
        let Some((id, job)) = self.ids.get(&key).and_then(|&id| Some((id, self.jobs.get_mut(&id)?))) else {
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
            let job = self.end(id, session.as_deref_mut());
            if let (Some(job @ Job { goal: Goal::Withdraw, .. }), Some(session)) =
                (job, session.as_deref_mut())
            {
                self.delete_in_background(&job, session, now);
            }
            reports.push(Report::refused(id, Refusal::UpstreamSilent));
        }
    }

    /// Ends every job, for relaying has ended.
    pub fn abandon_all(&mut self, mut session: Option<&mut Session>, reports: &mut Vec<Report>) {
        while let Some(&id) = self.jobs.keys().next() {
            self.give_up(id, session.as_deref_mut(), reports);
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
        if goal != Goal::Keep {
            self.deadlines.set(id, now + PATIENCE);
        }
        if let Some(session) = session {
            self.ask(id, session, reports, now);
        }
    }

    fn ask(&mut self, id: MappingId, session: &mut Session, reports: &mut Vec<Report>, now: Instant) {
        let Some(job) = self.jobs.get_mut(&id) else { return };
        job.key = None;
        // Only the address that made a mapping can speak for it. The table moves those that it keeps.
        if job.mapping.target.on_nat().is_some_and(|external| *external.ip() != session.client.address()) {
            if job.goal != Goal::Keep {
                self.give_up(id, Some(session), reports);
            }
            return;
        }
        let want = job.want(session.nonce, now);
        job.key = Some(want.key());
        self.ids.insert(want.key(), id);
        let (want, urgency) = match job.goal {
            Goal::Open => (want, Urgency::Awaited),
            Goal::Keep => (want, Urgency::Background),
            Goal::Withdraw => (want.deletion(), Urgency::Awaited),
        };
        session.client.request_for(Some(job.mapping.internal.host.subscriber()), want, urgency, now);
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
        tracing::debug!("{} refuses {protocol} {external}: {refusal:?}", session.server());
        // The table may go on from another port, while the server has this one mapped to the wrong public one.
        if job.goal == Goal::Keep
            && matches!(refusal, Refusal::Upstream { result, .. } if result == PORT_TAKEN.0)
        {
            self.delete_in_background(&job, session, now);
        }
        reports.push(Report::refused(id, refusal));
    }

    /// Goes on until the server answers, or until another mapping is asked for on the same port.
    fn delete_in_background(&mut self, job: &Job, session: &mut Session, now: Instant) {
        let want = job.want(session.nonce, now).deletion();
        let Some(key) = job.key.filter(|key| want.is_deletion() && !self.ids.contains_key(key)) else {
            return;
        };
        session.client.request(want, Urgency::Background, now);
        self.leftovers.retain(|&other| other != key);
        self.leftovers.push_back(key);
        if self.leftovers.len() > MAX_LEFTOVERS
            && let Some(oldest) = self.leftovers.pop_front().filter(|key| !self.ids.contains_key(key))
        {
            session.client.forget(oldest);
        }
    }

    /// Ends a job that has no grant to report, and frees whoever waits for it.
    fn give_up(&mut self, id: MappingId, session: Option<&mut Session>, reports: &mut Vec<Report>) {
        match self.end(id, session).map(|job| job.goal) {
            Some(Goal::Open) => reports.push(Report::refused(id, Refusal::UpstreamSilent)),
            Some(Goal::Withdraw) => reports.push(Report::withdrawn(id)),
            Some(Goal::Keep) | None => {}
        }
    }

    fn end(&mut self, id: MappingId, session: Option<&mut Session>) -> Option<Job> {
        let job = self.jobs.remove(&id)?;
        self.deadlines.cancel(id);
        // After a renumbering, another mapping may have taken over the port.
        if let Some(key) = job.key.filter(|key| self.ids.get(key) == Some(&id)) {
            self.ids.remove(&key);
            if let Some(session) = session {
                session.client.forget(key);
            }
        }
        Some(job)
    }
}
