//! Relaying to a router that serves UPnP alone, and each of such routers' quirks.

use std::net::{IpAddr, SocketAddr};

use super::cascade::{Cascade, WAN};
use super::igd::Igd;
use super::{add, add_any, forward, result_of};
use crate::admin::UpstreamState;
use crate::config::{UpstreamMode, UpstreamProtocol};
use crate::net::{Nonce, Port, Protocol, UplinkId};
use crate::table::testing::EXTERNAL;
use crate::table::{Command, Mapping, Owner, PcpData, Refusal, Request, Shape, Shortfall, Suggestion};
use crate::wire::pcp::ResultCode;

const IP1: &str = "WANIPConnection:1";
const IP2: &str = "WANIPConnection:2";
const NEIGHBOUR: &str = "100.64.0.3:1";

impl Cascade {
    /// With every protocol on, before the router has been found.
    pub fn below(igd: Igd) -> Self {
        let mut cascade = Self::new(|home, carrier| {
            home.upstream.protocols = UpstreamProtocol::ALL.into();
            (carrier.pcp.enabled, carrier.pcp.natpmp) = (false, false);
        });
        cascade.igd = Some(igd);
        cascade
    }

    pub fn by_upnp(igd: Igd) -> Self {
        let mut cascade = Self::below(igd);
        cascade.wait(5);
        assert_eq!(
            (cascade.state(), cascade.protocol()),
            (UpstreamState::Relaying, Some(UpstreamProtocol::Upnp))
        );
        cascade
    }

    pub fn igd(&mut self) -> &mut Igd {
        self.igd.as_mut().unwrap()
    }

    fn close(&mut self, mapping: &Mapping) {
        self.run(Command::CloseAll(vec![mapping.id])).unwrap();
    }

    /// The port stays open through many leases, with no gap, and then closes.
    fn assert_holds(&mut self, mapping: &Mapping) {
        let ports = (mapping.public().port(), mapping.external().port());
        for _ in 0..15 {
            self.wait(1000);
            assert!(self.igd().ports().contains(&ports));
        }
        assert_eq!(self.home.table.get(mapping.id), Some(mapping));
        self.close(mapping);
        assert!(!self.igd().ports().contains(&ports));
    }
}

/// What a NAT-PMP client asks for.
fn any_port(port: u16) -> Request {
    Request { owner: Owner::NatPmp, ..add_any(port) }
}

#[test]
fn each_kind_of_connection_maps_renews_and_deletes() {
    for services in [&[IP1][..], &[IP2], &[IP1, "WANPPPConnection:1"]] {
        let mut cascade =
            Cascade::by_upnp(Igd { services: services.into(), hears_unicast: false, ..Igd::new(IP1) });
        assert_eq!(cascade.home.table.public_address(), Some(EXTERNAL));
        let mapping = cascade.open(Request { description: Some("Cat & Mouse".into()), ..add(8080) });
        let entry = cascade.igd().entries.values().next().unwrap().clone();
        assert_eq!((entry.inside, mapping.public()), ((WAN, 8080).into(), (EXTERNAL, 8080).into()));
        assert!(entry.description.starts_with("portgate-") && entry.description.ends_with(" Cat _ Mouse"));
        cascade.assert_holds(&mapping);
        assert!(cascade.home.disk.is_empty());
    }
}

#[test]
fn a_router_with_only_permanent_leases_has_the_entry_until_the_lease_here_ends() {
    for code in [725, 402] {
        let mut cascade = Cascade::by_upnp(Igd { refuses_leases: Some(code), ..Igd::new(IP1) });
        cascade.open(Request { lease: Some(std::time::Duration::from_secs(600)), ..add(8080) });
        cascade.wait(599);
        assert_eq!(cascade.igd().entries.values().map(|it| it.expires).collect::<Vec<_>>(), [None]);
        cascade.wait(2);
        assert_eq!(cascade.igd().ports(), []);
    }
}

#[test]
fn a_router_that_needs_equal_ports_gets_them() {
    let mut cascade = Cascade::by_upnp(Igd { needs_equal_ports: true, ..Igd::new(IP2) });
    cascade.igd().occupy(7000, NEIGHBOUR);
    // The host's flows have port 5000 here, which a PCP client's mapping takes over if it can.
    let internal = add(5000).internal;
    cascade.home.kernel.add_implicit(Protocol::TCP, internal, (WAN, 5000).into());
    let owner = Owner::Pcp(PcpData::new(Nonce([1; 12]), internal.endpoint()));
    let insisting = cascade.open(Request { owner, suggestion: Suggestion::exactly(Port(6000)), ..add(5000) });
    assert_eq!((insisting.external().port(), insisting.public().port()), (6000, 6000));
    let content = cascade.open(any_port(7000));
    assert_eq!(content.external().port(), content.public().port());
    assert_ne!(content.public().port(), 7000);
    assert_eq!(result_of(cascade.run(Command::Open(add(7000)))), ResultCode::CANNOT_PROVIDE_EXTERNAL);
    assert_eq!(cascade.igd().entries.len(), 3);
}

