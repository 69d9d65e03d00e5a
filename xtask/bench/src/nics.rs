//! Two NICs of this machine, which lead to a gateway on another.

use std::fmt;
use std::fs::File;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::AsRawFd;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use futures_util::TryStreamExt;
use gateway::lab::{
    AFTR, B4, CLIENT, CLIENT6, HOME_LAN, HOME_LAN6, Namespace, PUBLIC, REMOTE, stdout_of, wait_for,
};
use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags;
use rtnetlink::packet_route::neighbour::{NeighbourAddress, NeighbourAttribute, NeighbourMessage};

use crate::frames::{self, Carriage, Direction, Protocol};
use crate::interrupt::Cleanup;
use crate::load::Sender;
use crate::options::Kind;
use crate::rig::Rig;
use crate::sink::{RECORDS, Sink};
use crate::tester::{Lane, Tester};

pub struct Nics {
    pub inside: Port,
    pub outside: Port,
}

/// A NIC, on loan to a namespace.
pub struct Port {
    pub host: Namespace,
    pub nic: String,
    /// The gateway's address on this link.
    gateway: IpAddr,
    carriage: Carriage,
    /// If the rig is killed, the kernel returns a physical NIC by itself.
    _return: Cleanup,
}

impl Nics {
    /// Those of `--nics`, if it is given. Each gets the address that the host at its end has in a lab.
    pub fn borrow(rig: &Rig, kind: Kind) -> Result<Option<Self>> {
        let Some([to_lan, to_wan]) = rig.nics.as_deref() else { return Ok(None) };
        [to_lan, to_wan].into_iter().try_for_each(|nic| require_idle(nic))?;
        let (address, gateway) = match kind {
            Kind::Nat44 => (CLIENT.into(), HOME_LAN.into()),
            Kind::Nat64 => (CLIENT6.into(), HOME_LAN6.into()),
            Kind::Aftr => (B4.into(), AFTR.into()),
        };
        let inside = Port::borrow(to_lan, address, gateway, kind.layout().inside().1)?;
        inside.host.add_route(if kind == Kind::Nat44 { "0.0.0.0/0" } else { "::/0" }, gateway)?;
        Ok(Some(Self {
            inside,
            outside: Port::borrow(to_wan, REMOTE.into(), PUBLIC.into(), Carriage::Ipv4)?,
        }))
    }

    /// A tester with the rig's number of flows, each of which has been checked in both directions.
    pub fn establish(&self, rig: &Rig) -> Result<Tester> {
        // Attaching XDP resets some NICs, so the sinks come before the search for the gateway.
        let at_outside = self.outside.sink(Direction::Outbound, PUBLIC)?;
        let at_inside = self.inside.sink(Direction::Inbound, CLIENT)?;
        let outbound = Lane::new(self.inside.sender(Direction::Outbound)?, at_outside);
        let mut tester =
            Tester::new(outbound, Lane::new(self.outside.sender(Direction::Inbound)?, at_inside));
        tester.allow_slowing_down();
        tester.establish(frames::flows(Protocol::Udp, rig.flows, rig.flows))?;
        tester.lanes().into_iter().try_for_each(Lane::warm_up)?;
        Ok(tester)
    }
}

impl fmt::Display for Nics {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "the gateway between {} and {}", self.inside.nic, self.outside.nic)
    }
}

/// A NIC that is in use would be lost to the machine, with its addresses and routes.
fn require_idle(nic: &str) -> Result<()> {
    let entry = getifaddrs()?.find(|entry| entry.interface_name == nic);
    let flags = entry.with_context(|| format!("there is no interface {nic}"))?.flags;
    let is_up = flags.contains(InterfaceFlags::IFF_UP);
    ensure!(!is_up, "{nic} is up, and may be in use: `ip link set {nic} down` lends it to the benchmark");
    Ok(())
}

impl Port {
    fn borrow(nic: &str, address: IpAddr, gateway: IpAddr, carriage: Carriage) -> Result<Self> {
        let host = Namespace::new()?;
        let network = host.run(|| File::open("/proc/thread-self/ns/net"))?;
        let (rig, borrower, name) = (std::process::id().to_string(), host.clone(), nic.to_owned());
        let path = format!("/proc/{rig}/fd/{}", network.as_raw_fd());
        let give_back =
            Cleanup::new(move || _ = borrower.output("ip", &["link", "set", "dev", &name, "netns", &rig]));
        stdout_of(Command::new("ip").args(["link", "set", "dev", nic, "netns", &path]))?;
        host.set_up(nic)?;
        host.add_address(nic, &format!("{address}/{}", if address.is_ipv4() { 24 } else { 64 }))?;
        // Attaching XDP may take the link down for a moment.
        let _ = host.sysctl("net/ipv6/conf/all/keep_addr_on_down", "1");
        Ok(Self { host, nic: nic.into(), gateway, carriage, _return: give_back })
    }

    fn sink(&self, direction: Direction, near: Ipv4Addr) -> Result<Sink> {
        Sink::attach((&self.host, &self.nic), self.carriage, direction, near.into(), RECORDS)
    }

    fn sender(&self, direction: Direction) -> Result<Sender> {
        let (gateway, mut mac) = (self.gateway.to_string(), None);
        wait_for(&format!("{gateway} to answer as a neighbour on {}", self.nic), || {
            self.host.output("ip", &["neighbour", "replace", &gateway, "dev", &self.nic, "use"])?;
            let neighbours: Vec<_> = self
                .host
                .netlink(async |handle| Ok(handle.neighbours().get().execute().try_collect().await?))?;
            mac = neighbours.iter().find_map(|neighbour| link_layer_address(neighbour, self.gateway));
            Ok(mac.is_some())
        })?;
        Sender::new((&self.host, &self.nic), mac.context("no neighbour")?, self.carriage, direction)
    }
}

fn link_layer_address(neighbour: &NeighbourMessage, address: IpAddr) -> Option<[u8; 6]> {
    let destination = NeighbourAttribute::Destination(match address {
        IpAddr::V4(address) => NeighbourAddress::Inet(address),
        IpAddr::V6(address) => NeighbourAddress::Inet6(address),
    });
    let mac = neighbour.attributes.iter().find_map(|attribute| match attribute {
        NeighbourAttribute::LinkLayerAddress(octets) => octets[..].try_into().ok(),
        _ => None,
    });
    mac.filter(|_| neighbour.attributes.contains(&destination))
}
