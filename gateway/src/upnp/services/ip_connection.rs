//! WANIPConnection, versions 1 and 2: state variables (§5.4) and actions (§5.6).

use crate::upnp::control::Effect;
use crate::upnp::schema::{Action, Argument, Evented, Service, Variable};
use crate::upnp::state::Timer;
use crate::upnp::version::Version::{V1, V2};
use crate::upnp::{connection, listing, mappings};

/// The longest lease of version 2, in seconds (§5.4.15).
pub const MAX_LEASE: u32 = 604_800;

pub static SERVICE: Service = Service {
    name: "WANIPConnection",
    id: "WANIPConn1",
    path: "/ip",
    latest: V2,
    actions: &[
        Action {
            name: "SetConnectionType",
            since: V1,
            inputs: &[CONNECTION_TYPE],
            outputs: &[],
            handler: connection::set_type,
        },
        Action {
            name: "GetConnectionTypeInfo",
            since: V1,
            inputs: &[],
            outputs: &[CONNECTION_TYPE, POSSIBLE_CONNECTION_TYPES],
            handler: connection::type_info,
        },
        Action {
            name: "RequestConnection",
            since: V1,
            inputs: &[],
            outputs: &[],
            handler: connection::request_connection,
        },
        Action {
            name: "RequestTermination",
            since: V1,
            inputs: &[],
            outputs: &[],
            handler: connection::request_termination,
        },
        Action {
            name: "ForceTermination",
            since: V1,
            inputs: &[],
            outputs: &[],
            handler: connection::force_termination,
        },
        Action {
            name: "SetAutoDisconnectTime",
            since: V1,
            inputs: &[AUTO_DISCONNECT],
            outputs: &[],
            handler: |arguments, context| {
                connection::set_timer(Timer::Auto, AUTO_DISCONNECT, arguments, context)
            },
        },
        Action {
            name: "SetIdleDisconnectTime",
            since: V1,
            inputs: &[IDLE_DISCONNECT],
            outputs: &[],
            handler: |arguments, context| {
                connection::set_timer(Timer::Idle, IDLE_DISCONNECT, arguments, context)
            },
        },
        Action {
            name: "SetWarnDisconnectDelay",
            since: V1,
            inputs: &[WARN_DISCONNECT],
            outputs: &[],
            handler: |arguments, context| {
                connection::set_timer(Timer::Warn, WARN_DISCONNECT, arguments, context)
            },
        },
        Action {
            name: "GetStatusInfo",
            since: V1,
            inputs: &[],
            outputs: &[CONNECTION_STATUS, LAST_CONNECTION_ERROR, UPTIME],
            handler: connection::status_info,
        },
        Action {
            name: "GetAutoDisconnectTime",
            since: V1,
            inputs: &[],
            outputs: &[AUTO_DISCONNECT],
            handler: |_, context| Ok(connection::timer(Timer::Auto, context)),
        },
        Action {
            name: "GetIdleDisconnectTime",
            since: V1,
            inputs: &[],
            outputs: &[IDLE_DISCONNECT],
            handler: |_, context| Ok(connection::timer(Timer::Idle, context)),
        },
        Action {
            name: "GetWarnDisconnectDelay",
            since: V1,
            inputs: &[],
            outputs: &[WARN_DISCONNECT],
            handler: |_, context| Ok(connection::timer(Timer::Warn, context)),
        },
        Action {
            name: "GetNATRSIPStatus",
            since: V1,
            inputs: &[],
            outputs: &[RSIP_AVAILABLE, NAT_ENABLED],
            handler: connection::nat_status,
        },
        Action {
            name: "GetGenericPortMappingEntry",
            since: V1,
            inputs: &[INDEX],
            outputs: ENTRY,
            handler: listing::generic_entry,
        },
        Action {
            name: "GetSpecificPortMappingEntry",
            since: V1,
            inputs: KEY,
            outputs: &[INTERNAL_PORT, INTERNAL_CLIENT, ENABLED, DESCRIPTION, LEASE_DURATION],
            handler: listing::specific_entry,
        },
        Action { name: "AddPortMapping", since: V1, inputs: ENTRY, outputs: &[], handler: mappings::add },
        Action {
            name: "AddAnyPortMapping",
            since: V2,
            inputs: ENTRY,
            outputs: &[RESERVED_PORT],
            handler: mappings::add_any,
        },
        Action { name: "DeletePortMapping", since: V1, inputs: KEY, outputs: &[], handler: mappings::delete },
        Action {
            name: "DeletePortMappingRange",
            since: V2,
            inputs: &[START_PORT, END_PORT, PROTOCOL, MANAGE],
            outputs: &[],
            handler: mappings::delete_range,
        },
        Action {
            name: "GetExternalIPAddress",
            since: V1,
            inputs: &[],
            outputs: &[EXTERNAL_IP_ADDRESS],
            handler: |_, context| Ok(Effect::answer([connection::external_address(context)])),
        },
        Action {
            name: "GetListOfPortMappings",
            since: V2,
            inputs: &[START_PORT, END_PORT, PROTOCOL, MANAGE, NUMBER_OF_PORTS],
            outputs: &[PORT_LISTING],
            handler: listing::list,
        },
    ],
    // §5.5.
    events: &[
        &[Evented {
            variable: POSSIBLE_CONNECTION_TYPES.1,
            since: V1,
            value: |_| connection::IP_ROUTED.into(),
        }],
        &[Evented {
            variable: CONNECTION_STATUS.1,
            since: V1,
            value: |it| it.context.connection.status().into(),
        }],
        &[Evented {
            variable: EXTERNAL_IP_ADDRESS.1,
            since: V1,
            value: |it| connection::external_address(it.context),
        }],
        &[
            Evented {
                variable: NUMBER_OF_ENTRIES,
                since: V1,
                // The length of the array that GetGenericPortMappingEntry shows this subscriber.
                value: |it| it.context.visible().take(u16::MAX.into()).count().to_string(),
            },
            Evented {
                variable: Variable::new("SystemUpdateID", "ui4"),
                since: V2,
                value: |it| it.update_id.0.to_string(),
            },
        ],
    ],
};

