//! The arguments, and the request that they make.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU16;
use std::time::Duration;

use super::Usage;
use super::values::{self, Server};
use crate::net::{Filter, Nonce, Port, Protocol};
use crate::pcp::client::Want;
use crate::wire::pcp::{Lifetime, Map, PcpOption, PortSet, Prefix64, RequestView, unspecified_like};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    pub(super) operation: Operation,
}

#[derive(clap::Subcommand)]
pub enum Operation {
    /// Open a port to remote hosts, renew it or delete it
    Map(MapArgs),
    /// Create, find or extend the mapping of one outbound flow
    Peer(PeerArgs),
    /// Check that a server answers, and show its epoch
    Announce(AnnounceArgs),
}

#[derive(clap::Args)]
pub struct AnnounceArgs {
    /// Ask for the NAT64's prefix
    #[arg(long)]
    pub prefix64: bool,
    #[command(flatten)]
    pub common: Common,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Server and output")]
pub struct Common {
    /// The server's address, as in 192.168.1.1, fe80::1%eth0 or [2001:db8::1]:5351 [default: the default router]
    #[arg(long, value_name = "ADDRESS", value_parser = values::server)]
    pub server: Option<Server>,
    /// Ask the IPv6 default router
    #[arg(short = '6', long, conflicts_with_all = ["server", "source"])]
    pub ipv6: bool,
    /// The address of this host to send from, which is the one that is mapped
    #[arg(long, value_name = "ADDRESS")]
    pub source: Option<IpAddr>,
    /// How long to wait for an answer
    #[arg(long, value_name = "TIME", default_value = "12s", value_parser = values::timeout)]
    pub timeout: Duration,
    /// Go on until Ctrl-C: renew, restore what the server loses and print its updates; then delete
    #[arg(long)]
    pub keep: bool,
    /// Print JSON, one object a line
    #[arg(long)]
    pub json: bool,
}

/// What MAP and PEER have in common.
#[derive(clap::Args)]
pub struct MappingArgs {
    /// tcp, udp, all, or a protocol number
    #[arg(value_parser = values::protocol)]
    protocol: Protocol,
    /// The internal port; 0 is every port
    port: u16,
    /// Suggest this external port
    #[arg(long, value_name = "PORT")]
    external_port: Option<NonZeroU16>,
    /// Suggest this external address; 0.0.0.0 or :: names only its family
    #[arg(long, value_name = "ADDRESS")]
    external_address: Option<IpAddr>,
    /// The lifetime to ask for, as in 600 or "2h 30m"
    #[arg(long, value_name = "TIME", default_value = "2h", value_parser = values::lifetime)]
    lifetime: Lifetime,
    /// The 24 hex digits that an earlier run printed, to renew or delete its mapping [default: random]
    #[arg(long, value_name = "HEX", value_parser = values::nonce)]
    pub nonce: Option<Nonce>,
    /// Map another host's port; the server must trust this host
    #[arg(long, value_name = "ADDRESS")]
    third_party: Option<IpAddr>,
    /// Text for the server's list of mappings
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
}

#[derive(clap::Args)]
pub struct MapArgs {
    #[command(flatten)]
    pub mapping: MappingArgs,
    /// Delete the mapping
    #[arg(long, conflicts_with_all = [
        "keep", "lifetime", "external_port", "description", "prefer_failure", "filter", "clear_filters",
        "prefix64",
    ])]
    delete: bool,
    /// Fail rather than take another external port or address
    #[arg(long, requires = "external_port", conflicts_with = "ports")]
    prefer_failure: bool,
    /// Admit only these remote hosts, as in 198.51.100.0/24 or 198.51.100.7:443; adds to earlier filters
    #[arg(long, value_name = "PREFIX[:PORT]", value_parser = values::filter)]
    filter: Vec<Filter>,
    /// Remove the mapping's earlier filters first
    #[arg(long)]
    clear_filters: bool,
    /// Map up to this many consecutive ports
    #[arg(long, value_name = "COUNT")]
    ports: Option<NonZeroU16>,
    /// Map even ports to even ones, and odd to odd
    #[arg(long, requires = "ports")]
    parity: bool,
    /// Ask for the NAT64's prefix too
    #[arg(long)]
    prefix64: bool,
    #[command(flatten)]
    pub common: Common,
}

