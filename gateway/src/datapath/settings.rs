//! The configuration, in the form that the programs read.

use std::num::NonZeroU32;
use std::time::Duration;

use gateway_common::settings::{self, Settings};

use super::clock::Clock;
use crate::config::{Config, Filtering};
use crate::uplink::{Translation, Uplink};

/// Bounds how long XDP follows an old route while the daemon is down.
const NEXT_HOP_TIMEOUT: Duration = Duration::from_secs(3);

/// The settings that come from the file, over those of an earlier run.
pub fn configure(earlier: Settings, config: &Config, uplink: &Uplink, clock: Clock) -> Settings {
    let (nat, ports) = (&config.nat, uplink.ports().len() as u32);
    Settings {
        clock_shift: clock.shift,
        revision: earlier.revision.wrapping_add(1),
        filtering: match nat.filtering {
            Filtering::EndpointIndependent => settings::Filtering::ENDPOINT_INDEPENDENT,
            Filtering::AddressDependent => settings::Filtering::ADDRESS_DEPENDENT,
            Filtering::AddressAndPortDependent => settings::Filtering::ADDRESS_AND_PORT_DEPENDENT,
        },
        ports: uplink.ports().clone().into(),
        mark: config.datapath.mark,
        udp_timeout: clock.ticks(nat.udp_timeout),
        tcp_timeout: clock.ticks(nat.tcp_timeout),
        tcp_transitory_timeout: clock.ticks(nat.tcp_transitory_timeout),
        icmp_timeout: clock.ticks(nat.icmp_timeout),
        next_hop_timeout: clock.ticks(NEXT_HOP_TIMEOUT),
        routed: (uplink.translation() == Translation::None).into(),
        secret: if earlier.secret == [0; 2] { rand::random() } else { earlier.secret },
        sessions_per_subscriber: nat
            .sessions_per_subscriber
            .map_or(nat.max_sessions.div_ceil(2), NonZeroU32::get),
        ports_per_subscriber: nat.ports_per_subscriber.map_or(ports - ports / 16, NonZeroU32::get),
        hosts_per_subscriber: nat.hosts_per_subscriber.get(),
        flow_cache_lines: super::programs::flow_cache_lines(nat.max_sessions),
        ..earlier
    }
}
