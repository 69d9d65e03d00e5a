//! One host asks for one port by several mechanisms.

use super::*;
use crate::net::Filter;

const TO: &str = "192.168.1.10:7000";
const ALL: [Mechanism; 3] = [Mechanism::Upnp, Mechanism::Pcp, Mechanism::NatPmp];
const ORDERS: [[usize; 3]; 6] = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];

/// A request for port 9000, for so many hours.
fn by(mechanism: Mechanism, hours: u32) -> Request {
    let usual =
        Request { lease: Some(HOUR * hours), description: Some(format!("{mechanism:?}")), ..upnp(TO, 9000) };
    let suggestion = Suggestion { exact: false, ..usual.suggestion };
    match mechanism {
        Mechanism::Pcp => {
            Request { owner: pcp(TO, 1).owner, filters: Filters::Add(Vec::new()), suggestion, ..usual }
        }
        Mechanism::NatPmp => Request { owner: Owner::NatPmp, suggestion, ..usual },
        Mechanism::Upnp | Mechanism::Static => usual,
    }
}

fn end(bench: &mut Bench, mechanism: Mechanism) -> Outcome {
    match mechanism {
        Mechanism::Upnp => {
            bench.run(Command::EndLeases(mechanism, bench.table.iter().map(|it| it.id).collect()))
        }
        _ => close(bench, &by(mechanism, 1)),
    }
}

/// The table, the disk and the kernel each have the one port, which these mechanisms hold until so many hours after `start`.
#[track_caller]
fn assert_held(bench: &Bench, start: Instant, leases: &[(Mechanism, u32)]) {
    let mut expected = Vec::from_iter(leases.iter().map(|&(it, hours)| (it, Some(start + HOUR * hours))));
    expected.sort();
    let Some(last) = expected.iter().map(|it| it.1).max() else { return assert_empty(bench) };
    let [mapping] = Vec::from_iter(bench.table.iter())[..] else { panic!("not one mapping") };
    assert_eq!(
        Vec::from_iter(mapping.leases().iter().map(|it| (it.owner.mechanism(), it.expires))),
        expected
    );
    assert_eq!(Vec::from_iter(bench.disk.values().map(|it| &it.mapping)), [mapping]);
    let open = bench.kernel.ports.iter().map(|((_, external), held)| (external.port(), held.deadline));
    assert_eq!(Vec::from_iter(open), [(9000, last)]);
}

#[test]
fn a_port_asked_for_by_each_mechanism_stays_open_until_the_last_delete() {
    for (opening, closing) in ORDERS.into_iter().flat_map(|first| ORDERS.map(|second| (first, second))) {
        let mut bench = configured("policy.mappings_per_subscriber = 1");
        let (start, mut held) = (bench.now, Vec::new());
        for (mechanism, hours) in opening.map(|at| (ALL[at], at as u32 + 1)) {
            let request = by(mechanism, hours);
            let part = open(&mut bench, request.clone()).unwrap();
            assert_eq!((part.owner, Some(part.description)), (request.owner, request.description));
            assert_eq!(
                (part.target.on_nat().unwrap().port(), part.expires),
                (9000, Some(start + HOUR * hours))
            );
            held.push((mechanism, hours));
            assert_held(&bench, start, &held);
        }
        for mechanism in closing.map(|at| ALL[at]) {
            held.retain(|it| it.0 != mechanism);
            // The second delete is a retransmission.
            for _ in 0..2 {
                assert_eq!(end(&mut bench, mechanism), Ok(Done::Closed { lingers: Duration::ZERO }));
                assert_held(&bench, start, &held);
            }
            bench.restart();
            assert_held(&bench, start, &held);
        }
        open(&mut bench, upnp("192.168.1.10:7001", 9001)).expect("the quota is free again");
    }
}

#[test]
fn each_lease_of_a_joint_mapping_is_renewed_and_runs_out_by_itself() {
    for (order, restarts) in ORDERS.into_iter().flat_map(|order| [(order, false), (order, true)]) {
        let mut bench = Bench::new();
        let (start, held) = (bench.now, [(ALL[order[0]], 1), (ALL[order[1]], 2), (ALL[order[2]], 3)]);
        for (mechanism, hours) in ALL.map(|it| (it, 9)).into_iter().chain(held) {
            open(&mut bench, by(mechanism, hours)).unwrap();
        }
        for ended in 1..=3 {
            assert_eq!(bench.table.next_deadline(), Some(bench.now + HOUR));
            bench.now += HOUR;
            if restarts {
                bench.restart()
            } else {
                bench.settle()
            }
            assert_held(&bench, start, &held[ended..]);
        }
    }
}

