//! The WAN connection's state machine (§5.7).
//!
//! The connection is "always on": it follows the WAN link until a control point or a timer ends it.
//! Forwarding stops and resumes in one step, so `Connecting` and `Disconnecting` never show.

use std::time::{Duration, Instant};

use crate::host::Link;

/// How often traffic is sampled while IdleDisconnectTime is set.
const IDLE_SAMPLING: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Connection {
    phase: Phase,
    line: Line,
    /// Bits a second; 0 is unknown.
    pub(super) bit_rate: u32,
    /// Seconds, by [`Timer`]; 0 is off.
    timers: [u32; 3],
    /// The count of translated packets at the last sample.
    packets: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Line {
    #[default]
    NoCarrier,
    NoAddress,
    Ready,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Phase {
    /// Connects as soon as the line is ready.
    #[default]
    Waiting,
    Connected {
        up_since: Instant,
        /// The last transition to Connected, which may be from PendingDisconnect (§5.4.7).
        entered: Instant,
        last_used: Instant,
    },
    PendingDisconnect {
        up_since: Instant,
        until: Instant,
        cause: Cause,
    },
    /// Only RequestConnection leads out of here.
    Terminated(Cause),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Cause {
    Requested,
    Forced,
    Idle,
}

#[derive(Clone, Copy, Debug)]
pub enum Timer {
    /// AutoDisconnectTime (§5.4.7).
    Auto,
    /// IdleDisconnectTime (§5.4.8).
    Idle,
    /// WarnDisconnectDelay (§5.4.9).
    Warn,
}

/// Why an action on the connection changed nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Objection {
    NotAdministrator,
    UnknownType,
    ReadOnly,
    StillActive,
    SetupFailed,
    DisconnectInProgress,
    AlreadyTerminated,
}

impl Connection {
    /// Follows the WAN link, which is `None` while the interface does not exist.
    pub fn observe(&mut self, wan: Option<&Link>, megabits: Option<u32>, now: Instant) {
        self.line = match wan.filter(|link| link.up).map(Link::ipv4) {
            None => Line::NoCarrier,
            Some(None) => Line::NoAddress,
            Some(Some(_)) => Line::Ready,
        };
        // The rates are ui4, which ends short of 5 Gbit/s.
        self.bit_rate = megabits.filter(|_| self.has_carrier()).unwrap_or(0).saturating_mul(1_000_000);
        match (self.phase, self.line == Line::Ready) {
            (Phase::Waiting, true) => self.connect(now, now),
            (Phase::Connected { .. }, false) => self.phase = Phase::Waiting,
            (Phase::PendingDisconnect { cause, .. }, false) => self.phase = Phase::Terminated(cause),
            _ => {}
        }
    }

    /// Runs the timers. `packets` is how many the data path has translated so far, if that is known.
    pub fn advance(&mut self, packets: Option<u64>, now: Instant) {
        if let Phase::Connected { last_used, .. } = &mut self.phase
            && packets != Some(self.packets)
        {
            *last_used = now;
        }
        self.packets = packets.unwrap_or(self.packets);
        if let Some((_, cause)) = self.next_termination().filter(|&(at, _)| at <= now) {
            match self.phase {
                Phase::Connected { up_since, .. } => self.warn(up_since, cause, now),
                _ => self.phase = Phase::Terminated(cause),
            }
        }
    }

    /// When [`Self::advance`] is next due.
    pub fn next_deadline(&self, now: Instant) -> Option<Instant> {
        let (at, _) = self.next_termination()?;
        Some(if self.timer(Timer::Idle) == 0 { at } else { at.min(now + IDLE_SAMPLING) })
    }

    fn next_termination(&self) -> Option<(Instant, Cause)> {
        match self.phase {
            Phase::Connected { entered, last_used, .. } => {
                let auto = self.after(Timer::Auto, entered).map(|at| (at, Cause::Forced));
                let idle = self.after(Timer::Idle, last_used).map(|at| (at, Cause::Idle));
                auto.into_iter().chain(idle).min_by_key(|&(at, _)| at)
            }
            Phase::PendingDisconnect { until, cause, .. } => Some((until, cause)),
            Phase::Waiting | Phase::Terminated(_) => None,
        }
    }

    /// `None` if the timer is off.
    fn after(&self, timer: Timer, start: Instant) -> Option<Instant> {
        let seconds = Some(self.timer(timer)).filter(|&seconds| seconds > 0)?;
        start.checked_add(Duration::from_secs(seconds.into()))
    }

    fn connect(&mut self, up_since: Instant, now: Instant) {
        self.phase = Phase::Connected { up_since, entered: now, last_used: now };
    }

    fn warn(&mut self, up_since: Instant, cause: Cause, now: Instant) {
        self.phase = match self.after(Timer::Warn, now) {
            Some(until) => Phase::PendingDisconnect { up_since, until, cause },
            None => Phase::Terminated(cause),
        };
    }

    /// §5.7.1.
    pub(super) fn request_connection(&mut self, now: Instant) -> Result<(), Objection> {
        match self.phase {
            _ if self.line != Line::Ready => return Err(Objection::SetupFailed),
            Phase::Connected { .. } => {}
            Phase::PendingDisconnect { up_since, .. } => self.connect(up_since, now),
            Phase::Waiting | Phase::Terminated(_) => self.connect(now, now),
        }
        Ok(())
    }

    /// §5.6.4.
    pub(super) fn request_termination(&mut self, now: Instant) -> Result<(), Objection> {
        match self.phase {
            Phase::Connected { up_since, .. } => self.warn(up_since, Cause::Requested, now),
            Phase::PendingDisconnect { .. } => return Err(Objection::DisconnectInProgress),
            Phase::Waiting | Phase::Terminated(_) => return Err(Objection::AlreadyTerminated),
        }
        Ok(())
    }

    /// §5.6.5.
    pub(super) fn force_termination(&mut self) -> Result<(), Objection> {
        self.up_since().ok_or(Objection::AlreadyTerminated)?;
        self.phase = Phase::Terminated(Cause::Forced);
        Ok(())
    }

    pub(super) fn timer(&self, timer: Timer) -> u32 {
        self.timers[timer as usize]
    }

    pub(super) fn set_timer(&mut self, timer: Timer, seconds: u32, now: Instant) {
        // Traffic was not sampled while the timer was off, so idle time counts from here.
        if let (Timer::Idle, Phase::Connected { last_used, .. }) = (timer, &mut self.phase) {
            *last_used = now;
        }
        self.timers[timer as usize] = seconds;
    }

    /// Whether the data path may forward. A line that is down needs no help to stop packets.
    pub fn forwards(&self) -> bool {
        !matches!(self.phase, Phase::Terminated(_))
    }

    pub(super) fn has_carrier(&self) -> bool {
        self.line != Line::NoCarrier
    }

    /// `None` while Disconnected.
    pub(super) fn up_since(&self) -> Option<Instant> {
        match self.phase {
            Phase::Connected { up_since, .. } | Phase::PendingDisconnect { up_since, .. } => Some(up_since),
            Phase::Waiting | Phase::Terminated(_) => None,
        }
    }

    /// ConnectionStatus (§5.4.4).
    pub fn status(&self) -> &'static str {
        match self.phase {
            Phase::Connected { .. } => "Connected",
            Phase::PendingDisconnect { .. } => "PendingDisconnect",
            Phase::Waiting | Phase::Terminated(_) => "Disconnected",
        }
    }

    /// LastConnectionError (§5.4.6).
    pub fn last_error(&self) -> &'static str {
        match (self.line, self.phase) {
            (Line::NoCarrier, _) => "ERROR_NO_CARRIER",
            (Line::NoAddress, _) => "ERROR_IP_CONFIGURATION",
            (_, Phase::Terminated(Cause::Requested)) => "ERROR_USER_DISCONNECT",
            (_, Phase::Terminated(Cause::Forced)) => "ERROR_FORCED_DISCONNECT",
            (_, Phase::Terminated(Cause::Idle)) => "ERROR_IDLE_DISCONNECT",
            _ => "ERROR_NONE",
        }
    }
}
