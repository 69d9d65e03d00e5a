//! Random requests, faults and restarts go to the table and to a plain list, and the two must agree.

use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

const QUOTA: usize = 3;
const PORTS: std::ops::Range<u16> = 2000..2006;

#[derive(Clone, Debug)]
enum Move {
    /// A nonce makes it PCP; without one it is UPnP's AddPortMapping.
    Open {
        host: u8,
        port: u16,
        nonce: Option<u8>,
        suggestion: u16,
        exact: bool,
        seconds: u64,
    },
    Close {
        host: u8,
        port: u16,
        nonce: u8,
    },
    Wait(u64),
    DiskFails(bool),
    Restart,
}

fn moves() -> impl Strategy<Value = Move> {
    let nonce = proptest::option::of(0..2u8);
    prop_oneof![
        8 => (10..13u8, 3000..3004u16, nonce, PORTS, any::<bool>(), 1..600u64).prop_map(
            |(host, port, nonce, suggestion, exact, seconds)| Move::Open { host, port, nonce, suggestion, exact, seconds }
        ),
        3 => (10..13u8, 3000..3004u16, 0..2u8).prop_map(|(host, port, nonce)| Move::Close { host, port, nonce }),
        2 => (1..200u64).prop_map(Move::Wait),
        1 => proptest::bool::weighted(0.3).prop_map(Move::DiskFails),
        1 => Just(Move::Restart),
    ]
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Row {
    internal: Internal,
    nonce: Option<u8>,
    expires: Instant,
}

/// By external port, and by whether the lease is PCP's.
#[derive(Default)]
struct Model(BTreeMap<(u16, bool), Row>);

impl Model {
    fn of_pcp(&self, internal: Internal) -> Option<u16> {
        self.0.iter().find(|(_, row)| row.internal == internal && row.nonce.is_some()).map(|(key, _)| key.0)
    }

    fn on(&self, port: u16) -> impl Iterator<Item = &Row> {
        self.0.range((port, false)..=(port, true)).map(|(_, row)| row)
    }

    /// The ports that the request may end up on; none if it must be refused.
    fn ports_for(&self, row: Row, suggestion: u16, exact: bool, held: &[u16]) -> Vec<u16> {
        let admits = |port: u16| !exact || port == suggestion;
        let joins = |old: &Row| old.internal == row.internal;
        let named = match row.nonce {
            Some(_) => self.of_pcp(row.internal).or(self.on(suggestion).any(joins).then_some(suggestion)),
            None => self.on(suggestion).next().map(|_| suggestion),
        };
        if let Some(port) = named {
            let lets = |old: &Row| match old.nonce.is_some() == row.nonce.is_some() {
                true => old.nonce == row.nonce && old.internal.host == row.internal.host,
                false => joins(old),
            };
            return Vec::from_iter((self.on(port).all(lets) && admits(port)).then_some(port));
        }
        let used =
            PORTS.filter(|&port| self.on(port).any(|old| old.internal.host == row.internal.host)).count();
        let free = |port: u16| self.on(port).next().is_none() && !held.contains(&port);
        PORTS.filter(|&port| used < QUOTA && free(port) && admits(port)).collect()
    }
}

fn apply(bench: &mut Bench, model: &mut Model, step: Move) {
    match step {
        Move::Open { host, port, nonce, suggestion, exact, seconds } => {
            let to = format!("192.168.1.{host}:{port}");
            let mut request =
                nonce.map_or_else(|| upnp(&to, suggestion), |nonce| suggesting(pcp(&to, nonce), suggestion));
            request.suggestion.exact = exact || nonce.is_none();
            request.lease = Some(Duration::from_secs(seconds));
            let granted = Duration::from_secs(if nonce.is_some() { seconds.max(120) } else { seconds });
            let row = Row { internal: request.internal, nonce, expires: bench.now + granted };
            let others = bench.kernel.holds.iter().filter(|(_, holder)| holder.host != row.internal.host);
            let held: Vec<_> = others.map(|((_, external), _)| external.port()).collect();
            let expected = model.ports_for(row, suggestion, request.suggestion.exact, &held);
            match open(bench, request) {
                Ok(mapping) => {
                    assert!(!bench.disk_fails && expected.contains(&mapping.external().port()));
                    model.0.insert((mapping.external().port(), nonce.is_some()), row);
                }
                Err(refusal) => assert!(bench.disk_fails || expected.is_empty(), "{refusal:?}"),
            }
        }
        Move::Close { host, port, nonce } => {
            let request = pcp(&format!("192.168.1.{host}:{port}"), nonce);
            let closed = close(bench, &request).is_ok();
            if let Some(port) = model.of_pcp(request.internal) {
                assert_eq!(closed, model.0[&(port, true)].nonce == Some(nonce) && !bench.disk_fails);
                model.0.retain(|&other, _| !closed || other != (port, true));
            }
        }
        Move::Wait(seconds) => {
            bench.advance(Duration::from_secs(seconds));
            model.0.retain(|_, row| row.expires > bench.now);
        }
        Move::DiskFails(fails) => bench.disk_fails = fails,
        Move::Restart => bench.restart(),
    }
}

proptest! {
    #![proptest_config(Config { cases: 200, rng_seed: RngSeed::Fixed(6887), failure_persistence: None, ..Config::default() })]

    #[test]
    fn the_table_and_the_kernel_agree_with_a_plain_model(steps in proptest::collection::vec(moves(), 1..80)) {
        let mut bench = configured("[policy]\nmappings_per_subscriber = 3\nrules = ['allow 2000-2005 any 1024-65535']");
        let mut model = Model::default();
        for step in steps {
            apply(&mut bench, &mut model, step);
            let expected: BTreeMap<_, _> = model.0.iter().map(|(&(port, _), row)| (port, (row.internal, model.on(port).map(|it| it.expires).max()))).collect();
            let listed = bench.table.iter().map(|mapping| (mapping.external().port(), (mapping.internal, mapping.expires)));
            let enforced = bench.kernel.ports.iter().map(|((_, at), held)| (at.port(), (held.internal, held.deadline)));
            prop_assert_eq!(&listed.collect::<BTreeMap<_, _>>(), &expected);
            prop_assert_eq!(&enforced.collect::<BTreeMap<_, _>>(), &expected);
        }
    }
}
