//! A port that its host holds by two mechanisms is one mapping upstream.

use super::*;
use crate::table::Mechanism;

fn by_pcp(seconds: u64) -> Request {
    let owner = Owner::Pcp(PcpData::new(Nonce([9; 12]), "192.168.1.10:4000".parse().unwrap()));
    Request { owner, lease: Some(Duration::from_secs(seconds)), ..add_any(8080) }
}

#[test]
fn a_joint_mapping_keeps_one_upstream_mapping_until_its_last_lease_ends() {
    for (upnp_first, upnp_stays) in [(true, true), (true, false), (false, true), (false, false)] {
        let mut cascade = Cascade::relaying();
        let [first, second] = if upnp_first { [add(8080), by_pcp(3600)] } else { [by_pcp(3600), add(8080)] };
        let id = cascade.open(first).id;
        let upstream = cascade.upstream()[0].id;
        let joined = cascade.open(second);
        assert_eq!((joined.id, joined.public()), (id, (EXTERNAL, 8080).into()));
        cascade.restart_home();
        cascade.wait(60);
        let (leaves, left) = if upnp_stays { (Mechanism::Pcp, WEEK) } else { (Mechanism::Upnp, 3600) };
        cascade.run(Command::EndLeases(leaves, vec![id])).unwrap();
        cascade.wait(left - 120);
        assert_eq!(Vec::from_iter(cascade.upstream().iter().map(|it| it.id)), [upstream]);
        cascade.wait(120);
        assert!(cascade.is_closed());
    }
}

#[test]
fn upstreams_lifetime_bounds_the_pcp_lease_of_a_joint_mapping_and_not_the_upnp_one() {
    let mut cascade = Cascade::new(|_, carrier| carrier.pcp.max_lifetime = Duration::from_secs(120));
    cascade.wait(0);
    let id = cascade.open(add(8080)).id;
    assert_eq!(cascade.open(by_pcp(3600)).remaining(cascade.home.now), Some(Duration::from_secs(120)));
    cascade.wait(3000);
    assert_eq!(Vec::from_iter(cascade.home.table.get(id).unwrap().owners()), [&Owner::UPNP]);
    assert_eq!(cascade.upstream()[0].external(), (EXTERNAL, 8080).into());
}

#[test]
fn a_joint_mapping_insists_on_its_port_only_while_a_control_point_holds_it() {
    let mut cascade = Cascade::relaying();
    let id = cascade.open(add(8080)).id;
    cascade.open(by_pcp(3600));
    assert_eq!(cascade.last_request().1, [PcpOption::PreferFailure]);
    cascade.run(Command::EndLeases(Mechanism::Upnp, vec![id])).unwrap();
    cascade.replace_carrier(EXTERNAL);
    cascade.occupy(8080);
    cascade.announce();
    cascade.wait(5);
    assert_ne!(cascade.home.table.get(id).unwrap().public().port(), 8080);
}

#[test]
fn without_a_nat_pcp_joins_the_one_mapping_that_its_endpoint_can_have() {
    let mut cascade = routed::routed(&[]);
    let id = cascade.open(add(8080)).id;
    let joined = cascade.open(Request { suggestion: add_any(9090).suggestion, ..by_pcp(3600) });
    assert_eq!((joined.id, joined.public().port(), cascade.upstream().len()), (id, 8080, 1));
}
