//! RFC 4787 §9: whether ICMP errors pass, and leave a mapping alone.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, SocketAddrV4};

use anyhow::Result;
use etherparse::icmpv4::DestUnreachableHeader;
use etherparse::{Icmpv4Type, PacketBuilder};

use super::ends::{ATTEMPTS, Ends, Flow, WAIT, local, passes, receive, remote};
use super::sheet::{Finding, Sheet};

const TTL: u8 = 64;

pub fn check(ends: &Ends, sheet: &mut Sheet) {
    let rows =
        ["REQ-12: ICMP ends no mapping", "REQ-12a: ICMP from any source", "REQ-12b: destination unreachable"];
    sheet.add(rows, || {
        // Each error has a new flow, so that a short timer is not taken for its effect.
        let (from_peer, survives_peer) = error_from(ends, remote(0))?;
        let (from_router, survives_router) = error_from(ends, remote(1))?;
        let any_source = match (from_peer, from_router) {
            (false, false) => Finding::not_seen("no error passes"),
            _ => Finding::judge(from_router, "passes", "passes only from the peer"),
        };
        let survives = survives_peer && survives_router && survives_own_error(ends)?;
        Ok([
            Finding::judge(survives, "the mapping stays", "an error ends the mapping"),
            any_source,
            Finding::judge(from_peer, "passes", "is not passed on"),
        ])
    });
}

/// Whether a "port unreachable" from this address reaches the socket, and whether the mapping outlives it.
fn error_from(ends: &Ends, source: Ipv4Addr) -> Result<(bool, bool)> {
    let Flow { near, far, external } = ends.flow(0)?;
    // Only a connected socket hears of errors.
    near.connect(ends.named_inside(local(&far)?))?;
    let (packet, mut is_heard) = (port_unreachable(source, external, local(&far)?)?, false);
    for _ in 0..ATTEMPTS {
        ends.inject(&packet, *external.ip())?;
        is_heard = receive(&near, WAIT, |_| false).is_err_and(|it| it.kind() == ErrorKind::ConnectionRefused);
        if is_heard {
            break;
        }
    }
    Ok((is_heard, passes(&far, external, &near)?))
}

fn survives_own_error(ends: &Ends) -> Result<bool> {
    let Flow { near, far, external } = ends.flow(0)?;
    // While the socket is connected elsewhere, its host answers the peer with "port unreachable".
    near.connect(ends.named_inside(SocketAddrV4::new(remote(1), ends.port())))?;
    far.send_to(b"unwanted", external)?;
    std::thread::sleep(WAIT);
    near.connect(ends.named_inside(local(&far)?))?;
    passes(&far, external, &near)
}

fn port_unreachable(source: Ipv4Addr, external: SocketAddrV4, peer: SocketAddrV4) -> Result<Vec<u8>> {
    let (mut quote, mut packet) = (Vec::new(), Vec::new());
    PacketBuilder::ipv4(external.ip().octets(), peer.ip().octets(), TTL)
        .udp(external.port(), peer.port())
        .write(&mut quote, &[0; 16])?;
    PacketBuilder::ipv4(source.octets(), external.ip().octets(), TTL)
        .icmpv4(Icmpv4Type::DestinationUnreachable(DestUnreachableHeader::Port))
        .write(&mut packet, &quote)?;
    Ok(packet)
}
