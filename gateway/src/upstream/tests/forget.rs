use super::*;
use crate::config::{Forward, ForwardProtocol};
use crate::net::Host;

fn host() -> Host {
    add(0).internal.host
}

fn by_pcp(port: u16) -> Request {
    let client = SocketAddr::new(host().address, 4000);
    Request { owner: Owner::Pcp(PcpData::new(Nonce([9; 12]), client)), ..add_any(port) }
}

#[test]
fn forgetting_a_host_leaves_nothing_on_either_nat() {
    let mut cascade = Cascade::relaying();
    cascade.open(add(8080));
    cascade.open(by_pcp(8081));
    let held = cascade.open(by_pcp(8082)).id;
    cascade.run(Command::CloseAll(vec![held])).unwrap();
    cascade.home.kernel.add_implicit(Protocol::UDP, add(9000).internal, (WAN, 9000).into());
    assert_eq!(cascade.home.kernel.holds.len(), 1);
    cascade.run(Command::Forget(host())).unwrap();
    assert!(cascade.is_closed() && cascade.home.kernel.holds.is_empty());
}

#[test]
fn forgetting_spares_static_forwards_and_other_hosts() {
    let mut cascade = Cascade::relaying();
    let internal = "192.168.1.10:22".parse().unwrap();
    let forward = Forward::of_port(ForwardProtocol::Tcp, 2222, internal);
    cascade.home.table.set_forwards(&[forward], cascade.home.now);
    cascade.open(Request { internal: SocketAddr::from(([192, 168, 1, 11], 8081)).into(), ..add(8081) });
    cascade.open(add(8080));
    cascade.run(Command::Forget(host())).unwrap();
    let mut left: Vec<_> = cascade.upstream().iter().map(|mapping| mapping.external().port()).collect();
    left.sort_unstable();
    assert_eq!((left, cascade.home.table.iter().len()), (vec![2222, 8081], 2));
}

#[test]
fn forgetting_takes_a_request_that_is_under_way_too() {
    let mut cascade = Cascade::relaying();
    cascade.home.submit(Command::Open(add(8080)));
    cascade.run(Command::Forget(host())).unwrap();
    assert!(cascade.is_closed());
}

#[test]
fn a_forgotten_mapping_that_the_disk_keeps_is_reported() {
    let mut cascade = Cascade::relaying();
    cascade.open(add(8080));
    cascade.home.disk_fails = true;
    assert_eq!(cascade.run(Command::Forget(host())), Err(Refusal::Store));
    assert_eq!(cascade.home.table.iter().len(), 1);
}
