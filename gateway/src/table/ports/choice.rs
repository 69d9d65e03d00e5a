//! Searches for a free external port.

use super::claims::Ports;
use crate::net::Port;
use crate::table::model::{Mapping, Refusal};
use crate::table::policy::AllowedPorts;

/// Ports tried at random. With only the reserve of one in 64 free, all of them miss once in 10^7 requests.
const ATTEMPTS: usize = 1024;
/// A prime above any number of ports, so that stepping by it visits each port once.
const STRIDE: usize = 104_729;

/// Claims the best free port of `allowed`, and writes it to `mapping.target`.
/// With `parity`, it is odd or even as the internal port is (RFC 7753 §4).
pub fn claim_any(
    ports: &mut Ports,
    mapping: &mut Mapping,
    suggested: Option<Port>,
    allowed: &AllowedPorts,
    parity: bool,
) -> Result<(), Refusal> {
    let suggested = suggested.map(|port| port.0);
    let in_use = ports.in_use_by(mapping.protocol, mapping.internal).map(|at| at.port());
    // RFC 6887 §11.3 has a mapping take the port that its flows already use. A control point's suggestion
    // comes first, because with the same port on both NATs it survives NAT2's loss of state best.
    let preferred = if mapping.owner.is_told_its_port() { [in_use, suggested] } else { [suggested, in_use] };
    if claim_first(ports, mapping, preferred.into_iter().flatten(), allowed, parity)? {
        return Ok(());
    }
    // The claim of a port in a free block takes that block, so the subscriber's own blocks come first.
    let own = ports.allot(mapping)?.map(|blocks| allowed.within(&blocks));
    for set in own.iter().chain([allowed]) {
        let start = ports.random(0..set.len().max(1));
        if claim_first(ports, mapping, candidates(mapping, set, start, parity), set, parity)? {
            return Ok(());
        }
    }
    Err(Refusal::NoFreePort)
}

/// The internal port, and then ports from all over `set`, beginning with the one at `start`.
fn candidates<'a>(
    mapping: &Mapping,
    set: &'a AllowedPorts,
    start: usize,
    parity: bool,
) -> impl Iterator<Item = u16> + use<'a> {
    let (own, count) = (mapping.internal.port.0, set.len());
    // A long run costs many claims, so it gets fewer attempts.
    let attempts = (ATTEMPTS / usize::from(mapping.ports().get())).max(8).min(count);
    let random = (0..attempts).filter_map(move |n| set.nth((start + n * STRIDE) % count));
    std::iter::once(own).chain(random.map(move |port| if parity { port & !1 | own & 1 } else { port }))
}

/// Whether one of the candidates was allowed and free.
fn claim_first(
    ports: &mut Ports,
    mapping: &mut Mapping,
    candidates: impl Iterator<Item = u16>,
    allowed: &AllowedPorts,
    parity: bool,
) -> Result<bool, Refusal> {
    let (own, size) = (mapping.internal.port.0, mapping.ports().get());
    for port in candidates {
        mapping.target = mapping.target.with_port(port);
        let fits = (!parity || port % 2 == own % 2) && port.checked_add(size - 1).is_some();
        if fits && allowed.contains(port) && ports.view.policy.allows(mapping) {
            match ports.claim(mapping) {
                Err(Refusal::PortTakenByOther) => {}
                claimed => return claimed.map(|()| true),
            }
        }
    }
    Ok(false)
}
