//! Relaying by NAT-PMP, and the choice among the protocols.

use std::time::Duration;

use super::cascade::{Cascade, ROUTER};
use super::igd::Igd;
use super::{WEEK, add, add_any, forward, result_of};
use crate::admin::UpstreamState;
use crate::config::UpstreamProtocol::{self, NatPmp, Pcp, Upnp};
use crate::table::testing::EXTERNAL;
use crate::table::{Command, Owner, Shortfall};
use crate::wire::pcp::{ResultCode, SERVER_PORT};

pub fn between(order: &[UpstreamProtocol], served: &[UpstreamProtocol]) -> Cascade {
    let mut cascade = Cascade::new(|home, carrier| {
        home.upstream.protocols = order.into();
        (carrier.pcp.enabled, carrier.pcp.natpmp) = (served.contains(&Pcp), served.contains(&NatPmp));
    });
    cascade.igd = served.contains(&Upnp).then(|| Igd::new("WANIPConnection:1"));
    cascade
}

fn by_natpmp() -> Cascade {
    let mut cascade = between(&UpstreamProtocol::ALL, &[NatPmp]);
    cascade.wait(10);
    assert_eq!((cascade.state(), cascade.protocol()), (UpstreamState::Relaying, Some(NatPmp)));
    cascade
}

#[test]
fn the_first_protocol_that_the_router_serves_is_used() {
    let all = UpstreamProtocol::ALL;
    for order in [&all[..], &[Upnp, NatPmp, Pcp], &[NatPmp, Pcp], &[Upnp]] {
        for set in 0..8 {
            let served = Vec::from_iter((0..3).filter(|bit| set & 1 << bit != 0).map(|bit| all[bit]));
            let mut cascade = between(order, &served);
            cascade.wait(5);
            let expected = order.iter().copied().find(|it| served.contains(it));
            assert_eq!(cascade.protocol(), expected, "{order:?} below {served:?}");
            assert_eq!(cascade.open(add(8080)).assigned().is_some(), expected.is_some());
        }
    }
}

#[test]
fn the_default_asks_in_no_other_protocol_than_pcp() {
    let mut cascade = between(&[Pcp], &[NatPmp, Upnp]);
    cascade.wait(3600);
    assert_eq!(cascade.state(), UpstreamState::Searching);
    assert!(cascade.sent.iter().all(|it| it[0] == 2) && cascade.igd().contacted.is_empty());
}

#[test]
fn a_router_that_comes_up_at_any_moment_is_asked_in_the_best_protocol() {
    for late in 0..40 {
        let mut cascade = between(&UpstreamProtocol::ALL, &UpstreamProtocol::ALL);
        cascade.requests_lost = 1.0;
        cascade.wait(late);
        cascade.requests_lost = 0.0;
        cascade.wait(15);
        assert_eq!(cascade.protocol(), Some(Pcp), "after {late} s");
        // Nor does an outage cost it that protocol.
        cascade.requests_lost = 1.0;
        cascade.wait(600 + late);
        cascade.requests_lost = 0.0;
        cascade.wait(15);
        assert_eq!(
            (cascade.protocol(), cascade.state()),
            (Some(Pcp), UpstreamState::Relaying),
            "after {late} s"
        );
    }
}

#[test]
fn a_pcp_server_that_refuses_everything_gives_way_to_a_protocol_that_works() {
    for (served, expected) in [(&[Pcp, Upnp][..], Upnp), (&[Pcp], Pcp)] {
        let mut cascade = between(&UpstreamProtocol::ALL, served);
        cascade.quirk = Some(Box::new(|_| Err(ResultCode::NOT_AUTHORIZED)));
        cascade.wait(5);
        assert_eq!(cascade.protocol(), Some(expected));
    }
}

#[test]
fn mappings_move_to_the_protocol_of_a_router_that_has_been_replaced() {
    let mut cascade = between(&UpstreamProtocol::ALL, &[Pcp]);
    cascade.wait(5);
    cascade.open(add(8080));
    cascade.carrier.config.pcp.enabled = false;
    cascade.igd = Some(Igd::new("WANIPConnection:1"));
    cascade.wait(310);
    assert_eq!((cascade.protocol(), cascade.igd().ports()), (Some(Upnp), vec![(8080, 8080)]));
}

