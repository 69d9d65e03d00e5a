//! GetSpecificPortMappingEntry's probe (RFC 6970 §5.7).

use super::*;
use crate::config::NoncePolicy;

fn probe(host: u8, port: u16) -> Command {
    let host = IpAddr::from([192, 168, 1, host]).into();
    Command::Probe { protocol: Protocol::TCP, host, port: Port(port) }
}

#[test]
fn a_probe_admits_nothing_is_never_listed_and_ends_after_a_minute() {
    let mut cascade = Cascade::relaying();
    let generation = cascade.home.table.view().generation();
    cascade.run(probe(10, 8080)).unwrap();
    assert_eq!(cascade.last_request(), (Lifetime(60), vec![PcpOption::PreferFailure]));
    assert_eq!(cascade.upstream()[0].external().port(), 8080);
    assert!(!cascade.home.kernel.ports[&(Protocol::TCP, (WAN, 8080).into())].enabled);
    cascade.wait(60);
    assert!(cascade.is_closed());
    assert_eq!(cascade.home.table.view().generation(), generation);
}

#[test]
fn the_add_that_follows_a_probe_renews_it() {
    for request in [add(8080), add_any(8080)] {
        let mut cascade = Cascade::relaying();
        assert_eq!(cascade.carrier.config.pcp.nonce, NoncePolicy::Strict);
        // The probe must then take another port here, which the add would not choose by itself.
        let neighbour = SocketAddr::from(([192, 168, 1, 11], 8080)).into();
        cascade.home.kernel.add_implicit(Protocol::TCP, neighbour, (WAN, 8080).into());
        cascade.run(probe(10, 8080)).unwrap();
        let probed = cascade.upstream()[0].id;
        let mapping = cascade.open(request);
        cascade.wait(3600);
        assert_eq!(mapping.public(), (EXTERNAL, 8080).into());
        assert_eq!(cascade.upstream().iter().map(|it| it.id).collect::<Vec<_>>(), [probed]);
        let held = &cascade.home.kernel.ports[&(Protocol::TCP, mapping.external())];
        assert_eq!((held.internal, held.enabled), (mapping.internal, true));
    }
}

#[test]
fn a_probe_is_withdrawn_after_a_restart_or_an_add_that_fails() {
    let mut cascade = Cascade::relaying();
    cascade.run(probe(10, 8080)).unwrap();
    cascade.restart_home();
    cascade.wait(0);
    assert!(cascade.is_closed());

    cascade.run(probe(10, 8081)).unwrap();
    cascade.quirk =
        Some(Box::new(|request| (request.lifetime.0 <= 60).then_some(()).ok_or(ResultCode::NOT_AUTHORIZED)));
    cascade.run(Command::Open(add(8081))).unwrap_err();
    assert!(cascade.is_closed());
}

#[test]
fn probes_are_limited_for_each_host_and_in_all() {
    let mut cascade = Cascade::relaying();
    let mut flood =
        |host: u8| (0..10).filter(|n| cascade.run(probe(host, u16::from(host) * 200 + n)).is_ok()).count();
    assert_eq!([10, 11, 12, 13, 14].map(&mut flood), [4, 4, 4, 4, 0]);
    assert_eq!(cascade.upstream().len(), 16);
    cascade.wait(60);
    assert!(cascade.is_closed());
    cascade.run(probe(14, 8080)).unwrap();
}