#[test]
fn a_taken_port_is_replaced_with_or_without_add_any_port_mapping() {
    for (service, lacks, tries) in [(IP2, None, 2), (IP2, Some("AddAnyPortMapping"), 1), (IP1, None, 0)] {
        let mut cascade = Cascade::by_upnp(Igd { lacks: Vec::from_iter(lacks), ..Igd::new(service) });
        let mappings = [8080, 8081].map(|port| {
            cascade.igd().occupy(port, NEIGHBOUR);
            cascade.open(add_any(port))
        });
        assert_eq!(cascade.igd().calls.iter().filter(|it| *it == "AddAnyPortMapping").count(), tries);
        assert!(mappings.iter().all(|it| it.public().port() > 8081));
        cascade.assert_holds(&mappings[0]);
        cascade.close(&mappings[1]);
        assert_eq!(cascade.igd().ports(), [(8080, 1), (8081, 1)]);
    }
}

#[test]
fn a_router_that_allows_few_ports_gives_each_mapping_its_own() {
    let mut cascade = Cascade::by_upnp(Igd { allowed: 5000..=5010, ..Igd::new(IP2) });
    let mut mappings = [8080, 8081, 8082]
        .map(|port| cascade.open(add_any(port)))
        .map(|it| (it.public().port(), it.external().port()));
    cascade.wait(15);
    mappings.sort_unstable();
    assert_eq!(cascade.igd().ports(), mappings);
}

#[test]
fn a_router_that_renews_nothing_keeps_the_port_all_the_same() {
    let mut cascade = Cascade::by_upnp(Igd { never_renews: true, ..Igd::new(IP1) });
    let mapping = cascade.open(add(8080));
    cascade.assert_holds(&mapping);
}

#[test]
fn mappings_come_back_after_a_reboot_that_moves_the_http_port() {
    let mut cascade = Cascade::by_upnp(Igd::new(IP1));
    cascade.igd().occupy(2000, NEIGHBOUR);
    let mut ports =
        Vec::from_iter((2000..2100).map(|port| (cascade.open(add_any(port)).public().port(), port)));
    ports.sort_unstable();
    cascade.igd().reboot();
    cascade.wait(17);
    assert_eq!(cascade.igd().ports(), ports);
}

#[test]
fn entries_that_the_router_forgets_in_silence_come_back() {
    let mut cascade = Cascade::by_upnp(Igd::new(IP1));
    let ports = Vec::from_iter((2000..2020).map(|port| (cascade.open(add(port)).public().port(), port)));
    cascade.igd().entries.clear();
    cascade.wait(15);
    assert_eq!(cascade.igd().ports(), ports);
    for port in [2000, 2013, 2019] {
        cascade.igd().entries.remove(&("TCP".into(), port));
        cascade.wait(120);
        assert_eq!(cascade.igd().ports(), ports);
    }
}

#[test]
fn mappings_follow_the_routers_address_and_outlast_its_lack() {
    let mut cascade = Cascade::by_upnp(Igd::new(IP1));
    let (id, moved) = (cascade.open(add(8080)).id, IpAddr::from([203, 0, 113, 99]));
    cascade.igd().address = None;
    cascade.wait(600);
    assert_eq!(cascade.home.table.public_address(), None);
    assert_eq!(result_of(cascade.run(Command::Open(add(8081)))), ResultCode::NETWORK_FAILURE);
    cascade.igd().address = Some(moved);
    cascade.wait(15);
    assert_eq!(cascade.home.table.public_address(), Some(moved));
    assert_eq!(cascade.home.table.get(id).unwrap().public(), (moved, 8080).into());
}

#[test]
fn a_new_wan_address_takes_its_ports_along() {
    let mut cascade = Cascade::by_upnp(Igd { refuses_leases: Some(725), ..Igd::new(IP1) });
    cascade.open(add(8080));
    let renumbered = IpAddr::from([100, 64, 0, 77]);
    cascade.home.table.set_addresses(Some(renumbered), vec![renumbered]);
    cascade.wait(1);
    assert_eq!(
        Vec::from_iter(cascade.igd().entries.values().map(|it| it.inside)),
        [SocketAddr::new(renumbered, 8080)]
    );
}

