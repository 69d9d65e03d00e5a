//! What has come of each uplink's `public_address` or `stun`.

use std::net::IpAddr;

use super::{Check, Finding, Level};
use crate::admin::{PublicSource, Status, UplinkStatus};
use crate::config::OuterSource;
use crate::net::is_public;
use crate::uplink::Uplink;

const CHECK: Check = Check("public");

pub fn examine(status: &Status) -> Vec<Finding> {
    let is_one_of_several = status.uplinks.len() > 1;
    // No server is to blame while the uplink lacks its link or its address.
    let can_ask = |it: &&UplinkStatus| it.up && it.external_address.is_some();
    let findings = status.uplinks.iter().filter(can_ask).flat_map(|uplink| {
        let on = if is_one_of_several { format!("on {}: ", uplink.interface) } else { String::new() };
        // What a standby lacks is no fault while clients are not told its address.
        let worst = if uplink.active { Level::Fault } else { Level::Note };
        let all = address(uplink).into_iter().chain(servers(uplink));
        all.map(move |it| Finding {
            level: it.level.min(worst),
            message: format!("{on}{}", it.message),
            ..it
        })
    });
    findings.collect()
}

/// With no daemon to ask, only the file tells of an outer address.
pub fn configured(uplink: &Uplink) -> Option<Finding> {
    let external = uplink.external_address()?;
    match uplink.outer_source() {
        OuterSource::Configured(address) if address != external => {
            Some(unproven(address.into(), "configured", external.into()))
        }
        OuterSource::Configured(_) | OuterSource::None => None,
        OuterSource::Stun => Some(CHECK.note(
            "the public address is left to STUN, which gives an address, not proof of an open port",
            "start the daemon, which asks the servers",
        )),
    }
}

pub fn address(status: &UplinkStatus) -> Option<Finding> {
    let (public, external) = (status.public_address?, status.external_address?);
    if let Some(configured) = status.overridden_address() {
        return Some(CHECK.warning(
            format!("the configured {configured} is not used: the next NAT grants the ports, on {public}"),
            "remove public_address, or set upstream.mode to \"off\" if the next NAT forwards every port",
        ));
    }
    let other = status.stun.iter().filter_map(|it| it.address).find(|&seen| public != seen);
    if let Some(seen) = other.filter(|_| status.public_source == Some(PublicSource::Upstream)) {
        return Some(CHECK.warning(
            format!("the next NAT grants the ports on {public}, but STUN sees {seen}, so a further NAT lies beyond it"),
            "have that router relay to the NAT above it, or ask your carrier for a public address",
        ));
    }
    let origin = status.outer_origin()?;
    Some(if status.stun.iter().any(|it| it.port_changed) {
        CHECK.warning(
            format!("the public address is {public} ({origin}), but the next NAT changes ports, so it may not be one-to-one"),
            forward_to(external),
        )
    } else {
        unproven(public, origin, external)
    })
}

fn unproven(public: IpAddr, origin: &str, external: IpAddr) -> Finding {
    if matches!(public, IpAddr::V4(address) if !is_public(address)) {
        return CHECK.warning(
            format!(
                "clients are told {public} ({origin}), which is not public, and which the WAN does not have"
            ),
            "set public_address to the address that remote hosts see",
        );
    }
    let message = format!("the public address is {public} ({origin}): an address, not proof of an open port");
    CHECK.note(message, forward_to(external))
}

fn forward_to(external: IpAddr) -> String {
    format!("see that the next NAT forwards every port to {external}, and try a mapped one from outside")
}

/// A server that fails is a fault only if that leaves clients with a private address.
fn servers(status: &UplinkStatus) -> impl Iterator<Item = Finding> {
    let is_private = matches!(status.external_address, Some(IpAddr::V4(own)) if !is_public(own));
    let is_told = status.public_source == Some(PublicSource::Interface);
    let level = if is_private && is_told { Level::Fault } else { Level::Warning };
    let advice =
        "correct the server's name and port in `stun`, and see that the input chain admits its answers";
    status.stun.iter().map(move |server| match (server.address, &server.error) {
        (Some(_), _) => CHECK.ok(server.to_string()),
        (None, Some(_)) => CHECK.at(level, server.to_string(), advice),
        (None, None) => CHECK.note(server.to_string(), "run this again in ten seconds"),
    })
}
