//! The calls that open one port on a router, whatever that router's quirks.
//!
//! AddPortMapping overwrites any entry that has the same internal client, and all of this gateway's entries do. So each
//! public port is looked at before it is asked for.

use std::net::IpAddr;

use super::control_point::{ACTION_FAILED, Call, NOT_AUTHORIZED, Reply};
use super::entry::{self, Entry, Signature};
use super::ownership::Ownership;
use super::{NO_SUCH_ENTRY, Next};
use crate::net::Port;
use crate::upstream::dialect::{Holder, Opening, Outcome};
use crate::wire::pcp::ResultCode;

const INVALID_ACTION: u16 = 401;
const INVALID_ARGS: u16 = 402;
const NOT_IMPLEMENTED: u16 = 602;
const CONFLICT: u16 = 718;
const SAME_PORT_VALUES_REQUIRED: u16 = 724;
const ONLY_PERMANENT_LEASES: u16 = 725;
const NO_PORT_MAPS: u16 = 728;
const OTHER_MECHANISM: u16 = 729;

/// The public ports that are tried for a mapping that may have any.
const MAX_PORTS: usize = 8;
/// A router may shorten a lease without a word. A check renews one that has less than this many seconds left.
const NEARLY_OVER: u32 = 300;

/// What has been learnt of a router.
#[derive(Default)]
pub struct Quirks {
    only_permanent_leases: bool,
    needs_equal_ports: bool,
    lacks_add_any: bool,
}

/// What an attempt needs to know, and what it finds out.
pub struct Context<'a> {
    pub signature: Signature,
    pub own: IpAddr,
    pub is_version_2: bool,
    pub holder: Holder<'a>,
    pub quirks: &'a mut Quirks,
    pub ownership: &'a mut Ownership,
    /// Set when a mapping has gone from the router.
    pub has_lost: &'a mut bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    Look,
    /// `renews` says that the router has the entry already.
    Add {
        renews: bool,
    },
    AddAny,
    /// An entry of this gateway's is deleted, to make way.
    Clear,
    /// AddAnyPortMapping has overwritten another of this gateway's entries, and the result is deleted.
    Undo,
}

pub struct Attempt {
    opening: Opening,
    step: Step,
    port: Port,
    tried: Vec<Port>,
    is_permanent: bool,
    /// What AddAnyPortMapping gave, and could not be kept. The router's rules probably allow the ports beside it.
    near: Option<Port>,
}

impl Attempt {
    pub fn begin(opening: Opening) -> (Self, Call) {
        let (port, call) = (opening.public, entry::look(opening.inside, opening.public));
        (Self { opening, step: Step::Look, port, tried: vec![port], is_permanent: false, near: None }, call)
    }

    pub fn replied(&mut self, reply: &Reply, cx: &mut Context) -> Next {
        match (self.step, reply) {
            (Step::Look, _) => self.looked(reply, cx),
            (Step::Clear, _) => self.take(Step::Add { renews: false }, cx),
            (Step::Undo, _) => self.try_another(ResultCode::CANNOT_PROVIDE_EXTERNAL, cx),
            (Step::Add { .. }, Ok(_)) => self.opened(),
            (Step::AddAny, Ok(results)) => {
                match results.text("NewReservedPort").and_then(|it| it.parse().ok()).filter(|&it| it != 0) {
                    Some(port) => self.reserved(Port(port), cx),
                    None => self.take(Step::Look, cx),
                }
            }
            (Step::Add { .. } | Step::AddAny, &Err(code)) => self.refused(code, cx),
        }
    }

    fn looked(&mut self, reply: &Reply, cx: &mut Context) -> Next {
        let found = reply.as_ref().ok().and_then(Entry::read);
        let is_it = found.as_ref().is_some_and(|it| it.endpoint == self.opening.inside.endpoint);
        // An error may also mean that the router cannot tell, or that it hides other clients' entries.
        let is_certain = found.is_some() || matches!(reply, Err(NO_SUCH_ENTRY));
        *cx.has_lost |= self.opening.is_check && is_certain && !is_it && self.port == self.opening.public;
        let name = (self.opening.inside.protocol, self.port);
        if !is_it {
            cx.ownership.forget(name);
        }
        // A port of the attempt's own choosing leads here only if an earlier attempt's reply was lost.
        let may_be_held = self.opening.may_be_held || self.port != self.opening.public;
        let is_foreign =
            found.as_ref().is_some_and(|it| is_it && cx.ownership.is_foreign(name, it, may_be_held));
        match found {
            // The owner of the router has forwarded this very port. That entry serves, and is neither renewed nor deleted.
            Some(it) if is_foreign && it.is_enabled => self.opened(),
            Some(it) if is_it && !is_foreign => {
                let lasts = match it.lease {
                    0 => self.opening.is_check || cx.quirks.only_permanent_leases,
                    left => self.opening.is_check && left > NEARLY_OVER.min(self.opening.lifetime.0 / 4),
                };
                if lasts && it.is_enabled { self.opened() } else { self.take(Step::Add { renews: true }, cx) }
            }
            _ if self.is_another_mappings(self.port, cx) => {
                self.try_another(ResultCode::CANNOT_PROVIDE_EXTERNAL, cx)
            }
            Some(it) if it.is_made_by(cx.signature, cx.own) => self.take(Step::Clear, cx),
            Some(_) => self.try_another(ResultCode::CANNOT_PROVIDE_EXTERNAL, cx),
            None => self.take(Step::Add { renews: false }, cx),
        }
    }

