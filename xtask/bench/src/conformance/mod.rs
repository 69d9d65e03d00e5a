//! A conformance run: how a gateway behaves, as sockets on its two sides see it.

mod ends;
mod filtering;
mod fragments;
mod granted;
mod hairpin;
mod icmp;
mod mapping;
mod natpmp;
mod pcp;
mod sheet;
mod timers;
mod upnp;

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};

pub use self::ends::Ends;
use self::sheet::Finding;
pub use self::sheet::Sheet;
use crate::options::Kind;

/// Runs every check. It fails only if the gateway has stopped translating, which would pass for strictness.
pub fn examine(ends: &Ends, idle: Duration) -> Result<Sheet> {
    let (mut before, mut timers, mut after) = <(Sheet, Sheet, Sheet)>::default();
    thread::scope(|scope| {
        scope.spawn(|| timers::check(ends, idle, &mut timers));
        mapping::check(ends, &mut before);
        filtering::check(ends, &mut after);
        hairpin::check(ends, &mut after);
        after.add(["REQ-11: deterministic"], || determinism(ends).map(|it| [it]));
        icmp::check(ends, &mut after);
        fragments::check(ends, &mut after);
        pcp::check(ends, &mut after);
        // These two need IPv4 between the host and the gateway. In front of an AFTR, the B4 would answer.
        if ends.kind == Kind::Nat44 {
            natpmp::check(ends, &mut after);
            upnp::check(ends, &mut after);
        }
    });
    ends.external_address().context("it stopped translating during the run")?;
    Ok(before.then(timers).then(after))
}

/// RFC 4787 §8: a NAT may change its ways when two hosts want one port.
fn determinism(ends: &Ends) -> Result<Finding> {
    let mapping = [mapping::behaviour(ends, false)?, mapping::behaviour(ends, true)?];
    let filtering = [filtering::behaviour(ends, false)?, filtering::behaviour(ends, true)?];
    Ok(
        match [("mapping", mapping), ("filtering", filtering)].iter().find(|(_, [free, taken])| free != taken)
        {
            Some((what, [_, taken])) => Finding::departs(format!("{what} is {taken} once the port is taken")),
            None => Finding::met("the same once the port is taken"),
        },
    )
}
