//! `runs/first.json` and `runs/second.json` are real runs of one program, some minutes apart on a busy machine.
//! `runs/without-columns.json` is a real run in the format of the first release.

use serde_json::{Value as Json, json};

use super::*;

fn run(name: &str) -> Json {
    let path = format!("{}/src/compare/runs/{name}.json", env!("CARGO_MANIFEST_DIR"));
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

fn compare(a: &Json, b: &Json) -> Comparison {
    let [a, b] = [a, b].map(|run| serde_json::from_value(run.clone()).unwrap());
    Comparison::of(&a, &b)
}

fn rows(run: &mut Json) -> impl Iterator<Item = &mut Json> {
    let tables = run["measures"][0]["tables"].as_array_mut().unwrap();
    tables.iter_mut().flat_map(|table| table["rows"].as_array_mut().unwrap())
}

/// The rows and columns that have this verdict, each once.
fn judged(comparison: &Comparison, verdict: Verdict) -> Vec<String> {
    let places = comparison.figures.iter().filter(|it| it.verdict == verdict).map(|it| &it.pair.place);
    let names: std::collections::BTreeSet<_> =
        places.map(|it| format!("{}: {}", it.row, it.column)).collect();
    names.into_iter().collect()
}

/// Makes the chosen rows' costs this many times as high.
fn slowed(mut run: Json, times: f64, is_chosen: impl Fn(&str) -> bool) -> Json {
    for row in rows(&mut run).filter(|row| is_chosen(row["name"].as_str().unwrap())) {
        for column in ["gross_ns", "net_ns"] {
            row[column]
                .as_object_mut()
                .unwrap()
                .values_mut()
                .for_each(|it| *it = json!(it.as_f64().unwrap() * times));
        }
    }
    run
}

#[test]
fn two_runs_of_one_program_differ_by_noise_though_their_quartiles_do_not_meet() {
    let comparison = compare(&run("first"), &run("second"));
    assert!(
        [Verdict::Higher, Verdict::Lower].iter().all(|&it| judged(&comparison, it).is_empty()),
        "{comparison}"
    );
    let apart = |it: &&Figure| {
        it.pair.numbers().zip(it.pair.width()).is_some_and(|((a, b), width)| b - a > 3.0 * width)
    };
    assert!(comparison.figures.iter().filter(apart).count() >= 5);
    assert!(comparison.notes.is_empty() && comparison.to_string().ends_with("is within the noise.\n"));
    assert!(judged(&comparison, Verdict::NoSpread).contains(&"portgate, XDP: per_second".into()));
}

#[test]
fn one_path_in_the_place_of_another_is_no_noise() {
    for other in ["portgate, TC", "portgate, TC fast path"] {
        let mut swapped = run("second");
        for name in
            rows(&mut swapped).map(|row| &mut row["name"]).filter(|it| *it == other || *it == "portgate, XDP")
        {
            *name = json!(if name == other { "portgate, XDP" } else { other });
        }
        let comparison = compare(&run("first"), &swapped);
        assert_eq!(
            judged(&comparison, Verdict::Higher),
            ["portgate, XDP: gross_ns", "portgate, XDP: net_ns"]
        );
        assert_eq!(
            judged(&comparison, Verdict::Lower),
            [format!("{other}: gross_ns"), format!("{other}: net_ns")]
        );
    }
}

#[test]
fn a_slower_machine_is_drift_and_a_slower_gateway_is_not() {
    let all = compare(&run("first"), &slowed(run("first"), 1.3, |_| true));
    assert!(
        judged(&all, Verdict::Higher).is_empty() && all.to_string().contains("30.0%. So much drift"),
        "{all}"
    );
    let one = compare(&run("first"), &slowed(run("first"), 1.15, |name| name == "portgate, TC"));
    assert_eq!(judged(&one, Verdict::Higher), ["portgate, TC: gross_ns", "portgate, TC: net_ns"]);
}

#[test]
fn what_else_differs_is_named() {
    let (mut a, mut b) = (run("without-columns"), run("first"));
    b["machine"]["cores"] = json!(64);
    let nat = |name, start| json!({ "name": name, "kind": "nat44", "start": start });
    a["nats"] = json!([nat("kept", "true"), nat("mine", "old")]);
    b["nats"] = json!([nat("mine", "new"), nat("kept", "true")]);
    b["nats"][0]["flush"] = json!("true");
    for (run, rounds) in [(&mut a, "1 round."), (&mut b, "5 rounds.")] {
        let method = &mut run["measures"][0]["method"];
        *method = json!(format!("{} {rounds}", method.as_str().unwrap()));
    }
    b["failures"] = json!({ "mine": "it hung, and printed:\n    no such table" });
    rows(&mut a).next().unwrap()["limit"] = json!("the sender");
    rows(&mut b).next().unwrap()["limit"] = json!("the gateway");
    rows(&mut b).last().unwrap()["name"] = json!("mine, \"new\"");
    let comparison = compare(&a, &b);
    assert_eq!(judged(&comparison, Verdict::Changed), ["drop (the baseline): limit"]);
    assert!(judged(&comparison, Verdict::OnlyInA).contains(&"nftables masquerade: net_ns".into()));
    let text = comparison.to_string();
    for said in [
        "The machines differ",
        "Only B is unoptimised",
        "nat44: the sizes differ: \"60000 flows\" in A, \"20000 flows\" in B",
        "\"1 round\" in A, \"5 rounds\" in B",
        "The files of mine differ in `start`, `flush`.",
        "In B, mine failed: it hung, and printed: no such table\n",
        "figures are only in B",
    ] {
        assert!(text.contains(said), "{said}:\n{text}");
    }
    assert!(!text.contains("files of kept"), "{text}");
    assert_eq!(text.matches("## nat44").count(), 1);
    let csv = comparison.csv().unwrap();
    assert!(
        csv.contains("nat44,udp_outbound,drop (the baseline),limit,the sender,the gateway,,,changed\n"),
        "{csv}"
    );
    assert!(csv.contains("nat44,tcp_inbound,\"mine, \"\"new\"\"\",arrived,,1,,,only_in_b\n"), "{csv}");
}

#[test]
fn a_file_that_is_no_run_is_refused_by_name() {
    let folder = tempfile::tempdir().unwrap();
    let refusal = || format!("{:#}", Saved::read(folder.path()).err().unwrap());
    assert!(refusal().contains("results.json: No such file"));
    let mut odd = run("first");
    rows(&mut odd).next().unwrap()["net_ns"] = json!([1]);
    for (text, reason) in [
        ("", "EOF"),
        ("{}", "missing field `machine`"),
        ("measure,table", "line 1 column 1"),
        (&run("first").to_string()[..3000], "EOF"),
        (&odd.to_string(), "a cell is not a number"),
    ] {
        std::fs::write(folder.path().join("results.json"), text).unwrap();
        assert!(
            refusal().contains("results.json: it is not what") && refusal().contains(reason),
            "{}",
            refusal()
        );
    }
}
