//! Rules, static forwards and mappings of every port.

use super::*;

const FORWARD: &str = "[[forward]]\nprotocol = 'TCP'\nexternal_port = 2222\ninternal = '192.168.1.10:22'";

#[test]
fn the_first_matching_rule_decides_and_no_match_denies() {
    let mut bench = configured(
        "policy.rules = ['deny 9000-9009 any 0-65535', 'deny 0-65535 192.168.1.66 0-65535',
                         'allow 80 192.168.1.10 80', 'allow 8000-9999 192.168.1.0/24 1024-65535']",
    );
    for (to, port, allowed) in [
        ("192.168.1.10:80", 80, true),
        ("192.168.1.11:80", 80, false),
        ("192.168.1.11:4000", 8999, true),
        ("192.168.1.11:4000", 9009, false),
        ("192.168.1.11:4000", 9010, true),
        ("192.168.1.66:4000", 8500, false),
        ("192.168.2.10:4000", 8500, false),
    ] {
        assert_eq!(open(&mut bench, upnp(to, port)).is_ok(), allowed, "{to} {port}");
    }
    for port in 9000..9100 {
        let chosen = open(&mut bench, pcp(&format!("192.168.1.12:{port}"), 1)).unwrap().external().port();
        assert!((8000..=9999).contains(&chosen) && !(9000..=9009).contains(&chosen), "{chosen}");
    }
    assert_eq!(open(&mut bench, suggesting(pcp("192.168.1.12:4000", 1), 9000)), Err(Refusal::PortForbidden));
}

#[test]
fn a_stored_mapping_that_the_rules_now_forbid_is_closed() {
    let mut bench = Bench::new();
    open(&mut bench, upnp("192.168.1.10:8000", 9000)).unwrap();
    bench.config.policy.rules.clear();
    bench.restart();
    assert_empty(&bench);
}

#[test]
fn a_new_policy_also_closes_what_was_being_stored_when_it_came() {
    let mut bench = Bench::new();
    open(&mut bench, upnp("192.168.1.10:8000", 9000)).unwrap();
    open(&mut bench, upnp("192.168.1.10:8001", 9001)).unwrap();
    // One renewal, and one new mapping.
    for request in [upnp("192.168.1.10:8001", 9001), upnp("192.168.1.10:8002", 9002)] {
        bench.submit(Command::Open(request));
    }
    bench.table.drive(&mut bench.kernel, bench.now);
    bench.config.policy.rules.clear();
    bench.table.reconfigure(&bench.config, bench.now);
    bench.settle();
    assert_empty(&bench);
}

#[test]
fn a_relayed_forward_gets_its_new_target_as_soon_as_the_old_one_is_withdrawn() {
    let mut bench = configured(FORWARD);
    bench.table.set_relaying(true, bench.now);
    bench.settle();
    let old = bench.table.iter().next().unwrap().id;
    bench.config.forward[0].internal.first_port = Some(23);
    bench.table.reconfigure(&bench.config, bench.now);
    bench.settle();
    bench.table.upstream_withdrawn(old, bench.now);
    bench.settle();
    assert_eq!(Vec::from_iter(bench.table.iter().map(|it| it.internal.port.0)), [23]);
}

#[test]
fn giving_up_the_nat_takes_its_mappings_out_of_the_kernel() {
    let mut bench = Bench::new();
    open(&mut bench, upnp("192.168.1.10:8000", 9000)).unwrap();
    bench.config.wan.mode = crate::config::WanMode::Routed;
    bench.table.reconfigure(&bench.config, bench.now);
    bench.settle();
    assert_empty(&bench);
}

#[test]
fn pcps_own_ports_are_never_given() {
    let mut bench = configured("policy.rules = ['allow 5350-5352 any 0-65535']");
    let udp = |to| Request { protocol: Protocol::UDP, ..pcp(to, 1) };
    assert_eq!(open(&mut bench, udp("192.168.1.10:5351")).unwrap().external().port(), 5352);
    assert_eq!(open(&mut bench, udp("192.168.1.10:5350")), Err(Refusal::NoFreePort));
}

