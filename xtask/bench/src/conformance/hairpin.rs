//! RFC 4787 §6: whether two hosts inside reach each other at their external endpoints.

use std::net::SocketAddrV4;

use super::ends::{Ends, deliver};
use super::sheet::{Finding, Sheet};

pub fn check(ends: &Ends, sheet: &mut Sheet) {
    sheet.add(["REQ-9: hairpinning", "REQ-9a: a hairpin's source"], || {
        let (caller, callee) = (ends.flow(0)?, ends.flow(1)?);
        // Both send, as peers do, so that no filter stands in the way.
        callee.near.send_to(b"punch", ends.named_inside(caller.external))?;
        let Some(source) = deliver(&caller.near, ends.named_inside(callee.external), &callee.near)? else {
            return Ok([Finding::departs("nothing arrives"), Finding::not_seen("no hairpin")]);
        };
        // A mapping that depends on the destination has another port for this one.
        let external = ends.named_inside(SocketAddrV4::new(*caller.external.ip(), source.port()));
        let finding = match source.ip() {
            address if address == external.ip() => Finding::met("external"),
            address if address == ends.host(0) => Finding::departs("internal"),
            address => Finding::departs(address),
        };
        Ok([Finding::met("arrives"), finding])
    });
}
