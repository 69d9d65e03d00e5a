//! Uplinks come, go, change places and trade addresses at random.

use std::collections::BTreeSet;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::table::testing::GATEWAY;
use crate::wire::pcp::ResultCode;

const PORTS: [u16; 2] = [80, 8080];

fn config_with(uplinks: usize) -> Config {
    let mut file = "wan.interface = 'wan'\nlan.interfaces = ['lan']\n".to_owned();
    file += "[[forward]]\nprotocol = 'tcp'\nexternal_port = 80\ninternal = '192.168.1.20'\n";
    file.extend((1..uplinks).map(|place| format!("[[uplink]]\ninterface = 'wan{place}'\n")));
    Config::parse("test", file.as_bytes()).unwrap()
}

#[test]
fn mappings_are_open_on_each_address_and_an_address_that_stays_keeps_its_flows() {
    for seed in 0..200 {
        let (mut rng, mut bench) =
            (StdRng::seed_from_u64(seed), Bench::with(config_with(1), EXTERNAL, Instant::now()));
        open(&mut bench, Request { lease: None, ..upnp("192.168.1.10:8000", 8080) }).unwrap();
        let (mut before, mut story, mut earlier) = (BTreeSet::new(), Vec::new(), Vec::new());
        for _ in 0..12 {
            let count = rng.random_range(1..=3);
            let addresses =
                Vec::from_iter((0..count).map(|_| IpAddr::from([203, 0, 113, rng.random_range(1..=4)])));
            // A lease may lapse first, and the flows on its address go on if that comes back.
            let lapsed = rng.random_range(0..2 * count);
            if lapsed < earlier.len() {
                let mut left = Vec::from_iter(earlier.iter().copied().map(Some));
                left[lapsed] = None;
                let active = UplinkId::at(rng.random_range(0..left.len()));
                bench.table.set_uplinks(left, active, vec![GATEWAY]);
                bench.settle();
            }
            earlier.clone_from(&addresses);
            let (active, is_restart) = (UplinkId::at(rng.random_range(0..count)), rng.random_bool(0.2));
            story.push((lapsed, addresses.clone(), active, is_restart));
            bench.config = config_with(count);
            if is_restart {
                bench.table = Table::new(
                    Policy::new(&bench.config),
                    Epoch { began: bench.now, address: None },
                    [0; 32],
                );
                bench.table.set_forwards(&bench.config.forward, bench.now);
                bench.table.restore(bench.disk.values().cloned().collect());
            } else {
                bench.table.reconfigure(&bench.config, bench.now);
            }
            bench.table.set_uplinks(addresses.iter().copied().map(Some).collect(), active, vec![GATEWAY]);
            bench.settle();

            let on = |&address| PORTS.map(|port| (Protocol::TCP, SocketAddr::new(address, port)));
            let wanted = BTreeSet::from_iter(addresses.iter().flat_map(on));
            let open = bench.kernel.ports.iter().filter(|(_, held)| held.explicit).map(|(&key, _)| key);
            assert_eq!(BTreeSet::from_iter(open), wanted, "{story:?}");
            assert!(bench.kernel.flows.is_superset(&(&before & &wanted)), "{story:?}");
            let listed = Vec::from_iter(bench.table.iter().map(|it| it.external().ip()));
            assert_eq!(listed, [addresses[active.index()]; 2], "{story:?}");
            bench.kernel.flows.clone_from(&wanted);
            before = wanted;
        }
    }
}

#[test]
fn a_forward_that_is_lost_whenever_it_opens_does_not_stop_the_table() {
    let mut bench = Bench::with(config_with(1), EXTERNAL, Instant::now());
    // The policy has no second uplink, so nothing can stay on it.
    bench.table.set_uplinks(vec![None, Some(EXTERNAL)], UplinkId::at(1), vec![GATEWAY]);
    bench.settle();
    assert!(bench.table.next_deadline().is_some_and(|at| at > bench.now));
}

#[test]
fn a_mapping_whose_renewal_is_refused_stays_open_on_the_standby() {
    let (first, standby) = (UplinkId::FIRST, UplinkId::at(1));
    let mut bench = Bench::with(Config { forward: Vec::new(), ..config_with(2) }, EXTERNAL, Instant::now());
    let lte = IpAddr::from([198, 51, 100, 1]);
    bench.table.set_uplinks(vec![Some(EXTERNAL), Some(lte)], first, vec![GATEWAY]);
    bench.table.report_from(standby, Report::Relaying(false), bench.now);
    bench.table.set_relaying(true, bench.now);
    bench.settle();
    let (_, Mapping { id, .. }) = ask(&mut bench, upnp("192.168.1.10:8000", 8080));
    let granted = SocketAddr::from(([192, 0, 2, 1], 8080));
    bench.table.upstream_granted(id, granted, HOUR, bench.now);
    bench.settle();
    let listed = |bench: &Bench| Vec::from_iter(bench.table.iter().map(Mapping::public));
    assert_eq!(listed(&bench), [granted]);

    let refusal = Refusal::Upstream { result: ResultCode::NOT_AUTHORIZED.0, lifetime: HOUR };
    bench.table.upstream_refused(id, refusal, bench.now);
    bench.settle();
    assert_eq!(listed(&bench), [SocketAddr::new(lte, 8080)]);
    let troubles =
        |bench: &Bench| Vec::from_iter(bench.table.view().unmirrored().map(|(it, why)| (it.id, why)));
    assert_eq!(troubles(&bench), [(id, refusal)]);
    assert!(bench.table.poll_errand().is_none(), "the next NAT is asked again at once");

    bench.advance(Duration::from_secs(30));
    assert!(matches!(bench.table.poll_errand(), Some(Errand::Keep { mapping, .. }) if mapping.id == id));
    bench.table.upstream_granted(id, granted, HOUR, bench.now);
    bench.settle();
    assert_eq!((listed(&bench), troubles(&bench)), (vec![granted], Vec::new()));
}
