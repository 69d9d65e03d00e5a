//! The control point's side of UPnP IGD 1 and 2, for WANIPConnection and WANPPPConnection.

mod attempt;
mod control_point;
mod entry;
mod ownership;

use std::mem;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use self::attempt::{Attempt, Context, Quirks};
pub use self::control_point::CALL_TIME;
use self::control_point::{Call, ControlPoint, GET_ADDRESS, NOT_AUTHORIZED, Reply};
use self::entry::Entry;
pub use self::entry::Signature;
use self::ownership::Ownership;
use super::dialect::{Dialect, Holder, Inside, Outcome, Task};
use super::transit::{Arrival, Transmit};
use crate::net::Port;
use crate::pcp::client::Ignored;
use crate::wire::igd::WAN_IP_CONNECTION_2;
use crate::wire::pcp::ResultCode;

const NO_SUCH_ENTRY: u16 = 714;

/// What a reply leads to.
enum Next {
    Call(Call),
    End(Outcome),
}

/// What the call under way is for.
enum Purpose {
    Address,
    Open(Attempt),
    /// An entry is deleted by its public port alone, which may have passed to another client. So it is looked at first.
    LookToClose(Inside, Port),
    Close,
    List(u16),
    Tidy(u16),
}

pub struct Upnp {
    control_point: ControlPoint,
    signature: Signature,
    quirks: Quirks,
    ownership: Ownership,
    purpose: Option<Purpose>,
    outcome: Option<Outcome>,
    has_lost: bool,
}

impl Upnp {
    pub fn new(own: IpAddr, router: IpAddr, signature: Signature, seed: u64) -> Self {
        let control_point = ControlPoint::new(own, router, seed);
        Self {
            control_point,
            signature,
            quirks: Quirks::default(),
            ownership: Ownership::default(),
            purpose: None,
            outcome: None,
            has_lost: false,
        }
    }

    /// The type of the service that has last been found.
    pub fn service_type(&self) -> Option<&'static str> {
        self.control_point.service_type()
    }

    fn replied(&mut self, purpose: &mut Purpose, reply: &Reply, holder: Holder) -> Next {
        let (own, found) = (self.control_point.own(), reply.as_ref().ok().and_then(Entry::read));
        found.iter().for_each(|it| self.ownership.learn(it));
        match *purpose {
            Purpose::Address => Next::End(match control_point::address_in(reply) {
                Some(address) => Outcome::Address(address),
                None => {
                    // Another of the router's connections may have come into use.
                    self.control_point.hang_up();
                    Outcome::Refused(result_of(reply))
                }
            }),
            Purpose::Open(ref mut attempt) => {
                let is_version_2 = self.control_point.service_type() == Some(WAN_IP_CONNECTION_2);
                let Self { signature, ref mut quirks, ref mut ownership, ref mut has_lost, .. } = *self;
                attempt.replied(
                    reply,
                    &mut Context { signature, own, is_version_2, holder, quirks, ownership, has_lost },
                )
            }
            Purpose::LookToClose(inside, public) => {
                let name = (inside.protocol, public);
                let is_gone = matches!(reply, Err(NO_SUCH_ENTRY))
                    || found.is_some_and(|it| {
                        it.endpoint != inside.endpoint || self.ownership.is_foreign(name, &it, true)
                    })
                    || holder(inside.protocol, public).is_some_and(|it| it != inside);
                self.ownership.forget(name);
                if is_gone {
                    return Next::End(Outcome::Closed);
                }
                *purpose = Purpose::Close;
                Next::Call(entry::delete(inside.sender, inside.protocol, public))
            }
            Purpose::Close if matches!(reply, Ok(_) | Err(NO_SUCH_ENTRY)) => Next::End(Outcome::Closed),
            Purpose::Close => Next::End(Outcome::Refused(result_of(reply))),
            Purpose::List(index) => {
                let Ok(results) = reply else { return Next::End(Outcome::Tidied(None)) };
                match found.filter(|it| it.is_made_by(self.signature, own)).zip(entry::name_in(results)) {
                    Some((it, (protocol, public)))
                        if holder(protocol, public).is_none_or(|held| held.endpoint != it.endpoint) =>
                    {
                        *purpose = Purpose::Tidy(index);
                        Next::Call(entry::delete(own, protocol, public))
                    }
                    _ => Next::End(Outcome::Tidied(index.checked_add(1))),
                }
            }
            // The later entries have moved up if this one has gone.
            Purpose::Tidy(index) => Next::End(Outcome::Tidied(index.checked_add(reply.is_err().into()))),
        }
    }

    fn note_failure(&mut self) {
        if self.control_point.take_failure() {
            (self.purpose, self.outcome) = (None, Some(Outcome::Unanswered));
        }
    }
}

fn result_of(reply: &Reply) -> ResultCode {
    if matches!(reply, Err(NOT_AUTHORIZED)) {
        ResultCode::NOT_AUTHORIZED
    } else {
        ResultCode::NETWORK_FAILURE
    }
}

impl Dialect for Upnp {
    fn begin(&mut self, task: Task, now: Instant) {
        let sender = self.control_point.own();
        let (purpose, call) = match task {
            Task::Address => (Purpose::Address, Call { sender, action: GET_ADDRESS, arguments: Vec::new() }),
            Task::Open(opening) => {
                let (attempt, call) = Attempt::begin(opening);
                (Purpose::Open(attempt), call)
            }
            Task::Close(inside, public) => {
                (Purpose::LookToClose(inside, public), entry::look(inside, public))
            }
            Task::Tidy(index) => {
                let arguments = vec![("NewPortMappingIndex", index.to_string())];
                (Purpose::List(index), Call { sender, action: "GetGenericPortMappingEntry", arguments })
            }
        };
        self.purpose = Some(purpose);
        self.control_point.call(call, now);
    }

    fn check_spacing(&self) -> Duration {
        Duration::ZERO
    }

    fn poll_transmit(&mut self, now: Instant) -> Option<Transmit> {
        let transmit = self.control_point.poll_transmit(now);
        self.note_failure();
        transmit
    }

    fn poll_timeout(&self) -> Option<Instant> {
        self.control_point.poll_timeout()
    }

    fn receive(&mut self, arrival: Arrival, holder: Holder, now: Instant) -> Result<(), Ignored> {
        let reply = self.control_point.receive(arrival, now)?;
        self.note_failure();
        let Some(reply) = reply else { return Ok(()) };
        let mut purpose = self.purpose.take().ok_or(Ignored::Stale)?;
        match self.replied(&mut purpose, &reply, holder) {
            Next::Call(call) => {
                self.purpose = Some(purpose);
                self.control_point.call(call, now);
            }
            Next::End(outcome) => self.outcome = Some(outcome),
        }
        Ok(())
    }

    fn take_outcome(&mut self) -> Option<Outcome> {
        self.outcome.take()
    }

    fn take_loss(&mut self) -> Option<Duration> {
        mem::take(&mut self.has_lost).then_some(Duration::ZERO)
    }
}
