//! SSDP on one LAN address: what to announce and when, and which searches to answer (UDA §1).

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant, SystemTime};

use ipnet::IpNet;
use rand::{Rng, RngExt};

use super::device::{DESCRIPTION_URL, Device};
use super::version::Version;
use crate::host::Link;
use crate::wire::ssdp::{Advertisement, Search, Sender, SsdpError, group_of};

const MAX_AGE: Duration = Duration::from_secs(1800);
/// The pause before the first announcement is repeated, in case it was lost.
const REPEAT_AFTER: Duration = Duration::from_millis(300);
const ROOT_DEVICE: &str = "upnp:rootdevice";

/// How a datagram was addressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Delivery {
    Unicast,
    Multicast,
}

/// Which announcement is due next.
#[derive(Clone, Copy, Debug)]
enum Round {
    First,
    Repeat,
    Refresh,
}

pub struct Discovery {
    device: Device,
    subnet: IpNet,
    sender: Sender,
    /// `None` while this address announces nothing.
    next: Option<(Instant, Round)>,
}

impl Discovery {
    /// `address` is the gateway's own, with the length of its subnet.
    pub fn new(device: Device, address: IpNet, http_port: u16) -> Self {
        let sender = Sender {
            group: group_of(address.addr()),
            location: format!("http://{}{DESCRIPTION_URL}", SocketAddr::new(address.addr(), http_port)),
            server: device.server.clone(),
            max_age: MAX_AGE,
            boot_id: device.boot_id,
            config_id: device.config_id,
        };
        Self { device, subnet: address, sender, next: None }
    }

    /// Announces the device anew each time that its link comes up.
    pub fn set_announcing(&mut self, announcing: bool, now: Instant) {
        self.next = announcing.then(|| self.next.unwrap_or((now, Round::First)));
    }

    /// A byebye names the device, not the address, so one from another address of the link must be undone.
    pub fn announce_again(&mut self, now: Instant) {
        if let Some((at, Round::Repeat | Round::Refresh)) = &mut self.next {
            *at = now + REPEAT_AFTER;
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.next.map(|(at, _)| at)
    }

    /// The notifications that are due, to be multicast in this order.
    pub fn announce(&mut self, now: Instant, rng: &mut impl Rng) -> Vec<String> {
        let Some((_, round)) = self.next.filter(|&(at, _)| at <= now) else { return Vec::new() };
        let (mut messages, next) = match round {
            // §5.4.22: a byebye first, so that control points discard what they knew before.
            Round::First => (self.byebye(), (now + REPEAT_AFTER, Round::Repeat)),
            // UDA §1.2.2: at random, in less than half the time for which they are valid.
            Round::Repeat | Round::Refresh => {
                (Vec::new(), (now + MAX_AGE.mul_f64(rng.random_range(0.25..0.5)), Round::Refresh))
            }
        };
        self.next = Some(next);
        messages.extend(self.advertisements(self.device.offered()).iter().map(|it| self.sender.alive(it)));
        messages
    }

    /// The notifications that withdraw what was announced.
    pub fn byebye(&self) -> Vec<String> {
        let announced = self.next.map(|_| self.advertisements(self.device.offered()));
        announced.iter().flatten().map(|it| self.sender.byebye(it)).collect()
    }

    /// The responses to a datagram, or the reason for having none.
    ///
    /// They go out at once, not spread over MX: some clients wait far less than the MX that they send.
    /// `is_routed_here` says whether a peer of another subnet lies behind a router on this link.
    pub fn answer(
        &self,
        datagram: &[u8],
        peer: SocketAddr,
        delivery: Delivery,
        date: SystemTime,
        is_routed_here: impl FnOnce() -> bool,
    ) -> Result<Vec<String>, &'static str> {
        // Responses outweigh a search, so a forged source must not send them off the LAN.
        if !self.subnet.contains(&peer.ip()) && !is_link_local(peer.ip()) && !is_routed_here() {
            return Err("off_link");
        }
        let search = Search::parse(datagram).map_err(SsdpError::reason)?;
        if delivery == Delivery::Multicast && search.max_wait.is_none() {
            return Err("no_mx"); // UDA §1.3.3
        }
        let found = self.find(&search);
        if found.is_empty() {
            return Err("other_target");
        }
        Ok(found.iter().map(|it| self.sender.response(it, date)).collect())
    }

    fn find(&self, search: &Search) -> Vec<Advertisement> {
        if search.target == "ssdp:all" {
            return self.advertisements(Version::shown_to(&search.user_agent, self.device.igd));
        }
        // UDA §1.3.2: a search for an earlier version is answered in that version.
        let mut all = self.device.offered().and_earlier().flat_map(|version| self.advertisements(version));
        all.find(|it| it.target == search.target).into_iter().collect()
    }

    /// UDA §1.2.2: three for the root, two for each embedded device, and one for each service.
    fn advertisements(&self, version: Version) -> Vec<Advertisement> {
        let mut all = Vec::new();
        for (node, udn) in self.device.nodes() {
            let typed = |target: String| Advertisement { usn: format!("{udn}::{target}"), target };
            if all.is_empty() {
                all.push(typed(ROOT_DEVICE.to_owned()));
            }
            all.push(Advertisement { target: udn.clone(), usn: udn.clone() });
            all.push(typed(node.urn(version)));
            all.extend(self.device.services_of(node, version).map(|service| typed(service.urn(version))));
        }
        all
    }
}

/// Which of a link's addresses deals with this peer by multicast, so that the peer hears of one only.
pub fn answering_address(link: &Link, peer: IpAddr) -> Option<IpAddr> {
    let of_family = served_addresses(link).filter(|net| net.addr().is_ipv4() == peer.is_ipv4());
    let is_unique_local = |net: &IpNet| matches!(net, IpNet::V6(net) if net.addr().is_unique_local());
    of_family.min_by_key(|net| (!net.contains(&peer), is_unique_local(net))).map(|net| net.addr())
}

/// A control point may open pinholes only to the address that it calls from. It would call a link-local
/// address from a link-local one, so those are left out.
pub fn served_addresses(link: &Link) -> impl Iterator<Item = IpNet> {
    link.addresses.iter().copied().filter(|net| !is_link_local(net.addr()))
}

fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}
