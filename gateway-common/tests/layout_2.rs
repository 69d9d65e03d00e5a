//! What layout 2 of the pinned maps adds to layout 1. A running kernel keeps entries in this form.

use std::mem::offset_of;

use gateway_common::account::{Account, AccountKey, Lane, Totals};
use gateway_common::counters::{Counter, DropReason};
use gateway_common::endpoint::{Address, Endpoint, Port};
use gateway_common::firewall6::Annex;
use gateway_common::flood::{Flood, FloodKey};
use gateway_common::mapping::{self, Mapping};
use gateway_common::passed_flow::{PassedFlow, Peer};
use gateway_common::paths::{Entry, EntryKey, Exit, ExitKey, Way};
use gateway_common::prefixes::{PrefixKey, Role, Topic};
use gateway_common::queue::{Ends, Stamp};
use gateway_common::rule::{Rule, RuleKey};
use gateway_common::session::{Direction, Flow, FlowKey, State};
use gateway_common::settings::{Settings, Sharing};
use gateway_common::slots::{Header, Key, REACH, Slot, distance};
use gateway_common::stateless::StatelessSettings;
use gateway_common::uplink::UplinkSettings;
use gateway_common::usage::Usage;
use zerocopy::IntoBytes;

#[macro_use]
mod offsets;

#[test]
fn every_field_keeps_its_place() {
    assert_layouts! {
        Slot<FlowKey, Flow>, 64 { header: 0, next_hop: 4, key: 8, value: 24 }
        Slot<Endpoint, Mapping>, 80 { key: 8, value: 16 }
        Slot<Endpoint, Endpoint>, 24 { key: 8, value: 16 }
        Settings, 712 { rechecked_at: 116, seed: 120, tcp_closing_timeout: 136, dns_timeout: 140, sharing: 144, max_sessions: 148,
            max_visitors: 152, visitors_per_subscriber: 156, max_mappings: 160, flood_arrivals: 164,
            unfilled_queues: 168, heeds_marks: 172, nic_segments_tunnels: 174, addresses: 176, exempt_sources: 208,
            exempt_destinations: 240, has_further_addresses: 272, ranges: 274, rules: 276, uplink_count: 278,
            uplinks: 280, ruleset: 632, has_loosened_conntrack: 636, stateless: 640 }
        StatelessSettings, 72 { prefix: 0, local: 24, br: 40, error_source: 56, sends_by_rules: 60 }
        Rule, 32 { ipv6: 0, ipv4: 16, psid: 20, ipv6_len: 24, ipv4_len: 25, ea_bits: 26, flags: 27 }
        RuleKey, 28 { len: 0, words: 4 }
        PassedFlow, 56 { next_hop: 8, recheck: 12, peer: 16, traffic: 40 }
        Peer, 24 { ipv6: 0, ipv4: 16, translates: 20 }
        Annex, 40 { traffic: 0, rechecks: 32 }
        Usage, 40 { traffic: 0, used_at: 32 }
        UplinkSettings, 44 { index: 0, attached: 4, address: 8, public: 12, router: 16, ports: 20, members: 28, mac: 32,
            header_len: 38, mss: 40, routed: 42, takes_replies: 43 }
        PrefixKey, 12 { len: 0, bits: 4 }
        Endpoint, 8 { tag: 7 }
        EntryKey, 8 { device: 0, vlan: 4, is_xdp: 6 }
        Entry, 20 { interface: 0, bridge_port: 4, mac: 8, direction: 14, meter: 16, flags: 18 }
        ExitKey, 12 { interface: 0, mac: 4 }
        Exit, 12 { way: 0, bridge_port: 8 }
        Way, 8 { target: 0, vlan: 4, cpus: 6, flags: 7 }
        AccountKey, 16 { name: 0 }
        Account, 200 { cursors: 0, uses: 16, sessions: 20, ports: 56, next_recent: 68, arrivals: 72, recent_ports: 104 }
        Totals, 12 { sessions: 0, visitors: 4, mappings: 8 }
        Ends, 16 { head: 0, tail: 8 }
        FloodKey, 24 { host: 0, endpoint: 16 }
        Flood, 16 { flows: 0, began: 8, last_seen: 12 }
    }
}

#[test]
fn every_stored_constant_keeps_its_value() {
    use mapping::{CHARGED, COUNTED, GONE, IN_RANGE, ONE_SHARER, SOLE, TENTATIVE, UNUSED};

    assert_eq!([COUNTED, CHARGED, IN_RANGE, UNUSED, SOLE, GONE, TENTATIVE], [4, 8, 16, 32, 64, 128, 256]);
    assert_eq!([ONE_SHARER, Flow::HAD_PASSED], [512, 16]);
    assert_eq!([State::CUT, State::COUNTED, State::CHARGED, State::GONE], [0x80, 0x2000, 0x4000, 0x8000]);
    assert_eq!([State::new(17, 0).0, Stamp(1).onto(0), Flow::SHARER], [0x60, 0x1_0800, u32::MAX]);
    assert_eq!(Vec::from_iter((0..REACH).map(distance)), [0, 1, 3, 6, 10, 15, 21, 28]);
    assert_eq!([REACH, Header::OCCUPIED, Header::ONE_OVERFLOWED], [8, 0x100, 0x200]);
    let mut sharings = [Sharing::NEVER, Sharing::WITHIN_SUBSCRIBER, Sharing::ACROSS_SUBSCRIBERS];
    assert_eq!(sharings.as_mut_bytes(), [0_u32, 1, 2].as_bytes());
    assert_eq!([22, 25, 53, 80, 443].map(|port| Lane::of(true, Port::new(port)).0), [6, 1, 5, 0, 4]);
    assert_eq!([Counter::SessionsGivenWay as usize, Counter::SessionsOnSharedPorts as usize], [9, 10]);
    assert_eq!([Direction::OUTBOUND.answer_bit(), Direction::INBOUND.answer_bit()], [4, 8]);
    assert_eq!(Counter::TranslatedByTcFast as usize, 11);
    assert_eq!([Role::OWN, Role::EXTERNAL, Role::DEDICATED, Role::ANSWERED], [0x100, 0x200, 0x400, 0x800]);
    assert_eq!([Topic::Address as u8, Topic::Range as u8, Topic::Chosen as u8], [1, 7, 9]);
    assert_eq!((Endpoint::RANGE, Port::QUERIER.number(), Address(0x0500_0000).tag()), (255, 1, 6));
    assert_eq!(DropReason::VisitorQuota.index(), 46);
}

/// With another hash, no stored entry would be found.
#[test]
fn every_key_keeps_its_home() {
    let near = Endpoint::new(17, Address(0x0a01_a8c0), Port(5000));
    let key =
        FlowKey { near, remote_address: Address(7), remote_port: Port(53), direction: Direction::INBOUND };
    assert_eq!(
        [Endpoint::home(&near.words(), &[1, 2], 1000), FlowKey::home(&key.words(), &[1, 2], 1000)],
        [637, 21]
    );
}
