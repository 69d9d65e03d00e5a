//! The rules of TCP and of timeouts that NAT44 and the IPv6 firewall share (RFC 7857).

use gateway_common::counters::DropReason;
use gateway_common::endpoint::TCP;
use gateway_common::session::{Direction, Segment, State, TcpFlags};
use gateway_common::{Shared, Tick};

use crate::base::context::Context;
use crate::base::kernel::compare_and_swap;
use crate::base::kernel::global_fn::Word;

/// How long a new session or mapping lasts before its first packet extends it.
pub const GRACE: Tick = 2;

/// The slack is this fraction of a timeout, up to `LONGEST_SLACK`.
const SLACKS_PER_TIMEOUT: Tick = 16;
pub const LONGEST_SLACK: Tick = 128;

/// How a session stands towards one of its packets.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    /// The session is over, and the packet may begin another.
    Over,
    Live,
    /// The mapping no longer admits the remote peer.
    Filtered,
    /// The connection's mapping was taken away.
    Cut,
}

words! {
    Standing: |standing| standing as u32,
        |word| match word { 1 => Self::Live, 2 => Self::Filtered, 3 => Self::Cut, _ => Self::Over };
}

impl Standing {
    /// Whether the packet has a live session. If it has none, it may begin one.
    #[inline(always)]
    pub fn is_live(self) -> Result<bool, DropReason> {
        match self {
            Self::Live => Ok(true),
            Self::Over => Ok(false),
            Self::Filtered => Err(DropReason::Filtered),
            Self::Cut => Err(DropReason::NoSession),
        }
    }
}

/// How far past its timeout a session is extended, so that its packets need write nothing for that long.
#[inline(always)]
pub fn slack(timeout: Tick) -> Tick {
    (timeout / SLACKS_PER_TIMEOUT).clamp(1, LONGEST_SLACK)
}

/// What a packet has done to its session.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transition {
    None,
    Established,
    /// The connection was established, and is no longer.
    Ended,
    /// The connection has closed before it was established.
    Refused,
    /// The packet is the first answer in a flow that is not TCP.
    Answered,
}

impl Transition {
    /// Whether another timeout applies from now on, which may be the longer one.
    pub fn restarts_timers(self) -> bool {
        matches!(self, Self::Established | Self::Ended)
    }
}

/// Moves a session's [`State`] on by one packet.
#[inline(always)]
pub fn follow(state: &Shared<u32>, direction: Direction, segment: Segment) -> Transition {
    let seen = State(state.get());
    if seen.after(direction, segment) == seen {
        return Transition::None;
    }
    // Only the other direction's CPU competes, so a few attempts are plenty.
    for _ in 0..3 {
        let Attempt(transition) = change(state, direction, segment);
        if let Some(transition) = transition {
            return transition;
        }
    }
    Transition::None
}

/// `None` if another CPU has changed the state meanwhile.
struct Attempt(Option<Transition>);

words! {
    Transition: |transition| transition as u32, |word| match word {
        1 => Self::Established,
        2 => Self::Ended,
        3 => Self::Refused,
        4 => Self::Answered,
        _ => Self::None,
    };
    Attempt: |attempt| attempt.0.map_or(u32::MAX, Word::to_word),
        |word| Self((word != u32::MAX).then(|| Word::from_word(word)));
}

global_fn!(
    fn change(state: &Shared<u32>, direction: Direction, segment: Segment) -> Attempt {
        let before = State(state.get());
        let after = before.after(direction, segment);
        // Whoever removes or cuts a session has taken its state as final.
        if before.0 & (State::GONE | State::CUT) != 0 {
            return Attempt(Some(Transition::None));
        } else if !compare_and_swap(state, before.0, after.0) {
            return Attempt(None);
        }
        Attempt(Some(match (before.is_established(), after.is_established()) {
            (false, true) => Transition::Established,
            (true, false) => Transition::Ended,
            _ if after.is_closed() && !before.is_closed() => Transition::Refused,
            _ if after.is_answered() && !before.is_answered() => Transition::Answered,
            _ => Transition::None,
        }))
    }
);

/// A reset begins no session. If it did, the resets that answer a port scan would take every port.
#[inline(always)]
pub fn may_begin(segment: Segment) -> Result<(), DropReason> {
    if segment.any(TcpFlags::RST) { Err(DropReason::NoSession) } else { Ok(()) }
}

/// Whether the segment begins a new connection between the ports of one that has closed.
#[inline(always)]
pub fn reopens(state: State, segment: Segment) -> bool {
    segment.opens() && state.is_closed()
}

/// An outbound reset extends nothing, or a peer could keep a session by knocking at a closed port (§7.1).
#[inline(always)]
pub fn is_outbound_reset(direction: Direction, segment: Segment) -> bool {
    direction == Direction::OUTBOUND && segment.any(TcpFlags::RST)
}

/// Remembers a connection that was cut for as long as either end tries to resume it.
#[inline(always)]
pub fn linger(cx: &Context, expires: &Shared<Tick>) {
    expires.raise(cx.after(cx.settings.tcp_closing_timeout));
}

/// Whether ordinary packets can no longer change the state, as they can while a connection opens or closes.
/// Only then may the fast path carry them.
#[inline(always)]
pub fn is_steady(protocol: u8, state: State) -> bool {
    protocol != TCP || state.is_established()
}
