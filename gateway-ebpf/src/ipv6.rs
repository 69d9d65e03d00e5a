//! What the TC hooks of the WAN and the LANs do with IPv6.

use gateway_common::counters::DropReason;
use gateway_common::session::{Direction, TcpFlags};

use crate::alone::alone;
use crate::kernel::{Bytes, Skb};
use crate::maps::Nat;
use crate::packet::{ETHERNET_LEN, Packet};
use crate::packet6::{ETHER_TYPE_IPV6, IPV6_LEN, Ipv6};
use crate::{Stop, dslite, lan, nat64};

alone!(pub fn wan_ingress(nat, skb: &Skb) -> Result<(), Stop> = receive_from_wan);

#[inline(always)]
fn receive_from_wan(nat: &Nat, skb: &Skb) -> Result<(), Stop> {
    dslite::receive(nat, skb, nat.settings.wan_header_len.into(), Direction::INBOUND)?;
    let mut ip = Ipv6::default();
    if !skb.load_into(nat.settings.wan_header_len.into(), &mut ip) {
        return Err(DropReason::Malformed.into());
    }
    Ok(nat64::check_from_wan(&ip)?)
}

alone!(pub fn lan_ingress(nat, skb: &Skb) -> Result<(), Stop> = receive_from_lan);

#[inline(always)]
fn receive_from_lan(nat: &Nat, skb: &Skb) -> Result<(), Stop> {
    dslite::receive(nat, skb, start_on_lan(skb), Direction::OUTBOUND)?;
    nat64::check_from_lan(nat, skb, start_on_lan(skb) as u32)?;
    vouch(nat, skb);
    Ok(())
}

alone!(
    /// In its caller's frame, its locals would overflow Linux 6.1's stack under the calls before it.
    fn vouch(nat, skb: &Skb) -> () = vouch_for_flow
);

#[inline(always)]
fn vouch_for_flow(nat: &Nat, skb: &Skb) {
    let mut packet = Packet::default();
    if read_flow(skb, Direction::OUTBOUND, &mut packet).is_some()
        && (nat.settings.uses_xdp != 0 || packet.segment.any(TcpFlags::FIN | TcpFlags::RST))
    {
        lan::vouch(nat, skb, &packet);
    }
}

alone!(
    /// For a packet that the NAT has admitted.
    pub fn lan_egress(skb: &Skb) -> () = deliver
);

#[inline(always)]
fn deliver(skb: &Skb) {
    let mut packet = Packet::default();
    if read_flow(skb, Direction::INBOUND, &mut packet).is_some() {
        lan::offload(&packet);
    }
}

/// Reads a packet on a LAN as the NAT sees it inside.
#[inline(always)]
fn read_flow(skb: &Skb, direction: Direction, packet: &mut Packet) -> Option<()> {
    let (mut ip, start) = (Ipv6::default(), start_on_lan(skb));
    (skb.load_into(start, &mut ip) && ip.is_valid()).then_some(())?;
    nat64::fast::read(skb, (&ip, start), direction, packet)
}

/// Where the IPv6 header starts. Without an Ethernet header, its own length field says how long all is.
#[inline(always)]
pub fn start_on_lan(skb: &Skb) -> usize {
    let Some(link) = skb.load::<[u16; 7]>(0) else { return 0 };
    let bare =
        link[0].to_ne_bytes()[0] >> 4 == 6 && usize::from(u16::from_be(link[2])) + IPV6_LEN == skb.len();
    if link[6] == ETHER_TYPE_IPV6 && !bare { ETHERNET_LEN } else { 0 }
}
