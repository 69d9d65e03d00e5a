//! A host's interfaces, addresses and routes, by netlink.

use std::net::{IpAddr, Ipv6Addr};
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use ipnet::IpNet;
use rtnetlink::packet_route::address::AddressHeaderFlags;
use rtnetlink::packet_route::link::{InfoData, InfoVeth, LinkFlags, LinkMessage};
use rtnetlink::packet_route::route::{RouteAttribute, RouteMessage, RouteScope, RouteType};
use rtnetlink::{
    AddressMessageBuilder, Handle, LinkBridge, LinkMessageBuilder, LinkUnspec, LinkVeth, LinkVlan,
    RouteMessageBuilder,
};

use super::plan::{Offloads, Route};
use super::{Namespace, Offload, wait_for};

impl Namespace {
    /// Runs netlink requests inside this host: the way to whatever the methods below lack.
    pub fn netlink<T: Send>(&self, requests: impl AsyncFnOnce(Handle) -> Result<T> + Send) -> Result<T> {
        self.run(|| {
            tokio::runtime::Builder::new_current_thread().enable_io().build()?.block_on(async {
                let (connection, handle, _) = rtnetlink::new_connection()?;
                tokio::spawn(connection);
                requests(handle).await
            })
        })
    }

    /// Joins this host to `peer` by a veth pair with default offloads, and waits until it carries.
    pub fn add_veth(&self, name: &str, peer: &Namespace, peer_name: &str) -> Result<()> {
        let far_end = LinkUnspec::new_with_name(peer_name).setns_by_fd(peer.network_descriptor().as_raw_fd());
        let pair =
            LinkVeth::new(name, peer_name).set_info_data(InfoData::Veth(InfoVeth::Peer(far_end.build())));
        self.add_link(pair.build())
            .with_context(|| format!("cannot make the veth pair {name}, {peer_name}"))?;
        self.set_up(name)?;
        peer.set_up(peer_name)?;
        self.wait_until_running(name)?;
        peer.wait_until_running(peer_name)
    }

    /// Makes a bridge of existing interfaces. It floods multicast, as a cheap switch does.
    pub fn add_bridge(&self, name: &str, ports: &[&str]) -> Result<()> {
        self.add_link(LinkBridge::new(name).mcast_snooping(false).build())
            .with_context(|| format!("cannot make the bridge {name}"))?;
        let bridge = self.index(name)?;
        for port in ports {
            self.change_link(port, |link| link.controller(bridge))?;
        }
        self.set_up(name)?;
        if ports.is_empty() { Ok(()) } else { self.wait_until_running(name) }
    }

    /// Makes an 802.1Q interface on top of `parent`, and waits until it carries.
    pub fn add_vlan(&self, name: &str, parent: &str, id: u16) -> Result<()> {
        self.add_link(LinkVlan::new(name, self.index(parent)?, id).up().build())
            .with_context(|| format!("cannot make the VLAN {name}"))?;
        self.wait_until_running(name)
    }

    pub fn delete_link(&self, name: &str) -> Result<()> {
        let index = self.index(name)?;
        self.netlink(async |handle| Ok(handle.link().del(index).execute().await?))
            .with_context(|| format!("cannot delete {name}"))
    }

    pub fn set_up(&self, name: &str) -> Result<()> {
        self.change_link(name, |link| link.up())
    }

    pub fn set_down(&self, name: &str) -> Result<()> {
        self.change_link(name, |link| link.down())
    }

    pub fn set_mtu(&self, name: &str, mtu: u32) -> Result<()> {
        self.change_link(name, |link| link.mtu(mtu))
    }

    pub fn set_offload(&self, name: &str, offload: Offload, on: bool) -> Result<()> {
        self.run(|| crate::host::set_offload(name, offload, on))
            .with_context(|| format!("cannot set {offload:?} on {name}"))
    }

    pub fn index(&self, name: &str) -> Result<u32> {
        Ok(self.link(name)?.header.index)
    }

    pub fn mac(&self, name: &str) -> Result<[u8; 6]> {
        let text = self.read(&format!("/sys/class/net/{name}/address"))?;
        let octets: Result<Vec<u8>, _> =
            text.trim().split(':').map(|hex| u8::from_str_radix(hex, 16)).collect();
        octets
            .ok()
            .and_then(|octets| octets.try_into().ok())
            .with_context(|| format!("{name} is not Ethernet"))
    }

    /// Adds an address of either family, written as `192.168.1.1/24`. If the interface has a carrier, this waits
    /// until the host accepts packets for the address.
    pub fn add_address(&self, name: &str, address: &str) -> Result<()> {
        let (index, network) = (self.index(name)?, prefix(address)?);
        self.netlink(async |handle| {
            let mut request = handle.address().add(index, network.addr(), network.prefix_len());
            // Else an IPv6 address is tentative for a moment, and cannot be bound.
            request.message_mut().header.flags = AddressHeaderFlags::Nodad;
            Ok(request.execute().await?)
        })
        .with_context(|| format!("cannot add {address} to {name}"))?;
        match network {
            IpNet::V6(network) if self.carries(name)? => self.wait_until_local(network.addr()),
            _ => Ok(()),
        }
    }

