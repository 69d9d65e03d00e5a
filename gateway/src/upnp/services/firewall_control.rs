//! WANIPv6FirewallControl:1: pinholes in the IPv6 firewall.

use crate::upnp::pinholes;
use crate::upnp::schema::{Action, Argument, Evented, Service, Variable};
use crate::upnp::version::Version::V1;

/// In seconds.
pub const MAX_LEASE: u32 = 86_400;

pub static SERVICE: Service = Service {
    name: "WANIPv6FirewallControl",
    id: "WANIPv6Firewall1",
    path: "/firewall",
    latest: V1,
    actions: &[
        Action {
            name: "GetFirewallStatus",
            since: V1,
            inputs: &[],
            outputs: &[ENABLED, ALLOWED],
            handler: pinholes::status,
        },
        Action {
            name: "GetOutboundPinholeTimeout",
            since: V1,
            inputs: &[REMOTE_HOST, REMOTE_PORT, INTERNAL_CLIENT, INTERNAL_PORT, PROTOCOL],
            outputs: &[TIMEOUT],
            handler: pinholes::outbound_timeout,
        },
        Action {
            name: "AddPinhole",
            since: V1,
            inputs: &[REMOTE_HOST, REMOTE_PORT, INTERNAL_CLIENT, INTERNAL_PORT, PROTOCOL, LEASE_TIME],
            outputs: &[UNIQUE_ID],
            handler: pinholes::add,
        },
        Action {
            name: "UpdatePinhole",
            since: V1,
            inputs: &[UNIQUE_ID, NEW_LEASE_TIME],
            outputs: &[],
            handler: pinholes::update,
        },
        Action {
            name: "DeletePinhole",
            since: V1,
            inputs: &[UNIQUE_ID],
            outputs: &[],
            handler: pinholes::delete,
        },
        Action {
            name: "GetPinholePackets",
            since: V1,
            inputs: &[UNIQUE_ID],
            outputs: &[PACKETS],
            handler: pinholes::packets,
        },
        Action {
            name: "CheckPinholeWorking",
            since: V1,
            inputs: &[UNIQUE_ID],
            outputs: &[IS_WORKING],
            handler: pinholes::check,
        },
    ],
    events: &[
        &[Evented { variable: ENABLED.1, since: V1, value: |_| pinholes::ENABLED.into() }],
        &[Evented { variable: ALLOWED.1, since: V1, value: |it| pinholes::allowed(it.context).into() }],
    ],
};

const ADDRESS: Variable = Variable::new("A_ARG_TYPE_IPv6Address", "string");
const PORT: Variable = Variable::new("A_ARG_TYPE_Port", "ui2");
const LEASE: Variable = Variable::new("A_ARG_TYPE_LeaseTime", "ui4").within(1, MAX_LEASE, V1);

pub const REMOTE_HOST: Argument = Argument("RemoteHost", ADDRESS);
pub const REMOTE_PORT: Argument = Argument("RemotePort", PORT);
pub const INTERNAL_CLIENT: Argument = Argument("InternalClient", ADDRESS);
pub const INTERNAL_PORT: Argument = Argument("InternalPort", PORT);
pub const PROTOCOL: Argument = Argument("Protocol", Variable::new("A_ARG_TYPE_Protocol", "ui2"));
pub const LEASE_TIME: Argument = Argument("LeaseTime", LEASE);
pub const NEW_LEASE_TIME: Argument = Argument("NewLeaseTime", LEASE);
pub const UNIQUE_ID: Argument = Argument("UniqueID", Variable::new("A_ARG_TYPE_UniqueID", "ui2"));
const ENABLED: Argument = Argument("FirewallEnabled", Variable::new("FirewallEnabled", "boolean"));
const ALLOWED: Argument =
    Argument("InboundPinholeAllowed", Variable::new("InboundPinholeAllowed", "boolean"));
const TIMEOUT: Argument =
    Argument("OutboundPinholeTimeout", Variable::new("A_ARG_TYPE_OutboundPinholeTimeout", "ui4"));
const PACKETS: Argument = Argument("PinholePackets", Variable::new("A_ARG_TYPE_PinholePackets", "ui4"));
const IS_WORKING: Argument = Argument("IsWorking", Variable::new("A_ARG_TYPE_Boolean", "boolean"));
