use std::fs;

use clap::{Args, FromArgMatches};
use serde_json::{Value, json};

use super::*;
use crate::statistics::Spread;

const HOSTILE: &str = "<script>alert(\"a, b\")</script> & | \u{7}<img src=//x>";
const LONG: &str = "a carrier's NAT with a name so long that no one line of a plot could ever hold all of it";

pub fn options(words: &[&str]) -> Options {
    let command = Options::augment_args(clap::Command::new("rig"));
    Options::from_arg_matches(&command.get_matches_from(["rig"].iter().chain(words))).unwrap()
}

fn report() -> Report {
    let names = ["portgate, XDP", LONG, HOSTILE];
    let around = |median: f64| Spread::of([median * 0.8, median, median * 1.2]);
    let mut findings = Findings::new(format!("*Net* is beside {HOSTILE} ![x](http://x/y.png)."));
    findings.goal("speed", 3.5, Bound::AtLeast(4.0));
    let costs = Table::new("costs", "Costs", names)
        .column("note", "Note", [Cell::Text(HOSTILE.into()), Cell::Empty, Cell::Empty])
        .column("net_ns", "Net ns", [400.0, 900.0, 1600.0].map(around));
    let sizes = [("64", 9e5), ("512", 7e5), ("1518", 4e5), ("IMIX", 8e5)];
    let by_size = sizes.into_iter().fold(Table::new("sizes", "Rate", names), |table, (size, rate)| {
        table
            .column(size.to_owned(), size, [Some(around(rate)), Some(around(rate / 2.0)), None])
            .limited_by_sender((rate > 7e5).then_some(0))
    });
    findings.tables = vec![costs, by_size.with_axes("Frame size, bytes", "Frames a second")];
    let mut words = Findings::new("Words alone.");
    words.tables.push(Table::new("words", "Words", ["row"]).column(
        "gateway",
        HOSTILE,
        ["met: yes".to_owned()],
    ));
    let mut report = Report::new(&options(&["--quick"])).unwrap();
    let nat = json!({ "name": HOSTILE, "kind": "nat44", "start": "mine <b>&", "pool": "192.0.2.0/30" });
    report.nats.push(serde_json::from_value(nat).unwrap());
    report.run(Measure::Nat44, || Ok(findings));
    report.run(Measure::Aftr, || Ok(words));
    report.fail(HOSTILE, "it <b>hung</b>");
    report.fail(HOSTILE, "it leaked");
    report
}

