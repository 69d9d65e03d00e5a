//! Behind a one-to-one NAT, whose address is configured or learnt.

use std::net::Ipv4Addr;

use super::*;
use crate::table::testing::GATEWAY;

const OUTER: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const NEXT: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);

fn behind(source: OuterSource, toml: &str) -> Bench {
    let mut bench = configured(toml);
    bench.table.set_outer_sources(vec![source]);
    bench.settle();
    bench
}

fn learn(bench: &mut Bench, public: Ipv4Addr) {
    let learnt = Learnt { external: bench.table.view().external_address().unwrap(), public: public.into() };
    bench.table.set_learnt(UplinkId::FIRST, Some(learnt), bench.now);
    bench.settle();
}

fn listed(bench: &Bench) -> Vec<IpAddr> {
    bench.table.iter().map(|it| it.public().ip()).collect()
}

fn changes(bench: &mut Bench) -> Vec<Change> {
    std::iter::from_fn(|| bench.table.poll_change()).filter(|it| *it != Change::Listing).collect()
}

#[test]
fn clients_and_forwards_have_the_outer_address_and_a_client_may_insist_on_it() {
    let forward = "[[forward]]\nprotocol = 'tcp'\nexternal_port = 80\ninternal = '192.168.1.20'";
    let mut bench = behind(OuterSource::Configured(OUTER), forward);
    let insisting = |address: IpAddr| Request {
        suggestion: Suggestion { address: Some(address), ..Suggestion::exactly(Port(9000)) },
        ..pcp("192.168.1.10:8000", 1)
    };
    assert_eq!(open(&mut bench, insisting(EXTERNAL)), Err(Refusal::AddressUnavailable));
    for _new_and_renewed in 0..2 {
        let mapping = open(&mut bench, insisting(OUTER.into())).unwrap();
        assert_eq!((mapping.external(), mapping.public()), ((EXTERNAL, 9000).into(), (OUTER, 9000).into()));
    }
    assert_eq!(listed(&bench), [OUTER; 2]);

    bench.table.set_outer_sources(Vec::new());
    bench.settle();
    assert_eq!((listed(&bench), bench.table.public_address()), (vec![EXTERNAL; 2], Some(EXTERNAL)));
}

#[test]
fn a_new_outer_address_moves_each_mapping_and_begins_an_epoch() {
    let mut bench = behind(OuterSource::Stun, "");
    assert_eq!(bench.table.public_address(), None);
    learn(&mut bench, OUTER);
    let id = open(&mut bench, pcp("192.168.1.10:8000", 1)).unwrap().id;
    bench.advance(Duration::from_mins(1));
    changes(&mut bench);

    // A new WAN address behind the same outer one is no news to a client.
    let renumbered = IpAddr::from([10, 0, 0, 2]);
    bench.table.set_addresses(Some(renumbered), vec![GATEWAY]);
    bench.settle();
    assert_eq!((listed(&bench), bench.table.public_address()), (vec![OUTER.into()], None));
    learn(&mut bench, OUTER);
    assert!(changes(&mut bench).iter().all(|it| *it == Change::PublicAddress));
    assert_eq!(bench.table.epoch(bench.now), 60);

    learn(&mut bench, NEXT);
    assert_eq!(changes(&mut bench), [Change::PublicAddress, Change::Epoch, Change::Moved(id)]);
    assert_eq!((listed(&bench), bench.table.epoch(bench.now)), (vec![NEXT.into()], 0));
}

#[test]
fn a_request_under_way_ends_with_the_new_outer_address_whether_or_not_it_is_stored() {
    for is_durable in [true, false] {
        let mut bench = behind(OuterSource::Configured(OUTER), "");
        open(&mut bench, pcp("192.168.1.10:8000", 1)).unwrap();
        bench.submit(Command::Open(pcp("192.168.1.10:8000", 1)));
        bench.table.drive(&mut bench.kernel, bench.now);
        assert!(bench.table.take_writes().is_some());
        bench.table.set_outer_sources(vec![OuterSource::Configured(NEXT)]);
        bench.table.drive(&mut bench.kernel, bench.now);
        bench.table.stored(is_durable);
        bench.settle();
        assert_eq!(listed(&bench), [NEXT], "{is_durable}");
    }
}

#[test]
fn what_upstream_grants_wins_for_as_long_as_it_is_asked() {
    let mut bench = behind(OuterSource::Configured(OUTER), "");
    bench.table.set_relaying(true, bench.now);
    bench.table.set_public_address(Some(public(0).ip()), bench.now);
    assert_eq!(relayed(&mut bench, pcp("192.168.1.10:8000", 1), 7000).public(), public(7000));
    assert_eq!(
        (bench.table.public_address(), bench.table.view().outer_address()),
        (Some(public(0).ip()), None)
    );

    bench.table.set_relaying(false, bench.now);
    bench.settle();
    assert_eq!((listed(&bench), bench.table.public_address()), (vec![OUTER.into()], Some(OUTER.into())));
}

#[test]
fn each_uplink_has_its_own_outer_address() {
    let mut bench = behind(OuterSource::Configured(OUTER), "[[uplink]]\ninterface = 'lte'");
    let (externals, standby) = (vec![Some(EXTERNAL), Some(IpAddr::from([10, 0, 0, 2]))], UplinkId::at(1));
    bench.table.set_uplinks(externals.clone(), UplinkId::FIRST, vec![GATEWAY]);
    bench.table.report_from(standby, Report::Relaying(false), bench.now);
    let id = open(&mut bench, upnp("192.168.1.10:8000", 8080)).unwrap().id;
    let mirrored =
        |bench: &Bench| Vec::from_iter(bench.table.view().mirrors_of(id).map(|it| it.public().ip()));
    assert_eq!(mirrored(&bench), [externals[1].unwrap()]);

    bench.table.set_outer_sources([OUTER, NEXT].map(OuterSource::Configured).into());
    bench.settle();
    assert_eq!((listed(&bench), mirrored(&bench)), (vec![OUTER.into()], vec![NEXT.into()]));
    bench.table.set_uplinks(externals, standby, vec![GATEWAY]);
    bench.settle();
    assert_eq!((listed(&bench), mirrored(&bench)), (vec![NEXT.into()], vec![OUTER.into()]));
}