#[test]
fn nothing_stays_on_the_router_after_a_crash_at_any_point() {
    for lacks in [None, Some("GetGenericPortMappingEntry")] {
        let igd = Igd { refuses_leases: Some(725), lacks: Vec::from_iter(lacks), ..Igd::new(IP1) };
        let mut cascade = Cascade::by_upnp(igd);
        let (kept, deleted) = (cascade.open(add(8080)), cascade.open(add(8081)));
        // The router has made this entry, but the gateway never hears of it.
        let unheard = cascade.igd().entries.values().next().unwrap().clone();
        cascade.requests_lost = 1.0;
        cascade.home.submit(Command::Open(add(8082)));
        cascade.home.submit(Command::CloseAll(vec![deleted.id]));
        cascade.wait(1);
        cascade
            .igd()
            .entries
            .insert(("TCP".into(), 8082), super::igd::Entry { inside: (WAN, 8082).into(), ..unheard });
        for _ in 0..3 {
            cascade.restart_home();
            cascade.wait(60);
        }
        cascade.requests_lost = 0.0;
        cascade.wait(20);
        assert_eq!(cascade.igd().ports(), [(8080, 8080)]);
        assert_eq!(Vec::from_iter(cascade.home.disk.keys()), [&kept.id]);
    }
}

#[test]
fn entries_that_a_lost_store_knew_are_tidied_away_and_no_others() {
    let mut cascade = Cascade::by_upnp(Igd { refuses_leases: Some(725), ..Igd::new(IP1) });
    cascade.igd().occupy(8081, "100.64.0.2:22");
    for port in [8080, 8082, 8083] {
        cascade.open(add(port));
    }
    cascade.home.disk.clear();
    cascade.restart_home();
    cascade.wait(10);
    assert_eq!(cascade.igd().ports(), [(8081, 22)]);
}

#[test]
fn an_entry_that_the_routers_owner_made_is_neither_overwritten_nor_deleted() {
    let mut cascade = Cascade::by_upnp(Igd::new(IP1));
    cascade.igd().occupy(2222, "100.64.0.2:22");
    cascade.igd().occupy(8080, "100.64.0.2:8080");
    let before = cascade.igd().entries.clone();
    assert_eq!(result_of(cascade.run(Command::Open(add(2222)))), ResultCode::CANNOT_PROVIDE_EXTERNAL);
    let mapping = cascade.open(add(8080));
    cascade.wait(20_000);
    cascade.close(&mapping);
    assert_eq!(cascade.igd().entries, before);
}

#[test]
fn a_port_that_has_passed_to_a_neighbour_is_not_deleted() {
    let mut cascade = Cascade::by_upnp(Igd::new(IP1));
    let mapping = cascade.open(add(8080));
    cascade.igd().occupy(8080, NEIGHBOUR);
    cascade.close(&mapping);
    assert_eq!(cascade.igd().ports(), [(8080, 1)]);
}

#[test]
fn a_call_that_the_router_chokes_on_holds_up_no_other() {
    let mut cascade = Cascade::by_upnp(Igd { chokes_on: Some(443), ..Igd::new(IP1) });
    cascade.reload(|config| config.forward = vec![forward("443")]);
    for port in 8080..8090 {
        let start = cascade.home.now;
        cascade.open(add(port));
        assert_eq!((cascade.home.now, cascade.state()), (start, UpstreamState::Relaying));
        cascade.wait(7);
    }
    let view = cascade.home.table.view();
    assert!(matches!(view.iter().find_map(|it| view.shortfall(it)), Some(Shortfall::Refused(_))));
}

#[test]
fn a_forwards_range_is_mapped_port_by_port_as_far_as_it_can_be() {
    let mut cascade = Cascade::by_upnp(Igd::new(IP1));
    cascade.igd().occupy(6005, NEIGHBOUR);
    cascade.reload(|config| {
        config.forward = vec![forward("5000-5003"), forward("6000-6009"), forward("7000-7999")]
    });
    cascade.wait(7300);
    let view = cascade.home.table.view();
    let granted = |count: u16| Some(Shortfall::Granted(count.try_into().unwrap()));
    assert_eq!(Vec::from_iter(view.iter().map(|it| view.shortfall(it))), [None, granted(5), granted(64)]);
    assert_eq!(cascade.igd().entries.len(), 4 + 5 + 1 + 64);
    cascade.reload(|config| config.forward.clear());
    cascade.wait(1);
    assert_eq!(cascade.igd().ports(), [(6005, 1)]);
}

#[test]
fn a_peer_and_a_map_of_one_port_share_an_entry() {
    let mut cascade = Cascade::by_upnp(Igd::new(IP1));
    let owner = Owner::Pcp(PcpData::new(Nonce([1; 12]), add(5000).internal.endpoint()));
    let map = cascade.open(Request { owner: owner.clone(), ..add_any(5000) });
    let shape = Shape::Peer("198.51.100.7:53".parse().unwrap());
    let peer = cascade.open(Request { owner, shape, suggestion: Suggestion::default(), ..add(5000) });
    assert_eq!(peer.public(), map.public());
    cascade.close(&map);
    assert_eq!(cascade.igd().ports(), [(5000, 5000)]);
    cascade.close(&peer);
    assert_eq!(cascade.igd().ports(), []);
}