/// What names a mapping.
const KEY: &[Argument] = &[REMOTE_HOST, EXTERNAL_PORT, PROTOCOL];
/// A whole mapping.
const ENTRY: &[Argument] = &[
    REMOTE_HOST,
    EXTERNAL_PORT,
    PROTOCOL,
    INTERNAL_PORT,
    INTERNAL_CLIENT,
    ENABLED,
    DESCRIPTION,
    LEASE_DURATION,
];

const ANY_EXTERNAL_PORT: Variable = Variable::new("ExternalPort", "ui2");
const NUMBER_OF_ENTRIES: Variable = Variable::new("PortMappingNumberOfEntries", "ui2");

pub const REMOTE_HOST: Argument = Argument("NewRemoteHost", Variable::new("RemoteHost", "string"));
pub const EXTERNAL_PORT: Argument = Argument("NewExternalPort", ANY_EXTERNAL_PORT);
pub const PROTOCOL: Argument =
    Argument("NewProtocol", Variable::one_of("PortMappingProtocol", &["TCP", "UDP"]));
pub const INTERNAL_PORT: Argument =
    Argument("NewInternalPort", Variable::new("InternalPort", "ui2").within(1, 65_535, V1));
pub const INTERNAL_CLIENT: Argument =
    Argument("NewInternalClient", Variable::new("InternalClient", "string"));
pub const ENABLED: Argument = Argument("NewEnabled", Variable::new("PortMappingEnabled", "boolean"));
pub const DESCRIPTION: Argument =
    Argument("NewPortMappingDescription", Variable::new("PortMappingDescription", "string"));
pub const LEASE_DURATION: Argument = Argument(
    "NewLeaseDuration",
    Variable::new("PortMappingLeaseDuration", "ui4").within(0, MAX_LEASE, V2).by_default("3600"),
);
pub const INDEX: Argument = Argument("NewPortMappingIndex", NUMBER_OF_ENTRIES);
pub const START_PORT: Argument = Argument("NewStartPort", ANY_EXTERNAL_PORT);
pub const END_PORT: Argument = Argument("NewEndPort", ANY_EXTERNAL_PORT);
pub const MANAGE: Argument = Argument("NewManage", Variable::new("A_ARG_TYPE_Manage", "boolean"));
pub const NUMBER_OF_PORTS: Argument = Argument("NewNumberOfPorts", NUMBER_OF_ENTRIES);

const RESERVED_PORT: Argument = Argument("NewReservedPort", ANY_EXTERNAL_PORT);
const PORT_LISTING: Argument = Argument("NewPortListing", Variable::new("A_ARG_TYPE_PortListing", "string"));
const EXTERNAL_IP_ADDRESS: Argument =
    Argument("NewExternalIPAddress", Variable::new("ExternalIPAddress", "string"));
pub const CONNECTION_TYPES: &[&str] = &["Unconfigured", connection::IP_ROUTED, "IP_Bridged"];
pub const CONNECTION_TYPE: Argument = Argument(
    "NewConnectionType",
    Variable::one_of("ConnectionType", CONNECTION_TYPES).by_default(connection::IP_ROUTED),
);
const POSSIBLE_CONNECTION_TYPES: Argument =
    Argument("NewPossibleConnectionTypes", Variable::new("PossibleConnectionTypes", "string"));
const CONNECTION_STATUS: Argument = Argument(
    "NewConnectionStatus",
    Variable::one_of("ConnectionStatus", &["Unconfigured", "Connected", "PendingDisconnect", "Disconnected"]),
);
const LAST_CONNECTION_ERROR: Argument = Argument(
    "NewLastConnectionError",
    Variable::one_of(
        "LastConnectionError",
        &[
            "ERROR_NONE",
            "ERROR_USER_DISCONNECT",
            "ERROR_IDLE_DISCONNECT",
            "ERROR_FORCED_DISCONNECT",
            "ERROR_NO_CARRIER",
            "ERROR_IP_CONFIGURATION",
        ],
    ),
);
const AUTO_DISCONNECT: Argument =
    Argument("NewAutoDisconnectTime", Variable::new("AutoDisconnectTime", "ui4").by_default("0"));
const IDLE_DISCONNECT: Argument =
    Argument("NewIdleDisconnectTime", Variable::new("IdleDisconnectTime", "ui4").by_default("0"));
const WARN_DISCONNECT: Argument =
    Argument("NewWarnDisconnectDelay", Variable::new("WarnDisconnectDelay", "ui4").by_default("0"));
const UPTIME: Argument = Argument("NewUptime", Variable::new("Uptime", "ui4"));
const RSIP_AVAILABLE: Argument = Argument("NewRSIPAvailable", Variable::new("RSIPAvailable", "boolean"));
const NAT_ENABLED: Argument = Argument("NewNATEnabled", Variable::new("NATEnabled", "boolean"));