#[test]
fn every_port_goes_to_one_host_and_only_under_a_rule_that_allows_everything() {
    let dmz = |to| Request { protocol: Protocol::ALL, ..pcp(to, 1) };
    assert_eq!(open(&mut Bench::new(), dmz("192.168.1.10:0")), Err(Refusal::UnsupportedProtocol));
    let mut bench = configured("policy.rules = ['deny 22 192.168.1.12 22', 'allow 0-65535 any 0-65535']");
    assert_eq!(open(&mut bench, dmz("192.168.1.12:0")), Err(Refusal::UnsupportedProtocol));
    assert_eq!(open(&mut bench, dmz("192.168.1.10:0")).unwrap().external(), SocketAddr::new(EXTERNAL, 0));
    assert_eq!(open(&mut bench, pcp("192.168.1.11:0", 1)), Err(Refusal::UnsupportedProtocol));
    assert!(open(&mut bench, pcp("192.168.1.11:80", 1)).is_ok());
}

#[test]
fn a_forward_is_told_to_pcp_and_changed_by_nobody() {
    let mut bench = configured(FORWARD);
    let request = pcp("192.168.1.10:22", 1);
    let Ok(Done::Opened { mapping, lease: None }) = bench.run(Command::Open(request.clone())) else {
        panic!()
    };
    assert_eq!((mapping.external().port(), mapping.owner), (2222, Owner::Configured));
    assert_eq!(open(&mut bench, suggesting(request.clone(), 3333)), Err(Refusal::PortTakenByOther));
    assert_eq!(close(&mut bench, &request), Err(Refusal::NotOwner { remaining: None }));
    assert_eq!(open(&mut bench, upnp("192.168.1.10:2222", 2222)), Err(Refusal::PortTakenByOther));
}

#[test]
fn forwards_follow_the_configuration_and_outrank_clients() {
    let mut bench = Bench::new();
    open(&mut bench, upnp("192.168.1.11:8000", 2222)).unwrap();
    bench.config = configured(FORWARD).config;
    for _ in 0..2 {
        bench.restart();
        let held: Vec<_> = bench.kernel.ports.values().map(|held| held.internal).collect();
        assert_eq!((held, bench.table.iter().len()), (vec![internal("192.168.1.10:22")], 1));
    }
    bench.config.forward.clear();
    bench.restart();
    assert_empty(&bench);
}

#[test]
fn a_forward_does_not_wait_for_a_flow_to_leave_its_port() {
    let mut bench = Bench::new();
    bench.kernel.add_implicit(Protocol::TCP, internal("192.168.1.11:2222"), SocketAddr::new(EXTERNAL, 2222));
    bench.config = configured(FORWARD).config;
    bench.restart();
    assert_eq!(bench.table.iter().len(), 1);
}

#[test]
fn a_broadcast_mapping_needs_udp_and_a_rule_that_names_it() {
    let request = |protocol| Request { protocol, ..upnp("255.255.255.255:9999", 9999) };
    assert_eq!(open(&mut Bench::new(), request(Protocol::UDP)), Err(Refusal::Policy));
    let mut bench = configured("policy.rules = ['allow 9999 255.255.255.255 9999']");
    assert_eq!(open(&mut bench, request(Protocol::TCP)), Err(Refusal::Policy));
    assert!(open(&mut bench, request(Protocol::UDP)).is_ok());
}

fn added(to: &str, port: u16) -> Request {
    let internal = to.parse::<SocketAddr>().unwrap().into();
    crate::table::Forward {
        protocol: Protocol::TCP,
        port: Port(port),
        extent: Extent::ONE_PORT,
        address: None,
        internal,
    }
    .request(Vec::new(), None)
}

#[test]
fn an_added_mapping_is_above_rules_and_quotas_and_below_the_file() {
    let mut bench = configured("policy.rules = []\npolicy.mappings_per_subscriber = 1");
    for port in [80, 2222] {
        assert_eq!(open(&mut bench, added("192.168.1.11:80", port)).unwrap().external().port(), port);
    }
    assert_eq!(open(&mut bench, added("192.168.1.12:80", 80)), Err(Refusal::PortTakenByOther));
    assert_eq!(open(&mut bench, added("127.0.0.1:80", 81)), Err(Refusal::Policy));

    bench.config.forward = configured(FORWARD).config.forward;
    bench.restart();
    let kept = bench
        .table
        .iter()
        .map(|it| (it.external().port(), it.internal.to_string(), it.owner == Owner::Added));
    assert_eq!(
        Vec::from_iter(kept),
        [(80, "192.168.1.11:80".into(), true), (2222, "192.168.1.10:22".into(), false)]
    );
    assert_eq!(open(&mut bench, added("192.168.1.10:22", 2222)), Err(Refusal::PortTakenByOther));
}
