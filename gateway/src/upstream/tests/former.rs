//! A router keeps nothing of a gateway that has turned away from it, whether by a reload or a restart.

use super::add;
use super::cascade::{Cascade, WAN};
use super::igd::Igd;
use super::protocols::between;
use crate::config::UpstreamProtocol::{NatPmp, Pcp, Upnp};
use crate::config::{Config, UpstreamMode};
use crate::net::UplinkId;
use crate::table::Owner;

/// Below a router that has only permanent leases, with one entry of the gateway's and one of a neighbour's.
fn with_an_entry() -> Cascade {
    let mut cascade = Cascade::by_upnp(Igd { refuses_leases: Some(725), ..Igd::new("WANIPConnection:1") });
    cascade.igd().occupy(22, "100.64.0.3:22");
    cascade.open(add(8080));
    cascade
}

fn turn_off(config: &mut Config) {
    config.upstream.mode = UpstreamMode::Off;
}

#[track_caller]
fn assert_nothing_is_left(cascade: &mut Cascade) {
    cascade.wait(30);
    assert_eq!(cascade.igd().ports(), [(22, 22)]);
    assert_eq!(cascade.relay.records("wan", UplinkId::FIRST).count(), 0);
    assert_eq!(cascade.relay.status(&cascade.home.table, UplinkId::FIRST).leftovers, 0);
}

#[test]
fn a_restart_with_relaying_or_the_protocol_off_deletes_the_entries() {
    for change in [turn_off, |config: &mut Config| config.upstream.protocols = vec![Pcp]] {
        for lacks in [None, Some("GetGenericPortMappingEntry")] {
            let mut cascade = with_an_entry();
            cascade.igd().lacks = Vec::from_iter(lacks);
            change(&mut cascade.home.config);
            cascade.restart_home();
            assert_nothing_is_left(&mut cascade);
            assert_eq!(cascade.home.table.iter().count(), 1);
        }
    }
}

#[test]
fn a_departure_goes_on_after_a_crash() {
    let mut cascade = with_an_entry();
    cascade.requests_lost = 1.0;
    cascade.reload(turn_off);
    for _ in 0..3 {
        cascade.wait(60);
        cascade.restart_home();
    }
    cascade.requests_lost = 0.0;
    assert_nothing_is_left(&mut cascade);
}

#[test]
fn relaying_may_be_turned_off_while_the_uplink_has_no_address() {
    let mut cascade = with_an_entry();
    cascade.home.table.set_addresses(None, Vec::new());
    cascade.wait(5);
    cascade.reload(turn_off);
    cascade.wait(5);
    cascade.home.table.set_addresses(Some(WAN), vec![WAN]);
    assert_nothing_is_left(&mut cascade);
}

#[test]
fn a_restart_that_changes_nothing_never_closes_a_port() {
    let mut cascade = with_an_entry();
    cascade.restart_home();
    // As at a boot, the default route comes after the address.
    cascade.relay.set_router(None);
    for second in 0..30 {
        if second == 10 {
            cascade.reload(|_| {});
        }
        cascade.wait(1);
        assert_eq!(cascade.igd().ports(), [(22, 22), (8080, 8080)], "after {second} s");
    }
    assert_eq!(cascade.relay.records("wan", UplinkId::FIRST).count(), 1);
}

#[test]
fn a_restart_into_a_better_protocol_first_deletes_what_the_old_one_made() {
    for old in [NatPmp, Upnp] {
        let mut cascade = between(&[old], &[Pcp, NatPmp, Upnp]);
        cascade.wait(5);
        let mapping = cascade.open(add(8080));
        cascade.home.config.upstream.protocols = vec![Pcp, old];
        cascade.restart_home();
        cascade.wait(15);
        let by_pcp = Vec::from_iter(cascade.upstream().iter().map(|it| matches!(it.owner, Owner::Pcp(_))));
        assert_eq!((by_pcp, cascade.igd().ports()), (vec![true], Vec::new()), "{old:?}");
        assert_eq!(cascade.home.table.get(mapping.id), Some(&mapping));
    }
}
