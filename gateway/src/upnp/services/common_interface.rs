//! WANCommonInterfaceConfig:1: the WAN link and its traffic. miniupnpc accepts no gateway without it.

use crate::upnp::connection;
use crate::upnp::control::{Counter, Effect};
use crate::upnp::schema::{Action, Argument, Evented, Service, Variable};
use crate::upnp::version::Version::V1;

pub static SERVICE: Service = Service {
    name: "WANCommonInterfaceConfig",
    id: "WANCommonIFC1",
    path: "/link",
    latest: V1,
    actions: &[
        Action {
            name: "GetCommonLinkProperties",
            since: V1,
            inputs: &[],
            outputs: &[ACCESS_TYPE, UPSTREAM_RATE, DOWNSTREAM_RATE, LINK_STATUS],
            handler: connection::link_properties,
        },
        Action {
            name: "GetTotalBytesSent",
            since: V1,
            inputs: &[],
            outputs: &[BYTES_SENT],
            handler: |_, _| Ok(Effect::Count(Counter::BytesSent)),
        },
        Action {
            name: "GetTotalBytesReceived",
            since: V1,
            inputs: &[],
            outputs: &[BYTES_RECEIVED],
            handler: |_, _| Ok(Effect::Count(Counter::BytesReceived)),
        },
        Action {
            name: "GetTotalPacketsSent",
            since: V1,
            inputs: &[],
            outputs: &[PACKETS_SENT],
            handler: |_, _| Ok(Effect::Count(Counter::PacketsSent)),
        },
        Action {
            name: "GetTotalPacketsReceived",
            since: V1,
            inputs: &[],
            outputs: &[PACKETS_RECEIVED],
            handler: |_, _| Ok(Effect::Count(Counter::PacketsReceived)),
        },
    ],
    events: &[&[Evented {
        variable: LINK_STATUS.1,
        since: V1,
        value: |it| connection::link_status(it.context),
    }]],
};

const ACCESS_TYPE: Argument =
    Argument("NewWANAccessType", Variable::one_of("WANAccessType", &["DSL", "POTS", "Cable", "Ethernet"]));
const UPSTREAM_RATE: Argument =
    Argument("NewLayer1UpstreamMaxBitRate", Variable::new("Layer1UpstreamMaxBitRate", "ui4"));
const DOWNSTREAM_RATE: Argument =
    Argument("NewLayer1DownstreamMaxBitRate", Variable::new("Layer1DownstreamMaxBitRate", "ui4"));
const LINK_STATUS: Argument =
    Argument("NewPhysicalLinkStatus", Variable::one_of("PhysicalLinkStatus", &["Up", "Down"]));
const BYTES_SENT: Argument = Argument("NewTotalBytesSent", Variable::new("TotalBytesSent", "ui4"));
const BYTES_RECEIVED: Argument =
    Argument("NewTotalBytesReceived", Variable::new("TotalBytesReceived", "ui4"));
const PACKETS_SENT: Argument = Argument("NewTotalPacketsSent", Variable::new("TotalPacketsSent", "ui4"));
const PACKETS_RECEIVED: Argument =
    Argument("NewTotalPacketsReceived", Variable::new("TotalPacketsReceived", "ui4"));
