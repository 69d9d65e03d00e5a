//! The errands under way, and what the server's answers mean for the table.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::request::{self, OptionsUsed};
use super::session::Session;
use crate::pcp::client::{Agenda, Answer, Key, Urgency};
use crate::table::{Mapping, MappingId, Refusal, Table};
use crate::wire::pcp::{ResultCode, unspecified_like};

/// How long a client waits for upstream: three tries, well inside UPnP's 30 seconds (RFC 6970 §5.6).
const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Goal {
    /// A client waits for the answer.
    Open,
    Keep,
    Withdraw,
}

struct Job {
    mapping: Mapping,
    goal: Goal,
    options: OptionsUsed,
    /// The public address that the mapping had was refused, and the port alone is being asked for.
    any_address: bool,
    /// The client's name for the mapping, once it has been asked for.
    key: Option<Key>,
}

/// One job for each of the table's relayed mappings, so the table's bounds hold here too.
#[derive(Default)]
pub struct Jobs {
    jobs: BTreeMap<MappingId, Job>,
    ids: BTreeMap<Key, MappingId>,
    /// When to stop waiting. A mapping that is merely kept has no deadline.
    deadlines: Agenda<MappingId>,
}

impl Jobs {
    pub fn keep(
        &mut self,
        mapping: Mapping,
        awaited: bool,
        session: Option<&mut Session>,
        table: &mut Table,
        now: Instant,
    ) {
        let is_new = mapping.upstream.is_none_or(|half| half.public.is_none());
        match session.as_ref().and_then(|session| session.exhausted_for(now)) {
            Some(lifetime) if awaited && is_new => {
                let refusal = Refusal::Upstream { result: ResultCode::NO_RESOURCES.0, lifetime };
                table.upstream_refused(mapping.id, refusal, now);
            }
            _ => self.begin(mapping, if awaited { Goal::Open } else { Goal::Keep }, session, table, now),
        }
    }

    pub fn withdraw(
        &mut self,
        mapping: Mapping,
        session: Option<&mut Session>,
        table: &mut Table,
        now: Instant,
    ) {
        self.begin(mapping, Goal::Withdraw, session, table, now);
    }

    /// Puts every job to a new session.
    pub fn resume(&mut self, session: &mut Session, table: &mut Table, now: Instant) {
        self.ids.clear();
        for id in self.jobs.keys().copied().collect::<Vec<_>>() {
            self.ask(id, session, table, now);
        }
    }

    pub fn answered(
        &mut self,
        key: Key,
        answer: Answer,
        session: &mut Session,
        table: &mut Table,
        now: Instant,
    ) {
        let Some(&id) = self.ids.get(&key) else { return };
        let Some(job) = self.jobs.get_mut(&id) else { return };
        match (job.goal, answer) {
            (Goal::Withdraw, _) | (_, Answer::Deleted) => self.give_up(id, Some(session), table, now),
            (_, Answer::Granted { external, lifetime, .. }) => {
                (job.goal, job.any_address) = (Goal::Keep, false);
                if let Some(half) = &mut job.mapping.upstream {
                    half.public = Some(external);
                }
                self.deadlines.cancel(id);
                table.upstream_granted(id, external, lifetime, now);
            }
            (_, Answer::Refused { result: ResultCode::CANNOT_PROVIDE_EXTERNAL, .. })
                if job.may_change_address() =>
            {
                job.any_address = true;
                self.ask(id, session, table, now);
            }
            // The client asks again when the error has run out.
            (Goal::Keep, Answer::Refused { result, .. }) if result.is_transient() => {}
            (_, Answer::Refused { result, lifetime }) => {
                tracing::debug!(
                    "{} refuses {} {}: {result}",
                    session.server(),
                    job.mapping.protocol,
                    job.mapping.external
                );
                self.end(id, Some(session));
                table.upstream_refused(id, Refusal::Upstream { result: result.0, lifetime }, now);
            }
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.deadlines.next()
    }

    pub fn expire(&mut self, mut session: Option<&mut Session>, table: &mut Table, now: Instant) {
        while let Some(id) = self.deadlines.pop_due(now) {
            self.give_up(id, session.as_deref_mut(), table, now);
        }
    }

    /// Ends every job, for relaying has ended.
    pub fn abandon_all(&mut self, mut session: Option<&mut Session>, table: &mut Table, now: Instant) {
        while let Some(&id) = self.jobs.keys().next() {
            self.give_up(id, session.as_deref_mut(), table, now);
        }
    }

    fn begin(
        &mut self,
        mapping: Mapping,
        goal: Goal,
        mut session: Option<&mut Session>,
        table: &mut Table,
        now: Instant,
    ) {
        let id = mapping.id;
        let options =
            self.end(id, session.as_deref_mut()).map(|job| job.options).unwrap_or_default().with(&mapping);
        self.jobs.insert(id, Job { mapping, goal, options, any_address: false, key: None });
        if goal != Goal::Keep {
            self.deadlines.set(id, now + PATIENCE);
        }
        if let Some(session) = session {
            self.ask(id, session, table, now);
        }
    }

    fn ask(&mut self, id: MappingId, session: &mut Session, table: &mut Table, now: Instant) {
        let Some(job) = self.jobs.get_mut(&id) else { return };
        job.key = None;
        // Only the address that made a mapping can speak for it. The table moves those that it keeps.
        if job.mapping.external.ip() != session.client.address() {
            if job.goal != Goal::Keep {
                self.give_up(id, Some(session), table, now);
            }
            return;
        }
        let mut want = request::relayed(&job.mapping, job.options, session.nonce, now);
        if job.any_address {
            want.map.external.set_ip(unspecified_like(want.map.external.ip()));
        }
        job.key = Some(want.key());
        self.ids.insert(want.key(), id);
        match job.goal {
            Goal::Open => session.client.request(want, Urgency::Awaited, now),
            Goal::Keep => session.client.request(want, Urgency::Background, now),
            Goal::Withdraw => session.client.request(want.deletion(), Urgency::Awaited, now),
        }
    }

    /// Ends a job that has no grant to report, and frees whoever waits for it.
    fn give_up(&mut self, id: MappingId, session: Option<&mut Session>, table: &mut Table, now: Instant) {
        match self.end(id, session).map(|job| job.goal) {
            Some(Goal::Open) => table.upstream_refused(id, Refusal::UpstreamSilent, now),
            Some(Goal::Withdraw) => table.upstream_withdrawn(id, now),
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

impl Job {
    /// Whether the refused request named an address only because the mapping had it before.
    fn may_change_address(&self) -> bool {
        !self.any_address
            && self.mapping.upstream.is_some_and(|half| half.public.is_some() && half.wish.address.is_none())
    }
}
