//! The actions that report and control the WAN connection.

use std::net::IpAddr;

use super::arguments::Arguments;
use super::control::{Context, Effect};
use super::fault::Fault;
use super::schema::Argument;
use super::services::ip_connection::{CONNECTION_TYPE, CONNECTION_TYPES};
use super::state::{Connection, Objection, Timer};

/// The gateway routes, and cannot be made to bridge.
pub const IP_ROUTED: &str = "IP_Routed";

/// Lets an administrator change the connection.
fn change(
    context: &Context,
    change: impl FnOnce(&mut Connection) -> Result<(), Objection>,
) -> Result<Effect, Fault> {
    if !context.administrator {
        return Err(Fault::Connection(Objection::NotAdministrator));
    }
    let mut connection = context.connection;
    change(&mut connection).map_err(Fault::Connection)?;
    Ok(Effect::Switch(connection))
}

/// SetConnectionType (§5.6.1).
pub fn set_type(arguments: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let wanted = arguments.text(CONNECTION_TYPE)?.trim();
    if !CONNECTION_TYPES.contains(&wanted) {
        return Err(Fault::Connection(Objection::UnknownType));
    }
    change(context, |connection| match (connection.up_since(), wanted) {
        (Some(_), _) => Err(Objection::StillActive),
        (None, IP_ROUTED) => Ok(()),
        (None, _) => Err(Objection::ReadOnly),
    })
}

/// GetConnectionTypeInfo (§5.6.2).
pub fn type_info(_: &Arguments, _: &mut Context) -> Result<Effect, Fault> {
    Ok(Effect::answer([IP_ROUTED, IP_ROUTED]))
}

/// RequestConnection (§5.6.3).
pub fn request_connection(_: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    change(context, |connection| connection.request_connection(context.now))
}

/// RequestTermination (§5.6.4).
pub fn request_termination(_: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    change(context, |connection| connection.request_termination(context.now))
}

/// ForceTermination (§5.6.5).
pub fn force_termination(_: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    change(context, Connection::force_termination)
}

/// SetAutoDisconnectTime, SetIdleDisconnectTime and SetWarnDisconnectDelay (§5.6.6 to §5.6.8).
pub fn set_timer(
    timer: Timer,
    argument: Argument,
    arguments: &Arguments,
    context: &Context,
) -> Result<Effect, Fault> {
    let seconds = arguments.number(argument)?;
    change(context, |connection| {
        connection.set_timer(timer, seconds, context.now);
        Ok(())
    })
}

/// GetAutoDisconnectTime, GetIdleDisconnectTime and GetWarnDisconnectDelay (§5.6.10 to §5.6.12).
pub fn timer(timer: Timer, context: &Context) -> Effect {
    Effect::answer([context.connection.timer(timer).to_string()])
}

/// GetStatusInfo (§5.6.9).
pub fn status_info(_: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let connection = context.connection;
    let uptime = connection.up_since().map_or(0, |since| context.now.duration_since(since).as_secs());
    Ok(Effect::answer([connection.status(), connection.last_error(), &uptime.to_string()]))
}

/// GetNATRSIPStatus (§5.6.13): no RSIP, and NAT.
pub fn nat_status(_: &Arguments, _: &mut Context) -> Result<Effect, Fault> {
    Ok(Effect::answer(["0", "1"]))
}

/// ExternalIPAddress: the outermost address, or the empty string (§5.4.12, RFC 6970 §4.1).
pub fn external_address(context: &Context) -> String {
    let address = context.table.view().public_address_for(context.pool_address);
    let address = context.connection.up_since().and(address).filter(IpAddr::is_ipv4);
    address.map(|address| address.to_string()).unwrap_or_default()
}

/// PhysicalLinkStatus.
pub fn link_status(context: &Context) -> String {
    if context.connection.has_carrier() { "Up" } else { "Down" }.into()
}

/// GetCommonLinkProperties.
pub fn link_properties(_: &Arguments, context: &mut Context) -> Result<Effect, Fault> {
    let rate = context.connection.bit_rate.to_string();
    Ok(Effect::answer(["Ethernet", &rate, &rate, &link_status(context)]))
}
