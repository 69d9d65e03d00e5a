//! A refusal concerns one mapping, and a deletion that is not answered is not forgotten.

use super::cascade::Cascade;
use super::{add, add_any, forward};
use crate::net::Nonce;
use crate::table::testing::EXTERNAL;
use crate::table::{Command, Owner, PcpData, Refusal, Request, Shortfall};
use crate::wire::pcp::{Lifetime, Operation, ResultCode};

fn is_about(request: &crate::wire::pcp::Request, port: u16) -> bool {
    matches!(request.operation, Operation::Map(map) if map.internal_port.0 == port)
}

#[test]
fn no_refusal_of_a_mapping_or_of_its_deletion_blocks_another() {
    for result in (1..=13).map(ResultCode).filter(|&it| it != ResultCode::ADDRESS_MISMATCH) {
        let mut cascade = Cascade::relaying();
        let doomed = cascade.open(add(7000));
        cascade.quirk = Some(Box::new(move |request| {
            if is_about(request, 443) || request.lifetime == Lifetime::ZERO { Err(result) } else { Ok(()) }
        }));
        cascade.reload(|config| config.forward = vec![forward("443")]);
        cascade.run(Command::CloseAll(vec![doomed.id])).unwrap();
        for port in 8080..8090 {
            let start = cascade.home.now;
            cascade.open(add(port));
            assert_eq!(cascade.home.now, start, "{result}");
            cascade.wait(11);
        }
        let view = cascade.home.table.view();
        let shortfalls = Vec::from_iter(view.iter().filter_map(|it| view.shortfall(it)));
        let is_named = matches!(shortfalls[..], [Shortfall::Refused(Refusal::Upstream { result: it, .. })] if it == result.0);
        assert!(is_named, "{result}: {shortfalls:?}");
    }
}

#[test]
fn a_refused_forward_backs_off_until_a_reload() {
    let mut cascade = Cascade::relaying();
    cascade.quirk =
        Some(Box::new(|it| if is_about(it, 4430) { Err(ResultCode::NO_RESOURCES) } else { Ok(()) }));
    cascade.reload(|config| config.forward = vec![forward("4430")]);
    cascade.wait(3600);
    // After 0, 30, 90, 210, 450, 930, 1,890 and 2,850 seconds.
    assert_eq!(cascade.sent.iter().filter(|it| is_about(&super::cascade::parse(it), 4430)).count(), 8);
    cascade.quirk = None;
    cascade.reload(|_| {});
    cascade.wait(0);
    assert_eq!(cascade.upstream().len(), 1);
}

#[test]
fn a_deletion_that_was_never_answered_goes_on_after_restarts() {
    let mut cascade = Cascade::relaying();
    let mapping = cascade.open(add(8080));
    cascade.requests_lost = 1.0;
    cascade.run(Command::CloseAll(vec![mapping.id])).unwrap();
    for _ in 0..3 {
        cascade.wait(60);
        cascade.restart_home();
        assert_eq!((cascade.home.disk.len(), cascade.upstream().len()), (1, 1));
    }
    cascade.requests_lost = 0.0;
    cascade.wait(0);
    assert!(cascade.is_closed());
}

#[test]
fn a_leftover_gives_way_to_a_new_mapping_of_its_port_whatever_its_nonce() {
    let by = |nonce| Owner::Pcp(PcpData::new(Nonce([nonce; 12]), add(8080).internal.endpoint()));
    for owner in [by(1), by(2)] {
        let mut cascade = Cascade::relaying();
        let old = cascade.open(Request { owner: by(1), ..add_any(8080) });
        cascade.requests_lost = 1.0;
        cascade.run(Command::CloseAll(vec![old.id])).unwrap();
        cascade.wait(600);
        cascade.requests_lost = 0.0;
        let new = cascade.open(Request { owner, ..add_any(8080) });
        cascade.restart_home();
        cascade.wait(100);
        assert_eq!(Vec::from_iter(cascade.upstream().iter().map(|it| it.external())), [new.public()]);
        assert_eq!(Vec::from_iter(cascade.home.disk.keys()), [&new.id]);
    }
}

#[test]
fn a_refused_forward_is_asked_for_again_when_the_server_restarts() {
    let mut cascade = Cascade::relaying();
    cascade.occupy(4430);
    cascade.reload(|config| config.forward = vec![forward("4430")]);
    cascade.wait(2000);
    cascade.replace_carrier(EXTERNAL);
    cascade.announce();
    cascade.wait(5);
    assert_eq!(cascade.upstream().len(), 1);
}