#[test]
fn a_reload_moves_mappings_from_one_protocol_to_another_on_their_ports() {
    let mut cascade = between(&[Pcp], &[Pcp, NatPmp]);
    cascade.wait(5);
    let mapping = cascade.open(add(8080));
    for protocol in [NatPmp, Pcp] {
        cascade.reload(|config| config.upstream.protocols = vec![protocol]);
        cascade.wait(5);
        let owners = Vec::from_iter(cascade.upstream().iter().map(|it| it.owner == Owner::NatPmp));
        assert_eq!((owners, cascade.home.table.get(mapping.id)), (vec![protocol == NatPmp], Some(&mapping)));
    }
}

#[test]
fn natpmp_keeps_a_mapping_over_a_bad_link_and_deletes_it() {
    let mut cascade = by_natpmp();
    let mapping = cascade.open(add(8080));
    assert_eq!(mapping.public(), (EXTERNAL, 8080).into());
    let upstream = cascade.upstream()[0].id;
    (cascade.requests_lost, cascade.replies_lost) = (0.2, 0.2);
    cascade.wait(WEEK / 7);
    assert_eq!(cascade.upstream()[0].id, upstream, "a mapping that had lapsed would have a new id");
    cascade.run(Command::CloseAll(vec![mapping.id])).unwrap();
    cascade.wait(60);
    assert!(cascade.is_closed());
}

#[test]
fn natpmp_cannot_insist_so_a_port_that_will_not_do_is_given_back() {
    let mut cascade = by_natpmp();
    cascade.occupy(8080);
    assert_eq!(result_of(cascade.run(Command::Open(add(8080)))), ResultCode::CANNOT_PROVIDE_EXTERNAL);
    assert!(cascade.is_closed());
    assert_ne!(cascade.open(add_any(8080)).public().port(), 8080);
}

#[test]
fn natpmp_notices_a_restart_and_a_new_address_without_an_announcement() {
    let mut cascade = by_natpmp();
    let ids = Vec::from_iter((2000..2200).map(|port| cascade.open(add(port)).id));
    for address in [EXTERNAL, [203, 0, 113, 99].into()] {
        cascade.wait(60);
        cascade.replace_carrier(address);
        cascade.wait(15);
        assert_eq!(cascade.upstream().len(), ids.len());
        let publics = ids.iter().map(|&id| cascade.home.table.get(id).unwrap().public());
        assert!(publics.eq((2000..2200).map(|port| (address, port).into())));
    }
}

#[test]
fn a_router_that_stops_giving_its_address_is_asked_in_the_other_protocols() {
    let mut cascade = between(&UpstreamProtocol::ALL, &[Upnp]);
    cascade.wait(5);
    cascade.open(add(8080));
    cascade.igd().address = None;
    cascade.carrier.config.pcp.natpmp = true;
    cascade.wait(30);
    assert_eq!((cascade.protocol(), cascade.upstream().len()), (Some(NatPmp), 1));
}

#[test]
fn the_refusal_of_a_pcp_request_is_not_taken_for_that_of_a_natpmp_mapping() {
    let mut cascade = by_natpmp();
    cascade.requests_lost = 1.0;
    let ticket = cascade.home.submit(Command::Open(add(8080)));
    cascade.wait(0);
    let refusal = [0, 130, 0, 1, 0, 0, 0, 10];
    assert!(cascade.home.receive_by(&mut cascade.relay, (ROUTER, SERVER_PORT).into(), &refusal).is_err());
    cascade.requests_lost = 0.0;
    cascade.wait(1);
    assert!(cascade.home.outcome(ticket).unwrap().is_ok());
}

#[test]
fn a_forward_that_stalls_a_natpmp_router_is_named_and_backs_off() {
    let mut cascade = by_natpmp();
    cascade.reload(|config| config.forward = vec![forward("443")]);
    let asked =
        |it: &Cascade| it.sent.iter().filter(|it| it.starts_with(&[0, 2, 0, 0, 1, 187, 1, 187])).count();
    // Each request for the port makes the router deaf for ten seconds.
    let (mut seen, mut deaf_for) = (0, 0_u32);
    cascade.requests_lost = 1.0;
    for _ in 0..1000 {
        cascade.wait(1);
        deaf_for = if std::mem::replace(&mut seen, asked(&cascade)) < seen {
            10
        } else {
            deaf_for.saturating_sub(1)
        };
        let is_due = cascade.home.table.next_deadline() <= Some(cascade.home.now + Duration::from_secs(1));
        cascade.requests_lost = if deaf_for > 0 || is_due { 1.0 } else { 0.0 };
    }
    // Three tries after 0, 30, 90, 210, 450 and 930 seconds.
    assert_eq!(seen, 3 * 6);
    let view = cascade.home.table.view();
    assert!(matches!(view.iter().find_map(|it| view.shortfall(it)), Some(Shortfall::Refused(_))));
    cascade.open(add(8080));
}
