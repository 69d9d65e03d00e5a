//! `--nat`.

use crate::support::*;

#[test]
fn only_a_nat_that_translates_gets_a_figure_and_none_outlives_the_run() {
    let bench = Bench::new();
    let start = |command: &str| format!("start = \"\"\"{command}\"\"\"");
    let briefly = |command: &str| format!("{}\ntimeout = '2s'", start(command));
    bench.nat("good", "nat44", &start(&format!("test $LAN$WAN = lanwan && {MASQUERADE} && sleep 600")));
    bench.nat("idle", "nat44", &briefly("true"));
    bench.nat("hung", "nat44", &briefly(&format!("{}; sleep 600", runaway("hung.pid"))));
    bench.nat("broken", "nat44", &start("echo no such rule >&2; exit 3"));
    let damage = "\
                  nft 'table ip bad { chain c { type filter hook forward priority 0; @th,64,8 set 0; }; }'";
    bench.nat("damaging", "nat44", &start(&format!("{damage}; {MASQUERADE}")));
    // This one passes the first trial, and fails among the measure's flows.
    let narrow =
        "nft 'table ip bad { chain c { type filter hook forward priority 0; udp sport 1500 drop; }; }'";
    bench.nat("narrow", "nat44", &start(&format!("{narrow}; {MASQUERADE}")));

    let files =
        ["idle", "good", "hung", "broken", "damaging", "narrow"].map(|name| format!("--nat={name}.toml"));
    let run = bench.run(&format!("--only=capacity,sessions --rounds=1 {}", files.join(" "))).expect(1);
    let ours = ["drop (the baseline)", "portgate, XDP", "portgate, TC"];
    assert_eq!(run.names("sessions", "udp"), [&ours[..], &["good", "nftables masquerade"]].concat());
    let failures = run.json["failures"].as_object().unwrap();
    assert_eq!(Vec::from_iter(failures.keys()), ["broken", "damaging", "hung", "idle", "sessions, narrow"]);
    for (key, name) in [("hung", "hung"), ("sessions, narrow", "narrow")] {
        assert!(!failures[key].as_str().unwrap().contains(name), "{}", failures[key]);
    }
    run.assert_says(&[
        "packets arrived from 192.168.1.10",
        "was still running",
        "no such rule",
        "a bad frame",
    ]);
    assert!(!is_alive(&bench.folder.path().join("hung.pid")));

    // The next measure has the narrow one again. It holds the 476 flows whose ports are below the one that it drops.
    let held =
        Vec::from_iter(run.rows("capacity", "udp").iter().map(|row| row["sessions"].as_u64().unwrap()));
    let [portgate, good, narrow, _] = held[..] else { panic!("{held:?}") };
    assert!((6500..=8192).contains(&portgate) && good == 10_000 && (380..=476).contains(&narrow), "{held:?}");
}

#[test]
fn a_nat64_and_an_aftr_take_part_at_every_size() {
    let bench = Bench::new();
    let config =
        r#"[wan]\ninterface = \"$WAN\"\n[lan]\ninterfaces = [\"$LAN\"]\n[aftr]\naddress = \"$AFTR\"\n"#;
    let start = format!(
        "printf \"state_dir = '/run/state'\\n{config}\" > /run/a.toml; $PORTGATE run --config /run/a.toml"
    );
    bench.nat("other", "aftr", &format!("start = '''{start}'''\ntimeout = '2m'"));
    let run =
        bench.run("--only=frames --flows=200 --sizes=imix,1518,64 --nat=tayga --nat=other.toml").expect(0);
    assert!(run.method("frames").contains("3 rounds"));
    for (table, largest, foreign) in
        [("nat64_inbound", "1498", "tayga and nftables"), ("aftr_outbound", "1478", "other")]
    {
        assert!(run.names("frames", table).contains(&foreign));
        for (row, size) in
            run.rows("frames", table).iter().flat_map(|row| ["64", largest, "imix"].map(|it| (row, it)))
        {
            assert!(row[size]["median"].is_number(), "{row}");
        }
    }
}

#[test]
fn a_timeout_of_conntrack_that_the_file_sets_stands() {
    let bench = Bench::new();
    let settings = "/proc/sys/net/netfilter/nf_conntrack_udp_timeout";
    let start = format!("{MASQUERADE} && echo 200 > {settings}");
    let flush = format!("cat {settings} {settings}_stream > timeouts; conntrack --flush");
    bench.nat("tuned", "nat44", &format!("start = \"\"\"{start}\"\"\"\nflush = '{flush}'"));
    bench.run("--only=teardown --rounds=1 --nat=tuned.toml").expect(0);
    assert_eq!(std::fs::read_to_string(bench.folder.path().join("timeouts")).unwrap(), "200\n300\n");
}

#[test]
fn bad_input_is_refused_before_any_work() {
    let bench = Bench::new();
    bench.nat("odd", "nat46", "start = 'true'");
    bench.nat("pooled", "nat44", "start = 'true'\npool = '192.0.2.0/30'");
    for (line, parts) in [
        ("--nat=odd.toml", ["odd.toml:2", "\"aftr\""]),
        ("--nat=absent.toml", ["absent.toml", "nftables, flowtable, tayga"]),
        ("--nat=nftables --nat=nftables", ["nftables", "too"]),
        ("--nat=tayga --only=nat44", ["tayga and nftables", "nat64, frames"]),
        ("--nat=pooled.toml --only=teardown", ["no `flush`", "setup, capacity"]),
        ("--nat=pooled.toml --only=cascade", ["a `pool`", "shapes, sessions"]),
        ("--sizes=9000", ["64 to 1518", "imix"]),
        ("--portgate=odd.toml", ["odd.toml", "not a program"]),
        ("--kernel=6.1", ["--kernel", "cargo xtask bench"]),
        ("--nics a b --kind=nat44,aftr", ["one gateway", "--kind"]),
    ] {
        bench.run(line).expect(2).assert_says(&parts);
    }
}
