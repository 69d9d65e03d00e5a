//! The state of the WAN connection, and the actions that report it.

use std::net::IpAddr;
use std::time::Instant;

use super::arguments::Arguments;
use super::control::{Context, Effect};
use super::fault::Fault;
use crate::host::Link;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Connection {
    #[default]
    NoCarrier,
    NoAddress,
    Connected {
        since: Instant,
    },
}

impl Connection {
    /// Follows the WAN link, which is `None` while the interface does not exist.
    pub fn observe(&mut self, wan: Option<&Link>, now: Instant) {
        *self = match (wan.filter(|link| link.up).map(Link::ipv4), *self) {
            (None, _) => Self::NoCarrier,
            (Some(None), _) => Self::NoAddress,
            (Some(Some(_)), Self::Connected { since }) => Self::Connected { since },
            (Some(Some(_)), _) => Self::Connected { since: now },
        };
    }
}

/// GetConnectionTypeInfo (§5.6.2). The gateway routes, and cannot be made to bridge.
pub fn type_info(_: &Arguments, _: &mut Context) -> Result<Effect, Fault> {
    Ok(Effect::answer(["IP_Routed", "IP_Routed"]))
}

/// GetStatusInfo (§5.6.9).
pub fn status_info(_: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let (status, error, uptime) = match context.connection {
        Connection::NoCarrier => ("Disconnected", "ERROR_NO_CARRIER", 0),
        Connection::NoAddress => ("Disconnected", "ERROR_IP_CONFIGURATION", 0),
        Connection::Connected { since } => {
            ("Connected", "ERROR_NONE", context.now.duration_since(since).as_secs())
        }
    };
    Ok(Effect::answer([status, error, &uptime.to_string()]))
}

/// GetNATRSIPStatus (§5.6.13): no RSIP, and NAT.
pub fn nat_status(_: &Arguments, _: &mut Context) -> Result<Effect, Fault> {
    Ok(Effect::answer(["0", "1"]))
}

/// GetExternalIPAddress: the outermost address, or the empty string (§5.4.12, RFC 6970 §4.1).
pub fn external_address(_: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let connected = matches!(context.connection, Connection::Connected { .. });
    let address = context.table.public_address().filter(IpAddr::is_ipv4).filter(|_| connected);
    Ok(Effect::answer([address.map(|address| address.to_string()).unwrap_or_default()]))
}

/// GetCommonLinkProperties. The bit rates are 0: the gateway does not know the speed of the line.
pub fn link_properties(_: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let status = if context.connection == Connection::NoCarrier { "Down" } else { "Up" };
    Ok(Effect::answer(["Ethernet", "0", "0", status]))
}