/// What Python makes of `input`, as JSON. Its parsers are not ours.
fn python(script: &str, input: &str) -> Value {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, input).unwrap();
    let script =
        format!("import json, sys\nfile = open(sys.argv[1], newline='')\n{script}\nprint(json.dumps(found))");
    let output =
        std::process::Command::new("python3").args(["-c", &script]).arg(file.path()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
fn the_csv_has_one_figure_to_a_line_whatever_the_names() {
    let lines = python("import csv\nfound = list(csv.reader(file, strict=True))", &report().csv().unwrap());
    assert_eq!(
        lines[0],
        json!(["measure", "table", "row", "column", "value", "lower_quartile", "upper_quartile"])
    );
    assert_eq!(lines[1], json!(["nat44", "costs", "portgate, XDP", "note", HOSTILE, "", ""]));
    assert_eq!(lines[4], json!(["nat44", "costs", HOSTILE, "net_ns", "1600", "1440", "1760"]));
    assert_eq!(lines[13], json!(["nat44", "goals", "speed", "measured", "3.5", "", ""]));
    assert_eq!(lines.as_array().unwrap().len(), 15, "an empty cell has no line");
}

#[test]
fn the_page_loads_nothing_and_shows_foreign_text_as_text() {
    let script = "from html.parser import HTMLParser
found = {'tags': [], 'links': [], 'ids': [], 'text': ''}
class Reader(HTMLParser):
    def handle_starttag(self, tag, attributes):
        found['tags'].append(tag)
        found['links'] += [value for name, value in attributes if name in ('href', 'src')]
        found['ids'] += ['#' + value for name, value in attributes if name == 'id']
    def handle_data(self, data):
        found['text'] += data
Reader().feed(file.read())";
    let report = report();
    if let Some(folder) = std::env::var_os("SCREENSHOTS") {
        report.write_folder(folder.as_ref()).unwrap();
    }
    let page = python(script, &report.html());
    let count = |tag: &str| page["tags"].as_array().unwrap().iter().filter(|it| *it == tag).count();
    assert_eq!(["script", "img", "link", "b", "svg"].map(count), [0, 0, 0, 0, 2], "words get no plot");
    let [links, ids] = ["links", "ids"].map(|key| page[key].as_array().unwrap());
    assert!(
        ids.len() == 7 && links.iter().all(|it| ids.contains(it)) && ids.iter().all(|it| links.contains(it))
    );
    let shown = [
        &HOSTILE.replace('\u{7}', " "),
        "it <b>hung</b>; it leaked",
        &report.machine.kernel,
        "1440 to 1760",
        "mine <b>&",
        "192.0.2.0/30",
    ];
    for text in shown {
        assert!(page["text"].as_str().unwrap().contains(text), "{text}");
    }
}

#[test]
fn a_line_joins_the_sizes_and_leaves_imix_alone_and_long_names_wrap() {
    let script = "from xml.etree import ElementTree
shapes = list(ElementTree.parse(file).iter())
found = {'points': [float(it.get('cy')) for it in shapes if it.tag.endswith('circle')],
    'hollow': [float(it.get('cy')) for it in shapes if it.get('fill') == 'white'],
    'segments': sum(it.get('class') == 'series' and it.get('y1') != it.get('y2') for it in shapes),
    'names': [it.text for it in shapes if it.get('class') == 'name']}";
    let report = report();
    let found = python(script, &plot::file(&report.measures[0].findings.tables).unwrap());
    let points: Vec<f64> = serde_json::from_value(found["points"].clone()).unwrap();
    assert!(points.len() == 9 && points[0] < points[3] && points[3] < points[1], "{points:?}");
    assert_eq!(found["hollow"], json!([points[0], points[3], points[8]]), "the last is the legend's");
    assert_eq!(found["segments"], 4);
    let names: Vec<String> = serde_json::from_value(found["names"].clone()).unwrap();
    assert!(
        names.iter().all(|line| line.len() <= 46) && names.join(" ").matches(LONG).count() == 2,
        "{names:?}"
    );
    assert_eq!(plot::file(&report.measures[1].findings.tables), None);
}

#[test]
fn only_a_far_smaller_table_has_its_own_scale() {
    let tables =
        [1000.0, 500.0, 10.0].map(|it| Table::new("delay", "Delay", ["row"]).column("us", "µs", [it]));
    let plots = tables.each_ref().map(|table| plot::element(table, &tables).unwrap());
    assert_eq!(plots.each_ref().map(|it| it.contains(r#"width="78.0%""#)), [true, false, true]);
    assert_eq!(plots.map(|it| it.contains("a scale of its own")), [false, false, true]);
}

#[test]
fn a_net_cost_below_zero_is_called_noise_and_the_baselines_is_not() {
    for (cost, is_noise) in [(-3.0, true), (0.0, false), (3.0, false)] {
        let table = |key| Table::new("costs", "Costs", ["row"]).column(key, "ns", [Spread::of([cost])]);
        let findings = Findings {
            tables: vec![table("net_ns"), table("net_us"), table("64").with_axes("Size", "Net ns")],
            ..Findings::default()
        };
        let mut report = report();
        report.run(Measure::Frames, || Ok(findings));
        for text in [report.to_string(), report.html()] {
            assert_eq!(text.matches("lost in the noise").count(), if is_noise { 2 } else { 0 }, "{cost}");
        }
    }
}

#[test]
fn an_unwritable_destination_is_refused_and_the_check_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name).display().to_string();
    fs::write(path("file"), "kept").unwrap();
    fs::create_dir_all(path("taken/results.csv")).unwrap();
    for (out, html, is_fine) in [
        ("new/deep", "new/page.html", true),
        ("", "file", true),
        ("file", "page.html", false),
        ("file/below", "page.html", false),
        ("taken", "page.html", false),
        ("/proc/none", "page.html", false),
        ("new", "taken", false),
        ("new", "new", false),
        ("new", "missing/", false),
        ("new", "missing/page.html", false),
    ] {
        let outcome = check_destinations(&options(&["--out", &path(out), "--html", &path(html)]));
        assert_eq!(outcome.is_ok(), is_fine, "{out}, {html}: {outcome:?}");
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
    assert_eq!(fs::read_to_string(path("file")).unwrap(), "kept");
}

#[test]
fn an_earlier_runs_pages_are_kept_and_named() {
    let (folder, report) = (tempfile::tempdir().unwrap(), report());
    report.write_folder(folder.path()).unwrap();
    assert_eq!(report.earlier_pages(folder.path()), None);
    fs::write(folder.path().join("teardown.md"), "kept").unwrap();
    report.write_folder(folder.path()).unwrap();
    assert!(report.earlier_pages(folder.path()).unwrap().ends_with("pages for teardown"));
    assert_eq!(fs::read_to_string(folder.path().join("teardown.md")).unwrap(), "kept");
}

#[test]
fn a_full_disk_costs_the_other_files_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name).display().to_string();
    std::os::unix::fs::symlink("/dev/full", path("nat44.svg")).unwrap();
    let error = report().deliver(&options(&["--out", &path(""), "--html", &path("page.html")])).unwrap_err();
    assert!(error.to_string().contains("nat44.svg: No space left"), "{error}");
    assert!(
        ["page.html", "report.html", "results.csv"]
            .iter()
            .all(|it| fs::metadata(path(it)).unwrap().len() > 0)
    );
    let saved: Value = serde_json::from_slice(&fs::read(path(JSON)).unwrap()).unwrap();
    assert_eq!(saved["measures"][0]["tables"][0]["rows"][1]["note"], Value::Null);
    assert_eq!(saved["measures"][0]["tables"][1]["rows"][0]["IMIX"]["median"], 8e5);
}
