//! Sends seeded sequences of packets through each of the three paths, and through a plain model.
//!
//! `PROPTEST_CASES` asks for a longer run, and `PROPTEST_RNG_SEED` for another.

mod cases;
mod connection;
mod gateway;
mod message;
mod nat;
mod pressure;
mod timer;
mod trial;

use std::cell::RefCell;
use std::collections::BTreeMap;

use proptest::test_runner::{Config, RngSeed, TestError, TestRunner, contextualize_config};

#[test]
fn all_three_paths_agree_with_a_plain_model() {
    let config =
        Config { cases: 200, rng_seed: RngSeed::Fixed(4787), failure_persistence: None, ..Config::default() };
    let bench = RefCell::new(trial::Bench::new());
    let result = TestRunner::new(contextualize_config(config)).run(&cases::case(), |case| {
        bench.borrow_mut().play(&case);
        Ok(())
    });
    let mut bench = bench.into_inner();
    match result {
        Ok(()) => {
            assert_coverage(&bench.tally);
            let [tc, tc_fast, xdp] = bench.packets();
            assert_eq!((tc.xdp, tc.tc_fast, tc_fast.xdp), (0, 0, 0));
            assert_eq!(xdp.xdp + xdp.tc_fast, tc_fast.tc_fast);
            assert!(xdp.xdp > xdp.tc_fast, "XDP has left too much to TC: {xdp:?}");
        }
        Err(TestError::Fail(reason, _) | TestError::Abort(reason)) => {
            panic!("the shortest case that fails:\n{}\n{reason}", bench.transcript.join("\n"));
        }
    }
}

/// Agreement says little unless the cases reach every verdict, and the fast paths carry their share.
fn assert_coverage(tally: &BTreeMap<String, usize>) {
    eprintln!("{tally:#?}");
    let count = |event: &str| tally.get(event).copied().unwrap_or(0);
    for transport in ["Udp", "Tcp", "Echo"] {
        for side in ["Inside", "Outside"] {
            let [fast, slow] =
                ["a fast", "the slow"].map(|path| count(&format!("{transport} from {side} by {path} path")));
            assert!(
                fast >= 100 && 4 * fast >= fast + slow,
                "the fast paths carried too little {transport} from {side}"
            );
        }
    }
    let drops = ["filtered", "no_session", "session_collision", "ports_exhausted", "icmp_error"];
    let others = [
        "not mapped",
        "error from Inside",
        "error from Outside",
        "claim granted",
        "claim refused",
        "Drain",
        "Cut",
    ];
    for event in drops.into_iter().chain(others) {
        // The kernel's choice of ports moves these counts a little from run to run.
        assert!(count(event) >= 5, "too few cases reach `{event}`");
    }
}