    pub fn delete_address(&self, name: &str, address: &str) -> Result<()> {
        let index = self.index(name)?;
        let message = match prefix(address)? {
            IpNet::V4(net) => AddressMessageBuilder::<std::net::Ipv4Addr>::new()
                .index(index)
                .address(net.addr(), net.prefix_len())
                .build(),
            IpNet::V6(net) => AddressMessageBuilder::<Ipv6Addr>::new()
                .index(index)
                .address(net.addr(), net.prefix_len())
                .build(),
        };
        self.netlink(async |handle| Ok(handle.address().del(message).execute().await?))
            .with_context(|| format!("cannot delete {address} from {name}"))
    }

    /// Adds or replaces the route to `destination`, written as `0.0.0.0/0`.
    pub fn add_route(&self, destination: &str, via: impl Into<IpAddr>) -> Result<()> {
        self.add_planned_route(&Route {
            destination: destination.into(),
            via: Some(via.into()),
            ..Route::default()
        })
    }

    /// A route with a metric leaves those with other metrics in place.
    pub(super) fn add_planned_route(
        &self,
        Route { destination, via, interface, metric, .. }: &Route,
    ) -> Result<()> {
        let network = prefix(destination)?;
        let mut route =
            RouteMessageBuilder::<IpAddr>::new().destination_prefix(network.addr(), network.prefix_len())?;
        route = match via {
            Some(via) => route.gateway(*via)?,
            None => route.scope(RouteScope::Link),
        };
        if let Some(interface) = interface {
            route = route.output_interface(self.index(interface)?);
        }
        let route = metric.iter().copied().fold(route, RouteMessageBuilder::priority).build();
        self.netlink(async |handle| Ok(handle.route().add(route).replace().execute().await?))
            .with_context(|| format!("cannot add the route to {destination}"))
    }

    /// Changes those offloads of a new veth that differ from `wanted`.
    pub(super) fn set_offloads(&self, name: &str, wanted: Offloads) -> Result<()> {
        let listed = |it: Offloads| {
            [(Offload::Gro, it.gro), (Offload::Tso, it.tso), (Offload::TxChecksum, it.tx_checksum)]
        };
        let changes =
            listed(wanted).into_iter().zip(listed(Offloads::VETH)).filter(|(new, old)| new.1 != old.1);
        self.run(|| {
            changes.into_iter().try_for_each(|((offload, on), _)| crate::host::set_offload(name, offload, on))
        })
        .with_context(|| format!("cannot set the offloads of {name}"))
    }

    /// Waits until the kernel has acted on the interface's carrier, whether it has one or not. It may have no such
    /// interface any more.
    pub(super) fn settle_carrier(&self, name: &str) -> Result<()> {
        let is_settled =
            |flags: LinkFlags| flags.contains(LinkFlags::LowerUp) == flags.contains(LinkFlags::Running);
        wait_for(&format!("the carrier of {name}"), || Ok(self.flags(name).map_or(true, is_settled)))
    }

    pub(super) fn flags(&self, name: &str) -> Result<LinkFlags> {
        Ok(self.link(name)?.header.flags)
    }

    fn link(&self, name: &str) -> Result<LinkMessage> {
        self.netlink(async |handle| {
            handle.link().get().match_name(name).execute().try_next().await?.context("no answer")
        })
        .with_context(|| format!("cannot find the interface {name}"))
    }

    fn add_link(&self, link: LinkMessage) -> Result<()> {
        self.netlink(async |handle| Ok(handle.link().add(link).execute().await?))
    }

    pub(super) fn change_link(
        &self,
        name: &str,
        change: impl FnOnce(LinkMessageBuilder<LinkUnspec>) -> LinkMessageBuilder<LinkUnspec>,
    ) -> Result<()> {
        let message = change(LinkUnspec::new_with_name(name)).build();
        self.netlink(async |handle| Ok(handle.link().set(message).execute().await?))
            .with_context(|| format!("cannot change the interface {name}"))
    }

    /// The kernel takes up to a second to notice a carrier, and drops what is sent meanwhile.
    pub(super) fn wait_until_running(&self, name: &str) -> Result<()> {
        wait_for(&format!("a carrier on {name}"), || self.carries(name))
    }

    fn carries(&self, name: &str) -> Result<bool> {
        Ok(self.flags(name)?.contains(LinkFlags::Running))
    }

    /// The kernel adds an IPv6 address's local route later, in one work queue for all namespaces, and drops what
    /// comes for the address meanwhile.
    fn wait_until_local(&self, address: Ipv6Addr) -> Result<()> {
        let is_its_route = |route: &RouteMessage| {
            route.header.kind == RouteType::Local
                && route.attributes.contains(&RouteAttribute::Destination(address.into()))
        };
        wait_for(&format!("the local route of {address}"), || {
            self.netlink(async |handle| {
                let routes = handle.route().get(RouteMessageBuilder::<Ipv6Addr>::new().build()).execute();
                Ok(routes.try_collect::<Vec<_>>().await?.iter().any(is_its_route))
            })
        })
    }
}

fn prefix(text: &str) -> Result<IpNet> {
    text.parse().with_context(|| format!("{text} is not an address with a prefix length"))
}