#[test]
fn nobody_changes_what_a_joint_mapping_opens() {
    let mut bench = Bench::new();
    let start = bench.now;
    let (upnp, pcp) = (by(Mechanism::Upnp, 1), by(Mechanism::Pcp, 1));
    open(&mut bench, upnp.clone()).unwrap();
    open(&mut bench, pcp.clone()).unwrap();
    let filter = vec![Filter { prefix: "198.51.100.7/32".parse().unwrap(), port: None }];
    let (neighbour, other_nonce) = (internal("192.168.1.11:7000"), super::pcp(TO, 2));
    for (request, refusal) in [
        (Request { internal: neighbour, ..upnp.clone() }, Refusal::PortTaken),
        (suggesting(super::pcp("192.168.1.11:7000", 1), 9000), Refusal::PortTakenByOther),
        (Request { internal: internal("192.168.1.10:7001"), ..upnp.clone() }, Refusal::PortTakenByOther),
        (Request { enabled: false, ..upnp.clone() }, Refusal::PortTakenByOther),
        (Request { filters: Filters::Replace(filter.clone()), ..upnp }, Refusal::PortTaken),
        (Request { filters: Filters::Add(filter), ..pcp.clone() }, Refusal::TooManyFilters),
        (suggesting(pcp, 9001), Refusal::PortTakenByOther),
        (other_nonce.clone(), Refusal::NotOwner { remaining: Some(HOUR) }),
    ] {
        assert_eq!(open(&mut bench, request.clone()), Err(refusal), "{request:?}");
    }
    assert_eq!(close(&mut bench, &other_nonce), Err(Refusal::NotOwner { remaining: Some(HOUR) }));
    close(&mut bench, &Request { internal: neighbour, ..by(Mechanism::NatPmp, 1) }).unwrap();
    assert_held(&bench, start, &[(Mechanism::Upnp, 1), (Mechanism::Pcp, 1)]);
}

#[test]
fn a_request_for_something_else_gets_a_mapping_of_its_own() {
    let (pcp, filter) =
        (by(Mechanism::Pcp, 1), Filter { prefix: "198.51.100.0/24".parse().unwrap(), port: None });
    for (case, request, mappings) in [
        ("any port", Request { suggestion: Suggestion::default(), ..pcp.clone() }, 1),
        ("another port", suggesting(pcp.clone(), 9001), 2),
        ("a filter", Request { filters: Filters::Add(vec![filter]), ..pcp.clone() }, 2),
        ("another host", Request { internal: internal("192.168.1.11:7000"), ..pcp.clone() }, 2),
        ("a set", Request { shape: Shape::Set { size: 2.try_into().unwrap(), parity: false }, ..pcp }, 2),
    ] {
        let mut bench = Bench::new();
        open(&mut bench, by(Mechanism::Upnp, 1)).unwrap();
        let port = open(&mut bench, request).expect(case).external().port();
        assert_eq!((bench.table.iter().len(), port == 9000), (mappings, mappings == 1), "{case}");
    }
}

#[test]
fn a_failed_commit_neither_adds_a_lease_nor_ends_one() {
    let mut bench = Bench::new();
    let start = bench.now;
    open(&mut bench, by(Mechanism::Upnp, 1)).unwrap();
    open(&mut bench, by(Mechanism::Pcp, 2)).unwrap();
    bench.disk_fails = true;
    assert_eq!(open(&mut bench, by(Mechanism::NatPmp, 3)), Err(Refusal::Store));
    assert_eq!(end(&mut bench, Mechanism::Pcp), Err(Refusal::Store));
    assert_held(&bench, start, &[(Mechanism::Upnp, 1), (Mechanism::Pcp, 2)]);
    bench.disk_fails = false;
    bench.advance(HOUR);
    assert_held(&bench, start, &[(Mechanism::Pcp, 2)]);
}

#[test]
fn requests_that_arrive_together_make_one_joint_mapping_which_the_administrator_deletes_whole() {
    let mut bench = Bench::new();
    let tickets = ALL.map(|mechanism| bench.submit(Command::Open(by(mechanism, 1))));
    bench.settle();
    assert!(tickets.into_iter().all(|ticket| matches!(bench.outcome(ticket), Some(Ok(_)))));
    assert_held(&bench, bench.now, &ALL.map(|mechanism| (mechanism, 1)));
    let id = bench.table.iter().next().unwrap().id;
    bench.run(Command::Revoke(id)).unwrap();
    assert_empty(&bench);
}

#[test]
fn the_next_nat_of_each_uplink_keeps_its_nonce_when_a_joint_mapping_changes_owners() {
    let mut bench = configured("[[uplink]]\ninterface = 'wan2'");
    let (first, second) = (UplinkId::FIRST, UplinkId::at(1));
    bench.table.set_uplinks(vec![Some(EXTERNAL), Some([203, 0, 113, 2].into())], first, Vec::new());
    for uplink in [first, second] {
        bench.table.report_from(uplink, Report::Relaying(true), bench.now);
    }
    let errands = |bench: &mut Bench| {
        let all = std::iter::from_fn(|| bench.table.poll_errand());
        Vec::from_iter(all.map(|errand| match errand {
            Errand::Keep { mapping, .. } => (mapping.uplink(), mapping.upstream.unwrap().nonce),
            Errand::Withdraw(mapping) => panic!("withdrawn: {mapping:?}"),
        }))
    };
    let nonce = Some(Nonce([1; 12]));
    for mechanism in [Mechanism::Pcp, Mechanism::Upnp] {
        relayed(&mut bench, by(mechanism, 1), 9000);
        assert_eq!(errands(&mut bench), [(second, nonce)]);
    }
    end(&mut bench, Mechanism::Pcp).unwrap();
    assert_eq!(errands(&mut bench), [(first, nonce), (second, nonce)]);
}
