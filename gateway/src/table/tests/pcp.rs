//! Nonces, hold-down, port sets and PEER.

use super::*;

fn set(to: &str, size: u16, parity: bool) -> Request {
    Request { shape: Shape::Set { size: size.try_into().unwrap(), parity }, ..pcp(to, 1) }
}

fn peer(to: &str, nonce: u8, seconds: u64) -> Request {
    let shape = Shape::Peer("198.51.100.7:443".parse().unwrap());
    Request { shape, lease: Some(Duration::from_secs(seconds)), ..pcp(to, nonce) }
}

fn lease(bench: &mut Bench, request: Request) -> u64 {
    open(bench, request).unwrap().remaining(bench.now).unwrap().as_secs()
}

#[test]
fn same_host_lets_a_host_but_no_third_party_change_the_nonce() {
    let mut bench = configured("pcp.nonce = 'same-host'");
    let first = open(&mut bench, pcp("192.168.1.10:7000", 1)).unwrap();
    let third_party = Request { internal: first.internal, ..pcp("192.168.1.99:7000", 3) };
    assert!(matches!(open(&mut bench, third_party), Err(Refusal::NotOwner { .. })));
    assert_eq!(open(&mut bench, pcp("192.168.1.10:7000", 2)).unwrap().id, first.id);
    assert!(close(&mut bench, &pcp("192.168.1.10:7000", 4)).is_ok());
    assert_empty(&bench);
}

#[test]
fn a_released_port_is_held_for_its_host() {
    let mut bench = Bench::new();
    let request = pcp("192.168.1.10:7000", 1);
    open(&mut bench, request.clone()).unwrap();
    close(&mut bench, &request).unwrap();
    assert_eq!(open(&mut bench, upnp("192.168.1.11:7000", 7000)), Err(Refusal::PortTakenByOther));
    assert_eq!(open(&mut bench, pcp("192.168.1.10:7000", 2)).unwrap().external().port(), 7000);
}

#[test]
fn held_ports_cannot_drain_the_pool() {
    let mut bench = configured("policy.mappings_per_subscriber = 4");
    for port in 7000..7100 {
        let request = pcp(&format!("192.168.1.10:{port}"), 1);
        open(&mut bench, request.clone()).unwrap();
        close(&mut bench, &request).unwrap();
    }
    let held: Vec<_> = bench.kernel.holds.keys().map(|(_, external)| external.port()).collect();
    assert_eq!(held, [7096, 7097, 7098, 7099]);
}

#[test]
fn a_delete_cannot_end_an_outbound_mapping_but_may_be_repeated() {
    let mut bench = Bench::new();
    let (request, external) = (pcp("192.168.1.10:7000", 1), SocketAddr::new(EXTERNAL, 7000));
    assert!(close(&mut bench, &request).is_ok());
    bench.kernel.add_implicit(Protocol::TCP, request.internal, external);
    assert_eq!(close(&mut bench, &request), Err(Refusal::NotOwner { remaining: None }));
    open(&mut bench, request.clone()).unwrap();
    close(&mut bench, &request).unwrap();
    bench.kernel.add_implicit(Protocol::TCP, request.internal, external);
    assert!(close(&mut bench, &request).is_ok());
}

#[test]
fn a_port_set_is_one_mapping_of_consecutive_ports() {
    let mut bench = Bench::new();
    open(&mut bench, upnp("192.168.1.11:8000", 7005)).unwrap();
    let made = open(&mut bench, set("192.168.1.10:7001", 10, true)).unwrap();
    assert_eq!((made.ports().get(), made.external().port() % 2, bench.kernel.ports.len()), (10, 1, 11));
    for (internal, target) in made.pairs() {
        let external = target.external(internal);
        assert_eq!(bench.kernel.ports[&(Protocol::TCP, external)].internal, internal);
    }
    assert_eq!(open(&mut bench, pcp("192.168.1.10:7004", 1)).unwrap().id, made.id);
    bench.restart();
    assert_eq!(bench.kernel.ports.len(), 11);
    close(&mut bench, &pcp("192.168.1.10:7010", 1)).unwrap();
    assert_eq!(bench.kernel.ports.len(), 1);
}

#[test]
fn a_port_set_shrinks_to_what_can_be_had() {
    for (case, toml, first, ports) in [
        ("the quota", "policy.mappings_per_subscriber = 6", 7000, 6),
        ("the last port", "", 65_533, 3),
        ("the internal rule", "policy.rules = ['allow 1024-65535 any 7000-7003']", 7000, 4),
        ("the external rule", "policy.rules = ['allow 9000-9004 any 1024-65535']", 7000, 5),
    ] {
        let made = open(&mut configured(toml), set(&format!("192.168.1.10:{first}"), 10, false));
        assert_eq!(made.unwrap().ports().get(), ports, "{case}");
    }
}

#[test]
fn peer_extends_a_session_and_never_shortens_it() {
    let mut bench = Bench::new();
    assert_eq!(lease(&mut bench, peer("192.168.1.10:7000", 1, 600)), 600);
    bench.advance(Duration::from_secs(550));
    assert_eq!(lease(&mut bench, peer("192.168.1.10:7000", 1, 0)), 50);
    assert_eq!(lease(&mut bench, peer("192.168.1.10:7000", 1, 900)), 900);
    assert!(matches!(open(&mut bench, peer("192.168.1.10:7000", 2, 900)), Err(Refusal::NotOwner { .. })));
    assert_eq!(
        (bench.table.iter().len(), bench.table.view().of_host(internal("192.168.1.10:1").host).count()),
        (1, 0)
    );
}

#[test]
fn a_new_peer_session_gets_what_it_suggests_or_nothing() {
    let mut bench = Bench::new();
    open(&mut bench, upnp("192.168.1.11:8000", 9000)).unwrap();
    let request = peer("192.168.1.10:7000", 1, 600);
    assert_eq!(open(&mut bench, suggesting(request.clone(), 9000)), Err(Refusal::PortTakenByOther));
    assert_eq!(open(&mut bench, suggesting(request.clone(), 9001)).unwrap().external().port(), 9001);
    assert_eq!(open(&mut bench, suggesting(request, 9002)).unwrap().external().port(), 9001);
}
