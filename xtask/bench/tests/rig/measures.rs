//! The measures of RFC 8219 and RFC 9693 that need a core for the sender, or delete sessions.

use serde_json::json;

use crate::support::*;

#[test]
fn sessions_are_set_up_and_torn_down_and_a_flush_that_keeps_them_gets_no_figure() {
    let bench = Bench::new();
    let snat = MASQUERADE.replace("masquerade", "snat to 192.0.2.1-192.0.2.2");
    bench.nat("keeper", "nat44", &format!("start = \"{snat}\"\npool = '192.0.2.0/30'\nflush = 'true'"));
    let run = bench.run("--only=setup,teardown --flows=400 --nat=keeper.toml").expect(1);
    run.assert_says(&["teardown, keeper", "100 of 100 sessions still pass"]);
    let nat =
        json!({ "name": "keeper", "kind": "nat44", "start": snat, "flush": "true", "pool": "192.0.2.0/30" });
    assert_eq!(run.json["nats"], json!([nat]));
    assert!(run.method("teardown").contains("1 round."));
    assert_eq!(run.names("setup", "udp"), ["portgate, XDP, NAT44", "keeper", "nftables masquerade"]);
    assert_eq!(run.names("teardown", "udp"), ["portgate, XDP, NAT44", "nftables masquerade"]);
    for (measure, figure) in [("setup", "per_second"), ("teardown", "1600")] {
        assert!(run.rows(measure, "udp").iter().all(|row| row[figure]["median"].as_f64() > Some(0.0)));
    }
}

#[test]
fn the_search_stays_below_a_policers_rate() {
    let bench = Bench::new();
    let policer = "nft 'table ip slow { chain c { type filter hook forward priority 0; \
                   limit rate over 8000/second burst 500 packets drop; }; }'";
    bench.nat("policed", "nat64", &format!("start = '''{policer}\n{}'''", tayga()));
    // There are more flows than the burst, so the tester must slow down to open them.
    let run = bench.run("--only=throughput --flows=600 --sizes=64 --trial=100 --nat=policed.toml").expect(0);
    assert_eq!(run.names("throughput", "nat64"), ["portgate, XDP", "policed", "tayga"]);
    // A trial of 100 ms may carry the burst too, which makes 13,000 a second. A slow machine only lowers that.
    let policed = &run.rows("throughput", "nat64")[1]["64"]["median"];
    assert!((1.0..=13_300.0).contains(&policed.as_f64().unwrap()), "{policed}");
    assert_eq!(run.rows("throughput", "nat64_limits")[1]["64"], "the gateway");
}

/// The shipped file's command.
fn tayga() -> &'static str {
    include_str!("../../../../deploy/bench/tayga.toml").split("'''").nth(1).unwrap()
}
