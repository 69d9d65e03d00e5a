//! Sends seeded sequences of packets through TC, through XDP with TC behind it, and through a plain model.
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
fn tc_and_xdp_agree_with_a_plain_model() {
    let config =
        Config { cases: 200, rng_seed: RngSeed::Fixed(4787), failure_persistence: None, ..Config::default() };
    let bench = RefCell::new(trial::Bench::new());
    let result = TestRunner::new(contextualize_config(config)).run(&cases::case(), |case| {
        bench.borrow_mut().play(&case);
        Ok(())
    });
    let bench = bench.into_inner();
    match result {
        Ok(()) => assert_coverage(&bench.tally),
        Err(TestError::Fail(reason, _) | TestError::Abort(reason)) => {
            panic!("the shortest case that fails:\n{}\n{reason}", bench.transcript.join("\n"));
        }
    }
}

/// Agreement says little unless the cases reach every verdict, and XDP carries its share.
fn assert_coverage(tally: &BTreeMap<String, usize>) {
    eprintln!("{tally:#?}");
    let count = |event: &str| tally.get(event).copied().unwrap_or(0);
    for transport in ["Udp", "Tcp", "Echo"] {
        for side in ["Inside", "Outside"] {
            let [xdp, tc] = ["XDP", "TC"].map(|hook| count(&format!("{transport} from {side} by {hook}")));
            assert!(xdp >= 100 && 4 * xdp >= xdp + tc, "XDP carried too little {transport} from {side}");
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
