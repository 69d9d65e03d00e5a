//! The device tree, and the documents that describe it (UDA §2.3).

use sha2::{Digest, Sha256};
use uuid::Uuid;

use super::schema::{Service, document};
use super::services::{common_interface, firewall_control, ip_connection};
use super::version::Version;
use crate::config::IgdVersion;
use crate::wire::soap::element;

pub const DESCRIPTION_URL: &str = "/igd.xml";

/// One device of the tree.
pub struct Node {
    name: &'static str,
    friendly_name: &'static str,
    services: &'static [&'static Service],
}

/// The root first; each device is embedded in the one before it.
static TREE: [Node; 3] = [
    Node { name: "InternetGatewayDevice", friendly_name: "portgate", services: &[] },
    Node { name: "WANDevice", friendly_name: "portgate WAN", services: &[&common_interface::SERVICE] },
    Node {
        name: "WANConnectionDevice",
        friendly_name: "portgate WAN connection",
        services: &[&ip_connection::SERVICE, &firewall_control::SERVICE],
    },
];

impl Node {
    pub fn urn(&self, version: Version) -> String {
        format!("urn:schemas-upnp-org:device:{}:{}", self.name, version.number())
    }
}

/// This gateway, as control points know it.
#[derive(Clone, Debug)]
pub struct Device {
    uuid: Uuid,
    pub(super) igd: IgdVersion,
    has_firewall: bool,
    pub(super) boot_id: u32,
    /// Changes whenever a description does, so that control points may cache them (UDA §1.2.2).
    pub(super) config_id: u32,
    /// The SERVER header.
    pub(super) server: String,
}

impl Device {
    pub fn new(uuid: Uuid, boot_id: u32, igd: IgdVersion, kernel_version: &str) -> Self {
        let server = format!("Linux/{kernel_version} UPnP/1.1 portgate/{}", env!("CARGO_PKG_VERSION"));
        // UDA §1.2.2 allows 31 bits for BOOTID and 24 for CONFIGID.
        Self { uuid, igd, has_firewall: false, boot_id: boot_id & 0x7fff_ffff, config_id: 0, server }
            .numbered()
    }

    /// With WANIPv6FirewallControl, or without.
    pub fn with_firewall(self, has_firewall: bool) -> Self {
        Self { has_firewall, ..self }.numbered()
    }

    fn numbered(mut self) -> Self {
        self.config_id = 0;
        let mut hash = Sha256::new();
        for version in self.offered().and_earlier() {
            hash.update(self.describe(version));
            self.services().for_each(|service| hash.update(service.describe(version, 0)));
        }
        let hash = hash.finalize();
        Self { config_id: u32::from_be_bytes([0, hash[0], hash[1], hash[2]]), ..self }
    }

    pub(super) fn services(&self) -> impl Iterator<Item = &'static Service> {
        TREE.iter().flat_map(|node| self.services_of(node, self.offered()))
    }

    /// The firewall's service came with version 2 of the device.
    pub(super) fn services_of(
        &self,
        node: &'static Node,
        version: Version,
    ) -> impl Iterator<Item = &'static Service> {
        let whole = self.has_firewall && version == Version::V2;
        node.services
            .iter()
            .copied()
            .filter(move |service| whole || service.id != firewall_control::SERVICE.id)
    }

    pub(super) fn offered(&self) -> Version {
        Version::offered(self.igd)
    }

    /// Each device with its UDN, the root first. Embedded devices count up from the root's UUID.
    pub(super) fn nodes(&self) -> impl DoubleEndedIterator<Item = (&'static Node, String)> {
        TREE.iter().enumerate().map(|(depth, node)| {
            (node, format!("uuid:{}", Uuid::from_u128(self.uuid.as_u128().wrapping_add(depth as u128))))
        })
    }

    /// The root description. Clients lose their way in a tree that mixes versions.
    pub(super) fn describe(&self, version: Version) -> String {
        let tree = self.nodes().rfold(String::new(), |embedded, (node, udn)| {
            let fields = [
                element("deviceType", &node.urn(version)),
                element("friendlyName", node.friendly_name),
                element("manufacturer", "portgate"),
                element("modelDescription", "NAT gateway"),
                element("modelName", "portgate"),
                element("modelNumber", env!("CARGO_PKG_VERSION")),
                element("UDN", &udn),
            ];
            let services: String =
                self.services_of(node, version).map(|service| service_entry(service, version)).collect();
            let (services, embedded) = (list("serviceList", &services), list("deviceList", &embedded));
            format!("<device>\n{}\n{services}{embedded}</device>\n", fields.join("\n"))
        });
        document("root", "device", self.config_id, &tree)
    }
}

fn service_entry(service: &Service, version: Version) -> String {
    let fields = [
        // mDNSResponder takes the first controlURL that follows the type.
        element("serviceType", &service.urn(version)),
        element("serviceId", &format!("urn:upnp-org:serviceId:{}", service.id)),
        element("SCPDURL", &service.description_url(version)),
        element("controlURL", &service.control_url()),
        element("eventSubURL", &service.event_url(version)),
    ];
    format!("<service>\n{}\n</service>\n", fields.join("\n"))
}

/// A list with no items must be left out.
fn list(name: &str, items: &str) -> String {
    if items.is_empty() { String::new() } else { format!("<{name}>\n{items}</{name}>\n") }
}
