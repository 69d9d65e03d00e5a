//! The generic netlink family `netdev`, which reports what each device can do in XDP (Linux 6.3).

use std::collections::HashMap;
use std::convert::Infallible;
use std::io;

use rtnetlink::packet_core::{
    DefaultNla, Emitable, NetlinkDeserializable, NetlinkHeader, NetlinkSerializable, NlasIterator,
};

use super::XdpFeatures;
use super::netlink::Client;

// From <linux/netdev.h>.
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: i32 = 1;
const NETDEV_A_DEV_XDP_FEATURES: i32 = 3;
const NETDEV_XDP_ACT_REDIRECT: u64 = 1 << 1;
const NETDEV_XDP_ACT_NDO_XMIT: u64 = 1 << 2;

/// Command, version and two reserved bytes.
const HEADER_BYTES: usize = 4;

pub struct Family {
    id: u16,
    /// The multicast group that announces a change in a device's features.
    pub group: u32,
}

impl Family {
    /// `None` on a kernel without the family.
    pub fn find(generic: &Client) -> io::Result<Option<Self>> {
        Self::find_by_name(generic, "netdev")
    }

    pub(super) fn find_by_name(generic: &Client, name: &str) -> io::Result<Option<Self>> {
        let mut request = Message::new(libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8);
        request.push(DefaultNla::new(libc::CTRL_ATTR_FAMILY_NAME as u16, format!("{name}\0").into_bytes()));
        match generic.get(request) {
            Ok(reply) => Ok(reply.and_then(|reply| Self::parse(reply.attributes()))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn parse(attributes: &[u8]) -> Option<Self> {
        let management = values(value(attributes, libc::CTRL_ATTR_MCAST_GROUPS)?)
            .map(|(_, group)| group)
            .find(|group| value(group, libc::CTRL_ATTR_MCAST_GRP_NAME) == Some(b"mgmt\0"))?;
        Some(Self {
            id: u16::from_ne_bytes(number(attributes, libc::CTRL_ATTR_FAMILY_ID)?),
            group: u32::from_ne_bytes(number(management, libc::CTRL_ATTR_MCAST_GRP_ID)?),
        })
    }

    /// Every device's features, by its index.
    pub fn xdp_features(&self, generic: &Client) -> io::Result<HashMap<u32, XdpFeatures>> {
        let devices = generic.dump(Message::new(self.id, NETDEV_CMD_DEV_GET))?;
        Ok(devices.iter().filter_map(|device| parse_device(device.attributes())).collect())
    }
}

fn parse_device(attributes: &[u8]) -> Option<(u32, XdpFeatures)> {
    let index = u32::from_ne_bytes(number(attributes, NETDEV_A_DEV_IFINDEX)?);
    let bits = u64::from_ne_bytes(number(attributes, NETDEV_A_DEV_XDP_FEATURES)?);
    let features = XdpFeatures {
        redirects: bits & NETDEV_XDP_ACT_REDIRECT != 0,
        takes_redirects: bits & NETDEV_XDP_ACT_NDO_XMIT != 0,
    };
    Some((index, features))
}

fn values(attributes: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    NlasIterator::new(attributes).flatten().filter_map(|attribute| {
        let (kind, end) = (attribute.kind(), usize::from(attribute.length()));
        Some((kind, attribute.into_inner().get(rtnetlink::packet_core::NLA_HEADER_SIZE..end)?))
    })
}

fn value(attributes: &[u8], kind: i32) -> Option<&[u8]> {
    values(attributes).find_map(|(found, value)| (i32::from(found) == kind).then_some(value))
}

fn number<const N: usize>(attributes: &[u8], kind: i32) -> Option<[u8; N]> {
    value(attributes, kind)?.try_into().ok()
}

/// A generic netlink message, with its attributes left as bytes.
#[derive(Clone)]
struct Message {
    family: u16,
    payload: Vec<u8>,
}

impl Message {
    fn new(family: u16, command: u8) -> Self {
        Self { family, payload: vec![command, 1, 0, 0] }
    }

    fn push(&mut self, attribute: DefaultNla) {
        let start = self.payload.len();
        self.payload.resize(start + attribute.buffer_len(), 0);
        attribute.emit(&mut self.payload[start..]);
    }

    fn attributes(&self) -> &[u8] {
        self.payload.get(HEADER_BYTES..).unwrap_or_default()
    }
}

impl NetlinkSerializable for Message {
    fn message_type(&self) -> u16 {
        self.family
    }

    fn buffer_len(&self) -> usize {
        self.payload.len()
    }

    fn serialize(&self, buffer: &mut [u8]) {
        buffer.copy_from_slice(&self.payload);
    }
}

impl NetlinkDeserializable for Message {
    type Error = Infallible;

    fn deserialize(header: &NetlinkHeader, payload: &[u8]) -> Result<Self, Infallible> {
        Ok(Self { family: header.message_type, payload: payload.to_vec() })
    }
}
