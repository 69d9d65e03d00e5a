//! The configuration, in the form that the programs read.

use std::num::NonZeroU32;
use std::time::Duration;

use gateway_common::queue::Edition;
use gateway_common::settings::{self, Settings, Sharing};

use super::clock::Clock;
use super::sizing;
use crate::config::{Config, Filtering, PortSharing};

/// Bounds how long the fast path follows an old route while the daemon is down.
const NEXT_HOP_TIMEOUT: Duration = Duration::from_secs(3);
/// However small the table is, fewer new visitors than this within a few seconds are no flood.
const FEWEST_FLOOD_ARRIVALS: u32 = 256;

/// The settings that come from the file, over those of an earlier run.
pub fn configure(mut earlier: Settings, config: &Config, clock: Clock) -> Settings {
    let (nat, ports) = (&config.nat, config.wans().map(|wan| wan.ports.len() as u32).fold(0, u32::max));
    if earlier.uplink_count == 0 {
        (earlier.uplinks[0].attached, earlier.uplinks[0].public) = (earlier.attached_wan, earlier.public);
    }
    Settings {
        clock_shift: clock.shift,
        revision: earlier.revision.wrapping_add(1),
        filtering: match nat.filtering {
            Filtering::EndpointIndependent => settings::Filtering::ENDPOINT_INDEPENDENT,
            Filtering::AddressDependent => settings::Filtering::ADDRESS_DEPENDENT,
            Filtering::AddressAndPortDependent => settings::Filtering::ADDRESS_AND_PORT_DEPENDENT,
        },
        mark: config.datapath.mark,
        udp_timeout: clock.ticks(nat.udp_timeout),
        tcp_timeout: clock.ticks(nat.tcp_timeout),
        tcp_opening_timeout: clock.ticks(nat.tcp_opening_timeout()),
        tcp_closing_timeout: clock.ticks(nat.tcp_closing_timeout()),
        dns_timeout: clock.ticks(nat.dns_timeout()),
        icmp_timeout: clock.ticks(nat.icmp_timeout),
        next_hop_timeout: clock.ticks(NEXT_HOP_TIMEOUT),
        secret: if earlier.secret == [0; 2] { rand::random() } else { earlier.secret },
        seed: if earlier.seed == [0; 2] { rand::random() } else { earlier.seed },
        sharing: match nat.port_sharing {
            PortSharing::Never => Sharing::NEVER,
            PortSharing::WhenShort if config.traces_ports() => Sharing::WITHIN_SUBSCRIBER,
            PortSharing::WhenShort => Sharing::ACROSS_SUBSCRIBERS,
        },
        max_sessions: nat.max_sessions,
        max_visitors: nat.max_visitors(),
        max_mappings: sizing::max_mappings(nat.max_sessions),
        flood_arrivals: (nat.max_sessions / 16).max(FEWEST_FLOOD_ARRIVALS),
        sessions_per_subscriber: nat.session_quota(),
        visitors_per_subscriber: nat.visitor_quota(),
        ports_per_subscriber: nat.ports_per_subscriber.map_or(ports - ports / 16, NonZeroU32::get),
        hosts_per_subscriber: nat.hosts_per_subscriber.get(),
        unfilled_queues: Edition::FIRST,
        ..earlier
    }
}
