//! Keeping public ports through trouble upstream (RFC 6970 §5.9 and §5.10).

use std::collections::BTreeSet;

use super::*;
use crate::table::Change;

const RENUMBERED: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(100, 64, 0, 77));
const HOUR: u64 = 3600;

impl Cascade {
    fn renumber(&mut self) {
        self.home.table.set_addresses(Some(RENUMBERED), vec![RENUMBERED]);
    }

    fn changes(&mut self) -> Vec<Change> {
        std::iter::from_fn(|| self.home.table.poll_change()).collect()
    }
}

#[test]
fn a_fresh_external_port_wins_back_a_public_port_that_traffic_displaced() {
    let mut cascade = Cascade::relaying();
    let before = cascade.open(add(8080));
    cascade.replace_carrier(EXTERNAL);
    // Such a server gives a mapping the port that its flows already have, or nothing.
    cascade.quirk = Some(Box::new(|request| match request.operation {
        crate::wire::pcp::Operation::Map(map) if map.internal_port.0 == 8080 => {
            Err(ResultCode::CANNOT_PROVIDE_EXTERNAL)
        }
        _ => Ok(()),
    }));
    cascade.changes();
    cascade.announce();
    cascade.wait(5);
    let after = cascade.home.table.get(before.id).unwrap().clone();
    assert_ne!(after.external(), before.external());
    assert_eq!((after.public(), cascade.upstream()[0].internal), (before.public(), after.external().into()));
    assert_eq!(cascade.home.kernel.ports.keys().collect::<Vec<_>>(), [&(Protocol::TCP, after.external())]);
    assert_eq!(cascade.home.disk[&before.id].mapping, after);
    assert!(!cascade.changes().iter().any(|change| matches!(change, Change::Moved(_) | Change::Lost(_))));
}

#[test]
fn a_mapping_waits_for_the_port_that_its_old_wan_address_holds() {
    for restarts in [false, true] {
        let mut cascade = Cascade::new(|_, carrier| carrier.pcp.max_lifetime = Duration::from_secs(HOUR));
        cascade.wait(0);
        let mapping = cascade.open(add(8080));
        cascade.renumber();
        if restarts {
            // The new address is in force, but no mapping on disk has it.
            let disk = cascade.home.disk.clone();
            cascade.home.settle();
            cascade.home.disk = disk;
            cascade.restart_home();
        }
        cascade.wait(HOUR + 60);
        assert_eq!(cascade.upstream(), []);
        cascade.carrier.kernel.holds.clear();
        cascade.wait(30);
        let upstream = cascade.upstream().remove(0);
        assert_eq!(upstream.internal, SocketAddr::new(RENUMBERED, 8080).into());
        assert_eq!(cascade.home.table.get(mapping.id).unwrap().public(), upstream.external());
        assert_eq!(upstream.external(), mapping.public());
    }
}

#[test]
fn a_port_that_outlasts_the_old_wan_address_is_given_up() {
    let mut cascade = Cascade::new(|_, carrier| carrier.pcp.max_lifetime = Duration::from_secs(HOUR));
    cascade.wait(0);
    cascade.open(add(8080));
    cascade.replace_carrier(EXTERNAL);
    cascade.occupy(8080);
    cascade.renumber();
    cascade.wait(4 * HOUR);
    assert!(cascade.is_closed());
    assert!(cascade.changes().iter().any(|change| matches!(change, Change::Lost(_))));
}

#[test]
fn an_unsolicited_update_moves_a_proxied_mapping_and_is_passed_on() {
    let mut cascade = Cascade::relaying();
    let id = cascade.open(Request { owner: Owner::NatPmp, ..add_any(8080) }).id;
    let mut update = crate::wire::pcp::Response::parse(cascade.replies.last().unwrap()).unwrap();
    let crate::wire::pcp::Operation::Map(map) = &mut update.operation else { panic!("{update:?}") };
    map.external.set_port(9090);
    cascade.changes();
    assert_eq!(cascade.inject(ROUTER, &update.emit()), Ok(()));
    assert_eq!(cascade.home.table.get(id).unwrap().public().port(), 9090);
    assert!(cascade.changes().contains(&Change::Moved(id)));
}

#[test]
fn renewals_are_spread_out() {
    let mut cascade = Cascade::new(|_, carrier| carrier.pcp.max_lifetime = Duration::from_secs(800));
    cascade.wait(0);
    (2000..2100).for_each(|port| drop(cascade.open(add(port))));
    let per_second: BTreeSet<usize> = (0..500)
        .map(|_| {
            cascade.sent.clear();
            cascade.wait(1);
            cascade.sent.len()
        })
        .collect();
    assert!((1..10).contains(per_second.last().unwrap()), "{per_second:?}");
}

#[test]
fn a_deleted_public_port_is_asked_for_again_from_its_former_external_port() {
    let mut cascade = Cascade::relaying();
    cascade.occupy(8080);
    let first = cascade.open(add_any(8080));
    cascade.run(Command::CloseAll(vec![first.id])).unwrap();
    let again = cascade.open(add(first.public().port()));
    assert_eq!((again.external(), again.public()), (first.external(), first.public()));
}

#[test]
fn a_delete_during_an_outage_reaches_the_carrier_afterwards() {
    let mut cascade = Cascade::relaying();
    let id = cascade.open(add(8080)).id;
    cascade.requests_lost = 1.0;
    cascade.run(Command::CloseAll(vec![id])).unwrap();
    cascade.wait(600);
    assert_eq!((cascade.home.kernel.ports.len(), cascade.upstream().len()), (0, 1));
    cascade.requests_lost = 0.0;
    cascade.wait(1200);
    assert!(cascade.is_closed());
}
