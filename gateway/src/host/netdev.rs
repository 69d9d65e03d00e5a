//! The generic netlink family `netdev`, which reports what each device can do in XDP (Linux 6.3).

use std::collections::HashMap;
use std::io;

use super::XdpFeatures;
use super::netlink::Client;
use super::raw::{Message, number, terminated, value, values};

// From <linux/netdev.h>.
const NETDEV_CMD_DEV_GET: u8 = 1;
const NETDEV_A_DEV_IFINDEX: u16 = 1;
const NETDEV_A_DEV_XDP_FEATURES: u16 = 3;
const NETDEV_XDP_ACT_REDIRECT: u64 = 1 << 1;
const NETDEV_XDP_ACT_NDO_XMIT: u64 = 1 << 2;
const NETDEV_XDP_ACT_NDO_XMIT_SG: u64 = 1 << 6;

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
        let request = request(libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8)
            .with(libc::CTRL_ATTR_FAMILY_NAME as u16, &terminated(name));
        match generic.get(request) {
            Ok(reply) => Ok(reply.and_then(|reply| Self::parse(attributes(&reply.payload)))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn parse(attributes: &[u8]) -> Option<Self> {
        let management = values(value(attributes, libc::CTRL_ATTR_MCAST_GROUPS as u16)?)
            .map(|(_, group)| group)
            .find(|group| value(group, libc::CTRL_ATTR_MCAST_GRP_NAME as u16) == Some(b"mgmt\0"))?;
        Some(Self {
            id: u16::from_ne_bytes(number(attributes, libc::CTRL_ATTR_FAMILY_ID as u16)?),
            group: u32::from_ne_bytes(number(management, libc::CTRL_ATTR_MCAST_GRP_ID as u16)?),
        })
    }

    /// Every device's features, by its index.
    pub fn xdp_features(&self, generic: &Client) -> io::Result<HashMap<u32, XdpFeatures>> {
        let devices = generic.dump(request(self.id, NETDEV_CMD_DEV_GET))?;
        Ok(devices.iter().filter_map(|device| parse_device(&device.payload)).collect())
    }
}

pub(super) fn parse_device(payload: &[u8]) -> Option<(u32, XdpFeatures)> {
    let attributes = attributes(payload);
    let index = u32::from_ne_bytes(number(attributes, NETDEV_A_DEV_IFINDEX)?);
    let bits = u64::from_ne_bytes(number(attributes, NETDEV_A_DEV_XDP_FEATURES)?);
    let features = XdpFeatures {
        redirects: bits & NETDEV_XDP_ACT_REDIRECT != 0,
        takes_redirects: bits & NETDEV_XDP_ACT_NDO_XMIT != 0,
        takes_frags: bits & NETDEV_XDP_ACT_NDO_XMIT_SG != 0,
    };
    Some((index, features))
}

fn request(family: u16, command: u8) -> Message {
    Message::new(family, &[command, 1, 0, 0])
}

fn attributes(payload: &[u8]) -> &[u8] {
    payload.get(HEADER_BYTES..).unwrap_or_default()
}
