//! Several pinholes to one endpoint.

use super::*;

const ENDPOINT: &str = "[2001:db8:1::10]:8080";

fn firewall() -> Bench {
    let mut config = crate::config::Config::new("wan", &["lan"]);
    config.firewall6.enabled = true;
    Bench::with(config, crate::table::testing::EXTERNAL, Instant::now())
}

/// Admits the remote peers on these ports, or with none everyone.
fn pinhole(request: Request, ports: &[u16], seconds: u64) -> Command {
    let filter = |&port| crate::net::Filter { prefix: "::/0".parse().unwrap(), port: Some(Port(port)) };
    let filters = Filters::Replace(ports.iter().map(filter).collect());
    let lease = Some(Duration::from_secs(seconds));
    Command::Open(Request {
        kind: Kind::Pinhole,
        suggestion: Suggestion::default(),
        filters,
        lease,
        ..request
    })
}

/// The remote ports that the kernel admits, and for how many more seconds.
fn enforced(bench: &Bench) -> Option<(Vec<u16>, u64)> {
    let held = bench.kernel.ports.get(&(Protocol::TCP, ENDPOINT.parse().unwrap()))?;
    Some((held.filters.iter().map(|it| it.port.unwrap().0).collect(), (held.deadline? - bench.now).as_secs()))
}

#[test]
fn the_kernel_admits_what_any_pinhole_does_and_no_peer_for_too_long() {
    let mut bench = firewall();
    bench.run(pinhole(upnp(ENDPOINT, 0), &[1], 900)).unwrap();
    bench.run(pinhole(upnp(ENDPOINT, 0), &[2], 600)).unwrap();
    assert_eq!(enforced(&bench), Some((vec![1, 2], 600)));
    bench.run(pinhole(pcp(ENDPOINT, 1), &[], 300)).unwrap();
    bench.run(pinhole(upnp(ENDPOINT, 0), &[2], 1200)).unwrap();
    bench.restart();
    for expected in
        [Some((vec![], 300)), Some((vec![1, 2], 600)), Some((vec![1, 2], 300)), Some((vec![2], 300)), None]
    {
        assert_eq!(enforced(&bench), expected);
        bench.advance(Duration::from_secs(300));
    }
}

#[test]
fn a_pinhole_that_fails_leaves_the_others_as_they_were() {
    let mut bench = firewall();
    let ports = Vec::from_iter(1..=16);
    bench.run(pinhole(upnp(ENDPOINT, 0), &ports, 900)).unwrap();
    assert_eq!(bench.run(pinhole(pcp(ENDPOINT, 1), &[17], 300)), Err(Refusal::TooManyFilters));
    bench.disk_fails = true;
    assert_eq!(bench.run(pinhole(pcp(ENDPOINT, 1), &[], 300)), Err(Refusal::Store));
    assert_eq!(enforced(&bench), Some((ports, 900)));
}

#[test]
fn a_unique_id_that_is_in_use_is_passed_over() {
    let mut bench = firewall();
    let internal: Internal = ENDPOINT.parse::<std::net::SocketAddr>().unwrap().into();
    let ids = [53, 54].map(|port| {
        let request = Request {
            protocol: Protocol::TCP,
            internal,
            kind: Kind::Pinhole,
            suggestion: Suggestion::default(),
            shape: Shape::Single,
            owner: Owner::UPNP,
            description: None,
            filters: Filters::Replace(Vec::new()),
            enabled: true,
            lease: None,
        };
        let Ok(Done::Opened { mapping, .. }) = bench.run(pinhole(request, &[port], 60)) else {
            panic!("refused")
        };
        bench.table.state.ids.used(MappingId(mapping.id.0 + u64::from(u16::MAX)));
        mapping.id
    });
    assert_eq!(ids.map(|id| bench.table.view().pinholes(id.unique_id()).next().unwrap().id), ids);
}
