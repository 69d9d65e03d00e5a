//! WANIPConnection, versions 1 and 2: state variables (§5.4) and actions (§5.6).

use crate::upnp::schema::{Action, Argument, Service, Variable};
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
            name: "GetConnectionTypeInfo",
            since: V1,
            inputs: &[],
            outputs: &[CONNECTION_TYPE, POSSIBLE_CONNECTION_TYPES],
            handler: connection::type_info,
        },
        Action {
            name: "GetStatusInfo",
            since: V1,
            inputs: &[],
            outputs: &[CONNECTION_STATUS, LAST_CONNECTION_ERROR, UPTIME],
            handler: connection::status_info,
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
            handler: connection::external_address,
        },
        Action {
            name: "GetListOfPortMappings",
            since: V2,
            inputs: &[START_PORT, END_PORT, PROTOCOL, MANAGE, NUMBER_OF_PORTS],
            outputs: &[PORT_LISTING],
            handler: listing::list,
        },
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
const CONNECTION_TYPE: Argument = Argument(
    "NewConnectionType",
    Variable::one_of("ConnectionType", &["Unconfigured", "IP_Routed", "IP_Bridged"]).by_default("IP_Routed"),
);
const POSSIBLE_CONNECTION_TYPES: Argument =
    Argument("NewPossibleConnectionTypes", Variable::new("PossibleConnectionTypes", "string"));
const CONNECTION_STATUS: Argument = Argument(
    "NewConnectionStatus",
    Variable::one_of("ConnectionStatus", &["Unconfigured", "Connected", "Disconnected"]),
);
const LAST_CONNECTION_ERROR: Argument = Argument(
    "NewLastConnectionError",
    Variable::one_of("LastConnectionError", &["ERROR_NONE", "ERROR_NO_CARRIER", "ERROR_IP_CONFIGURATION"]),
);
const UPTIME: Argument = Argument("NewUptime", Variable::new("Uptime", "ui4"));
const RSIP_AVAILABLE: Argument = Argument("NewRSIPAvailable", Variable::new("RSIPAvailable", "boolean"));
const NAT_ENABLED: Argument = Argument("NewNATEnabled", Variable::new("NATEnabled", "boolean"));
