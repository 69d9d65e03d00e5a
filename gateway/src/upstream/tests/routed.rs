//! Without a NAT in the gateway (RFC 6970 §5.4).

use super::*;
use crate::config::{Forward, ForwardProtocol, WanMode};

pub fn routed(forwards: &[Forward]) -> Cascade {
    let mut cascade = Cascade::new(|home, carrier| {
        (home.wan.mode, home.forward) = (WanMode::Routed, forwards.to_vec());
        carrier.pcp.third_party = vec![WAN.into()];
    });
    cascade.wait(10);
    cascade
}

fn to_port(internal: SocketAddr, public: u16) -> Request {
    Request { internal: internal.into(), ..add(public) }
}

#[test]
fn without_a_nat_the_host_is_mapped_as_a_third_party() {
    let mut cascade = routed(&[]);
    let hosts = [10, 11].map(|host| SocketAddr::from(([192, 168, 1, host], 8000)));
    let tickets = [(hosts[0], 8080), (hosts[1], 8081)]
        .map(|(host, port)| cascade.home.submit(Command::Open(to_port(host, port))));
    cascade.wait(0);
    let mappings = tickets.map(|ticket| opened(cascade.home.outcome(ticket).unwrap()));
    let options = vec![PcpOption::ThirdParty(hosts[1].ip()), PcpOption::PreferFailure];
    assert_eq!(cascade.last_request().1, options);
    assert!(cascade.home.kernel.ports.is_empty());

    cascade.restart_home();
    cascade.wait(2 * 24 * 3600);
    let upstream: Vec<_> = cascade.upstream().iter().map(|it| (it.internal, it.external().port())).collect();
    assert_eq!(upstream, [(hosts[0].into(), 8080), (hosts[1].into(), 8081)]);
    cascade.run(Command::CloseAll(mappings.map(|mapping| mapping.id).into())).unwrap();
    assert!(cascade.is_closed());
}

#[test]
fn without_a_nat_an_internal_port_has_one_public_port_for_good() {
    let mut cascade = routed(&[]);
    let host = |port| SocketAddr::from(([192, 168, 1, 10], port));
    let mapping = cascade.open(to_port(host(8000), 8080));
    for request in [to_port(host(8000), 8081), to_port(host(8001), 8080)] {
        assert_eq!(cascade.run(Command::Open(request)), Err(Refusal::PortTaken));
    }
    assert_eq!(cascade.open(to_port(host(8000), 8080)).id, mapping.id);
    assert_eq!(cascade.upstream().len(), 1);
}

#[test]
fn with_a_nat_an_internal_port_has_any_number_of_public_ports() {
    let mut cascade = Cascade::relaying();
    let host = SocketAddr::from(([192, 168, 1, 10], 8000));
    let [first, second] = [8080, 8081].map(|port| cascade.open(to_port(host, port)));
    assert_ne!(first.external(), second.external());
    assert_eq!(cascade.upstream().len(), 2);
}

#[test]
fn without_a_nat_a_delete_that_upstream_misses_fails() {
    let mut cascade = routed(&[]);
    let id = cascade.open(add(8080)).id;
    cascade.requests_lost = 1.0;
    assert_eq!(cascade.run(Command::CloseAll(vec![id])), Err(Refusal::UpstreamSilent));
    cascade.requests_lost = 0.0;
    cascade.wait(60);
    assert!(cascade.is_closed());
}

#[test]
fn without_a_nat_a_forward_is_kept_upstream() {
    let internal = "192.168.1.10:8022".parse().unwrap();
    let mut cascade = routed(&[Forward::of_port(ForwardProtocol::Tcp, 2222, internal)]);
    let upstream = cascade.upstream().remove(0);
    assert_eq!((upstream.internal, upstream.external().port()), (SocketAddr::V4(internal).into(), 2222));
    cascade.restart_home();
    cascade.wait(3600);
    assert_eq!((cascade.upstream()[0].id, cascade.home.table.iter().len()), (upstream.id, 1));
}

#[test]
fn a_change_of_mode_withdraws_the_other_modes_mappings() {
    let mut cascade = routed(&[]);
    cascade.open(add(8080));
    cascade.home.config.wan.mode = WanMode::Nat44;
    cascade.restart_home();
    cascade.wait(0);
    assert!(cascade.is_closed());
}
