//! Netlink: links, addresses, routes and neighbours.

/// Picks one kind of message, or of attribute, from a list.
macro_rules! pick {
    ($list:expr, $variant:path) => {
        $list.into_iter().filter_map(|item| if let $variant(inner) = item { Some(inner) } else { None })
    };
}

pub mod address;
mod best_routes;
pub mod bridge;
mod chosen_route;
pub mod conntrack;
mod dad;
pub mod descriptors;
pub mod detour;
mod ethtool;
mod fib;
pub mod forwarding;
pub mod guard;
pub mod http;
pub mod kernel;
mod neighbours;
mod netdev;
mod netlink;
mod network;
mod nft_rule;
mod nftables;
mod provisions;
mod raw;
mod read;
mod redirections;
mod route;
mod route_changes;
mod ruleset;
mod stacking;
pub mod sysctl;
mod tables;
pub mod tc;
#[cfg(test)]
mod tests;
mod watcher;

pub use chosen_route::ChosenRoute;
pub use dad::Dad;
pub use ethtool::{Offload, Offloads, set_offload};
pub use neighbours::NeighbourTable;
pub use network::{Link, Network, XdpFeatures};
pub use provisions::{Lease, Origin, Provisions};
pub use read::{read, read_again};
pub use redirections::Redirection;
pub use route::{Entry, Route};
pub use ruleset::Ruleset;
pub use stacking::{Membership, Upper};
pub use tables::each_route_by;
pub use watcher::{Change, Watcher};

/// Gives any bytes to each parser of netlink messages that is portgate's own.
#[cfg(any(test, feature = "fuzzing"))]
pub fn parse_every_way(payload: &[u8]) {
    tc::parse_qdisc(payload);
    tc::parse_filter(tc::Parent::INGRESS, payload);
    bridge::parse_vlans(payload);
    nftables::parse_rule(payload);
    nftables::parse_chain(payload);
    redirections::parse_base_chain(payload);
    nft_rule::parse(payload, |_, offset| nft_rule::parse_port_set([payload], offset));
    nft_rule::parse_port_set([payload], 0);
    nft_rule::may_have_ports(payload);
    netdev::parse_device(payload);
}
