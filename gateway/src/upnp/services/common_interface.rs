//! WANCommonInterfaceConfig:1: the WAN link and its traffic. miniupnpc accepts no gateway without it.

use crate::upnp::connection;
use crate::upnp::schema::{Action, Argument, Service, Variable};
use crate::upnp::version::Version::V1;

pub static SERVICE: Service = Service {
    name: "WANCommonInterfaceConfig",
    id: "WANCommonIFC1",
    path: "/link",
    latest: V1,
    actions: &[Action {
        name: "GetCommonLinkProperties",
        since: V1,
        inputs: &[],
        outputs: &[ACCESS_TYPE, UPSTREAM_RATE, DOWNSTREAM_RATE, LINK_STATUS],
        handler: connection::link_properties,
    }],
};

const ACCESS_TYPE: Argument =
    Argument("NewWANAccessType", Variable::one_of("WANAccessType", &["DSL", "POTS", "Cable", "Ethernet"]));
const UPSTREAM_RATE: Argument =
    Argument("NewLayer1UpstreamMaxBitRate", Variable::new("Layer1UpstreamMaxBitRate", "ui4"));
const DOWNSTREAM_RATE: Argument =
    Argument("NewLayer1DownstreamMaxBitRate", Variable::new("Layer1DownstreamMaxBitRate", "ui4"));
const LINK_STATUS: Argument =
    Argument("NewPhysicalLinkStatus", Variable::one_of("PhysicalLinkStatus", &["Up", "Down"]));