    fn reserved(&mut self, port: Port, cx: &mut Context) -> Next {
        self.port = port;
        if !self.is_another_mappings(port, cx) {
            return self.opened();
        }
        (self.near, *cx.has_lost) = (Some(port), true);
        self.take(Step::Undo, cx)
    }

    fn refused(&mut self, code: u16, cx: &mut Context) -> Next {
        cx.quirks.only_permanent_leases |= code == ONLY_PERMANENT_LEASES;
        cx.quirks.needs_equal_ports |= code == SAME_PORT_VALUES_REQUIRED;
        match (code, self.step) {
            // Some routers that have only permanent leases call any other an invalid argument.
            (ONLY_PERMANENT_LEASES | INVALID_ARGS, step) if !self.is_permanent => {
                self.is_permanent = true;
                self.take(step, cx)
            }
            (SAME_PORT_VALUES_REQUIRED, _) => self.try_another(ResultCode::CANNOT_PROVIDE_EXTERNAL, cx),
            (_, Step::AddAny) => {
                cx.quirks.lacks_add_any |= matches!(code, INVALID_ACTION | NOT_IMPLEMENTED);
                self.take(Step::Look, cx)
            }
            // Some routers renew no entry, and take the attempt for a conflict with itself.
            (CONFLICT, Step::Add { renews: true }) => self.take(Step::Clear, cx),
            (CONFLICT | OTHER_MECHANISM, _) => self.try_another(ResultCode::CANNOT_PROVIDE_EXTERNAL, cx),
            (NOT_AUTHORIZED, _) => self.try_another(ResultCode::NOT_AUTHORIZED, cx),
            (NO_PORT_MAPS, _) => Next::End(Outcome::Refused(ResultCode::NO_RESOURCES)),
            // Some routers have no other word for a port that is taken.
            (ACTION_FAILED, Step::Add { renews: false }) => self.try_another(ResultCode::NETWORK_FAILURE, cx),
            _ => Next::End(Outcome::Refused(ResultCode::NETWORK_FAILURE)),
        }
    }

    /// The present port cannot be had, for this reason.
    fn try_another(&mut self, result: ResultCode, cx: &mut Context) -> Next {
        let may_go_on = !self.opening.exact && self.tried.len() < MAX_PORTS;
        let Some(port) = self.next_port(cx).filter(|_| may_go_on) else {
            return Next::End(Outcome::Refused(result));
        };
        // Only the router knows which ports its rules allow, so it gets the first chance to choose.
        let may_choose = cx.is_version_2 && !cx.quirks.lacks_add_any && !cx.quirks.needs_equal_ports;
        let step = if may_choose && self.tried.len() == 1 { Step::AddAny } else { Step::Look };
        self.port = port;
        self.tried.push(port);
        self.take(step, cx)
    }

    /// The ports follow from the inner one, so an attempt that is repeated finds what its lost reply had granted.
    fn next_port(&self, cx: &Context) -> Option<Port> {
        const FIRST: u32 = 10_000;
        const COUNT: u32 = 50_000;
        const STRIDE: u32 = 7919;
        let own = self.opening.inside.endpoint.port();
        let candidate = |n: u16| match self.near {
            _ if cx.quirks.needs_equal_ports => own,
            Some(near) if n.is_multiple_of(2) => near.0.wrapping_add(n / 2),
            Some(near) => near.0.wrapping_sub(n.div_ceil(2)),
            None => (FIRST + (u32::from(own) + u32::from(n) * STRIDE) % COUNT) as u16,
        };
        let is_new =
            |port: &Port| port.0 != 0 && !self.tried.contains(port) && !self.is_another_mappings(*port, cx);
        (1..=256).map(candidate).map(Port).find(is_new)
    }

    fn is_another_mappings(&self, port: Port, cx: &Context) -> bool {
        (cx.holder)(self.opening.inside.protocol, port).is_some_and(|it| it != self.opening.inside)
    }

    fn take(&mut self, step: Step, cx: &Context) -> Next {
        let Opening { inside, lifetime, ref description, .. } = self.opening;
        self.step = step;
        self.is_permanent |= cx.quirks.only_permanent_leases;
        let lease = if self.is_permanent { 0 } else { lifetime.0 };
        let add = |action| entry::add(action, inside, self.port, cx.signature.describe(description), lease);
        Next::Call(match step {
            Step::Look => entry::look(inside, self.port),
            Step::Add { .. } => add("AddPortMapping"),
            Step::AddAny => add("AddAnyPortMapping"),
            Step::Clear | Step::Undo => entry::delete(inside.sender, inside.protocol, self.port),
        })
    }

    fn opened(&self) -> Next {
        Next::End(Outcome::Opened(self.port, self.opening.lifetime.duration()))
    }
}
