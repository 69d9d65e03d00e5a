//! The Ethernet header, which the kernel's helpers expect in front of a packet.

pub const ETHERNET_LEN: usize = 14;
/// The offset of the field that names the next header.
pub const ETHER_TYPE: usize = 12;
pub const ETHER_TYPE_IPV4: u16 = 0x0800_u16.to_be();
pub const ETHER_TYPE_ARP: u16 = 0x0806_u16.to_be();
pub const ETHER_TYPE_IPV6: u16 = 0x86dd_u16.to_be();
/// An 802.1Q tag follows, and then the packet's own EtherType.
pub const ETHER_TYPE_VLAN: u16 = 0x8100_u16.to_be();
pub const VLAN_LEN: usize = 4;
/// The bits of a tag that name the VLAN.
pub const VLAN_ID: u16 = 0xfff;
