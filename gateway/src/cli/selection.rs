//! The filters that the listings and the monitor share.

use std::ops::RangeInclusive;

use ipnet::IpNet;

use crate::admin::{Selection, Source};
use crate::config::{parse_ports, parse_prefix};
use crate::net::Protocol;

#[derive(clap::Args)]
#[group(id = "filters")]
pub struct Filters {
    /// Only what has this address, or one in this prefix, at any end; each filter may be repeated
    #[arg(long, value_name = "ADDRESS[/LENGTH]", value_parser = parse_prefix, value_delimiter = ',')]
    host: Vec<IpNet>,
    /// Only what has this port, or one in this range, at any end
    #[arg(long, value_name = "PORT[-PORT]", value_parser = parse_ports, value_delimiter = ',')]
    port: Vec<RangeInclusive<u16>>,
    /// Only tcp, udp, icmp, or the protocol of this number
    #[arg(long, value_parser = protocol, value_delimiter = ',')]
    protocol: Vec<Protocol>,
}

impl Filters {
    pub fn with(self, sources: Vec<Source>) -> Selection {
        let protocols = self.protocol.into_iter().map(Protocol::name).collect();
        Selection { hosts: self.host, ports: self.port, protocols, sources }
    }
}

/// The filters of `sessions`, which `sessions delete` and `capture` take too.
#[derive(clap::Args)]
pub struct SessionFilters {
    #[command(flatten)]
    filters: Filters,
    /// Only the sessions whose mapping was made this way; `gateway` is for its own sockets
    #[arg(long, ignore_case = true, value_delimiter = ',')]
    source: Vec<Source>,
}

impl SessionFilters {
    pub fn selection(self) -> Selection {
        self.filters.with(self.source)
    }
}

pub fn protocol(text: &str) -> Result<Protocol, &'static str> {
    let known = [Protocol::TCP, Protocol::UDP, Protocol::ICMP, Protocol::ALL];
    let named = known.into_iter().find(|protocol| protocol.name().eq_ignore_ascii_case(text));
    named.or_else(|| text.parse().ok().map(Protocol)).ok_or("expected tcp, udp, icmp or a number")
}