#[test]
fn a_description_on_another_host_is_not_fetched() {
    let mut cascade = Cascade::below(Igd { http: "100.64.0.9:80".parse().unwrap(), ..Igd::new(IP1) });
    cascade.wait(60);
    assert_eq!((cascade.state(), &cascade.igd().contacted[..]), (UpstreamState::Searching, &[][..]));
}

#[test]
fn silence_fails_a_request_in_time_and_the_router_is_found_again() {
    let mut cascade = Cascade::by_upnp(Igd::new(IP2));
    cascade.replies_lost = 1.0;
    assert_eq!(cascade.run(Command::Open(add(8080))), Err(Refusal::UpstreamSilent));
    assert_eq!(cascade.state(), UpstreamState::Silent);
    cascade.wait(3600);
    cascade.replies_lost = 0.0;
    cascade.wait(10);
    assert_eq!((cascade.state(), cascade.igd().ports()), (UpstreamState::Relaying, Vec::new()));
    assert!(cascade.home.disk.is_empty());
}

#[test]
fn the_router_and_the_table_agree_after_a_lossy_spell() {
    let mut cascade = Cascade::by_upnp(Igd { refuses_leases: Some(725), ..Igd::new(IP2) });
    (2000..2060).step_by(3).for_each(|port| cascade.igd().occupy(port, NEIGHBOUR));
    let foreign = cascade.igd().ports();
    (cascade.requests_lost, cascade.replies_lost) = (0.1, 0.1);
    for port in 2000..2060 {
        let opened = cascade.run(Command::Open(add_any(port))).ok().map(|done| super::opened(Ok(done)));
        opened.iter().filter(|_| port % 2 == 0).for_each(|it| cascade.close(it));
    }
    (cascade.requests_lost, cascade.replies_lost) = (0.0, 0.0);
    cascade.wait(60);
    let mut expected =
        Vec::from_iter(cascade.home.table.iter().map(|it| (it.public().port(), it.external().port())));
    assert!(expected.len() > 20);
    expected.extend(foreign);
    expected.sort_unstable();
    assert_eq!(cascade.igd().ports(), expected);
}

#[test]
fn a_reload_that_ends_relaying_by_upnp_deletes_the_entries() {
    for (mode, protocol) in
        [(UpstreamMode::Off, UpstreamProtocol::Upnp), (UpstreamMode::Auto, UpstreamProtocol::Pcp)]
    {
        let mut cascade = Cascade::by_upnp(Igd { refuses_leases: Some(725), ..Igd::new(IP1) });
        let id = cascade.open(add(8080)).id;
        cascade.reload(|config| (config.upstream.mode, config.upstream.protocols) = (mode, vec![protocol]));
        cascade.wait(30);
        assert_eq!(cascade.igd().ports(), []);
        assert_eq!(cascade.home.table.get(id).unwrap().public(), (WAN, 8080).into());
    }
}

#[test]
fn a_router_that_rewrites_descriptions_keeps_no_entry_of_the_gateways() {
    for text in ["UPnP", ""] {
        let mut cascade =
            Cascade::by_upnp(Igd { rewrites_to: Some(text), refuses_leases: Some(725), ..Igd::new(IP1) });
        cascade.igd().occupy(8082, "100.64.0.2:8082");
        let [first, second, by_hand] = [8080, 8081, 8082].map(|port| cascade.open(add(port)));
        cascade.wait(100);
        cascade.close(&first);
        cascade.close(&by_hand);
        cascade.restart_home();
        cascade.wait(100);
        cascade.close(&second);
        assert_eq!(cascade.igd().ports(), [(8082, 8082)]);
    }
}

#[test]
fn a_router_that_is_away_when_relaying_is_turned_off_gets_its_deletes_later() {
    let mut cascade = Cascade::by_upnp(Igd { refuses_leases: Some(725), ..Igd::new(IP1) });
    let leftovers = |it: &Cascade| it.relay.status(&it.home.table, UplinkId::FIRST).leftovers;
    cascade.open(add(8080));
    cascade.requests_lost = 1.0;
    cascade.wait(60);
    cascade.reload(|config| config.upstream.mode = UpstreamMode::Off);
    cascade.wait(600);
    assert_eq!(leftovers(&cascade), 1);
    cascade.requests_lost = 0.0;
    cascade.wait(15);
    assert_eq!((cascade.igd().ports(), leftovers(&cascade)), (Vec::new(), 0));
}