#[derive(clap::Args)]
pub struct PeerArgs {
    #[command(flatten)]
    pub mapping: MappingArgs,
    /// The flow's remote end, as in 198.51.100.7:443
    #[arg(value_parser = values::remote)]
    remote: SocketAddr,
    #[command(flatten)]
    pub common: Common,
}

impl MappingArgs {
    /// `family` is an address of the external family to ask for, unless the user named one.
    fn want(&self, source: IpAddr, family: IpAddr) -> Result<Want, Usage> {
        // RFC 6887 §13.1.
        if self.third_party == Some(source) {
            return Err(Usage("--third-party names this host itself: leave it out"));
        }
        let address = self.external_address.unwrap_or(unspecified_like(family));
        let map = Map {
            nonce: self.nonce.unwrap_or_else(|| Nonce(rand::random())),
            protocol: self.protocol,
            internal_port: Port(self.port),
            external: SocketAddr::new(address, self.external_port.map_or(0, NonZeroU16::get)),
        };
        let third_party = self.third_party.map(PcpOption::ThirdParty);
        let options = third_party.into_iter().chain(self.description.clone().map(PcpOption::Description));
        Ok(Want {
            map,
            remote: None,
            options: options.collect(),
            lifetime: self.lifetime,
            pinned: false,
            sender: None,
        })
    }
}

impl MapArgs {
    pub fn want(&self, source: IpAddr) -> Result<Want, Usage> {
        let MappingArgs { protocol, port, lifetime, third_party, .. } = self.mapping;
        if protocol == Protocol::ALL && port != 0 {
            return Err(Usage("protocol `all` goes with port 0"));
        }
        if port == 0 && (self.ports.is_some() || self.mapping.external_port.is_some()) {
            return Err(Usage("port 0 is every port, so it takes neither --ports nor --external-port"));
        }
        if lifetime == Lifetime::ZERO {
            return Err(Usage("a lifetime of 0 would delete the mapping: say --delete"));
        }
        let mut want = self.mapping.want(source, third_party.unwrap_or(source))?;
        want.options.extend(self.prefer_failure.then_some(PcpOption::PreferFailure));
        want.options.extend(self.clear_filters.then_some(PcpOption::ClearFilters));
        want.options.extend(self.filter.iter().copied().map(PcpOption::Filter));
        want.options.extend(self.prefix64.then(|| PcpOption::Prefix64(Prefix64::question())));
        // RFC 7753 §4.1: one port is no set.
        want.options.extend(self.ports.filter(|size| size.get() > 1).map(|size| {
            PcpOption::PortSet(PortSet { size, first_internal_port: Port(port), parity: self.parity })
        }));
        whole(if self.delete { want.deletion() } else { want }, source)
    }
}

impl PeerArgs {
    pub fn want(&self, source: IpAddr) -> Result<Want, Usage> {
        if self.mapping.protocol == Protocol::ALL || self.mapping.port == 0 {
            return Err(Usage("a flow has one protocol and one internal port"));
        }
        whole(Want { remote: Some(self.remote), ..self.mapping.want(source, self.remote.ip())? }, source)
    }
}

/// Refuses a request that would not reach the server as it was given.
fn whole(want: Want, source: IpAddr) -> Result<Want, Usage> {
    let datagram = want.request(source).emit();
    let sent = RequestView::new(&datagram).and_then(|view| view.options()?.collect::<Result<Vec<_>, _>>());
    if sent.is_ok_and(|sent| want.options.iter().all(|option| sent.contains(option))) {
        Ok(want)
    } else {
        Err(Usage("the request does not fit in a PCP message: give fewer filters or a shorter description"))
    }
}
