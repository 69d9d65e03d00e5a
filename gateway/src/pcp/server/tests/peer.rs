use super::*;
use crate::net::Internal;

#[test]
fn peer_makes_a_session_and_reports_it() {
    let mut bench = Bench::new();
    let described = PcpOption::Description("chat".into());
    let made = ask(&mut bench, peer(8080, 9000, REMOTE), 600, &[described.clone(), set(8080, 4, false)]);
    let assigned = Map { external: (EXTERNAL, 9000).into(), ..map(Protocol::TCP, 8080, 0) };
    assert_eq!(made.operation, Operation::Peer { map: assigned, remote: REMOTE.parse().unwrap() });
    assert_eq!(
        (made.result, made.lifetime, made.options),
        (ResultCode::SUCCESS, Lifetime(600), vec![described])
    );
    bench.advance(Duration::from_secs(100));
    assert_eq!(ask(&mut bench, peer(8080, 0, REMOTE), 0, &[]).lifetime, Lifetime(500));
    assert_eq!(bench.kernel.sessions.len(), 1);
    let taken = ask(&mut bench, peer(8081, 9000, REMOTE), 600, &[]);
    assert_eq!(taken.result, ResultCode::CANNOT_PROVIDE_EXTERNAL);
}

#[test]
fn peer_adopts_a_flow_whatever_it_suggests_and_remembers_the_nonce() {
    let mut bench = Bench::new();
    let internal = Internal::from(SocketAddr::from(([192, 168, 1, 10], 8080)));
    let (external, remote) = (SocketAddr::new(EXTERNAL, 7777), REMOTE.parse().unwrap());
    bench.kernel.add_implicit(Protocol::TCP, internal, external);
    let deadline = Some(bench.now + Duration::from_secs(60));
    bench.kernel.sessions.insert((Protocol::TCP, internal, remote), (external, deadline));
    let found = ask(&mut bench, peer(8080, 9000, REMOTE), 600, &[]);
    assert_eq!((ports(&found), found.lifetime), ((8080, 7777), Lifetime(600)));
    let thief = Map { nonce: Nonce([2; 12]), ..map(Protocol::TCP, 8080, 0) };
    let refused = ask(&mut bench, Operation::Peer { map: thief, remote }, 900, &[]);
    assert_eq!((refused.result, refused.lifetime), (ResultCode::NOT_AUTHORIZED, Lifetime(600)));
}
