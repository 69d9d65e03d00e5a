use std::fs;
use std::net::{Ipv4Addr, SocketAddrV4};

use tempfile::TempDir;

use super::recorder::MAX_BACKLOG;
use super::*;

const ADDRESS: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 9);

struct Log {
    settings: Settings,
    counters: Counters,
    _dir: TempDir,
}

impl Log {
    fn new(limit: u64) -> Self {
        let dir = TempDir::new().unwrap();
        let settings = Settings { folder: dir.path().join("log"), limit, collector: None };
        Self { settings, counters: Counters::default(), _dir: dir }
    }

    fn open(&self) -> Recorder {
        Recorder::open(&self.settings, self.counters.clone())
    }

    fn search(&self, port: u16, second: u64) -> Findings {
        search(&self.settings.folder, SocketAddrV4::new(ADDRESS, port), time(second).into()).unwrap()
    }

    /// The last octet of each holder, and whether it is certain.
    fn holders(&self, port: u16, second: u64) -> Vec<(u8, bool)> {
        let octet =
            |span: &Span| span.tenure.subscriber.to_string().rsplit('.').next().unwrap().parse().unwrap();
        self.search(port, second).spans.iter().map(|span| (octet(span), span.certain)).collect()
    }

    fn newest(&self) -> std::path::PathBuf {
        files::list(&self.settings.folder).unwrap().pop().unwrap().1
    }
}

fn time(second: u64) -> Time {
    Time::from_millis(second * 1000)
}

fn block(host: u8, first: u16) -> Tenure {
    Tenure {
        address: ADDRESS,
        ports: (first, first + 99),
        subscriber: [100, 64, 0, host].into(),
        kind: Kind::Block,
    }
}

fn tell(recorder: &mut Recorder, events: impl IntoIterator<Item = (bool, u64, Tenure)>) {
    let events = events.into_iter().map(|(begins, second, tenure)| Event::new(begins, time(second), tenure));
    recorder.handle(Input::Events(events.collect()));
    recorder.write();
}

#[test]
fn format_1_stays_readable() {
    let log = Log::new(1 << 20);
    fs::create_dir(&log.settings.folder).unwrap();
    let text = r#"{"event":"header","format":1}
{"event":"held","time":"1970-01-01T00:00:05.000Z","address":"203.0.113.9","ports":[2000,2099],"subscriber":"100.64.0.1","kind":"block"}
{"event":"checkpoint","time":"1970-01-01T00:00:10.000Z"}
{"event":"began","time":"1970-01-01T00:00:20.000Z","address":"203.0.113.9","ports":[2050,2050],"subscriber":"100.64.0.1","kind":"mapping","protocol":6,"internal":"100.64.0.1:80"}
{"event":"stopped","time":"1970-01-01T00:00:30.000Z"}
{"event":"gap","after":"1970-01-01T00:00:30.000Z","time":"1970-01-01T00:00:40.000Z","lost":3}
{"event":"ended","time":"1970-01-01T00:00:40.000Z","after":"1970-01-01T00:00:30.000Z","address":"203.0.113.9","ports":[2000,2099],"subscriber":"100.64.0.1","kind":"block"}
"#;
    fs::write(log.settings.folder.join("00000001.jsonl"), text).unwrap();
    let found = log.search(2050, 35);
    assert_eq!((found.faults.len(), found.gaps[0].lost, found.oldest), (0, Some(3), Some(time(10))));
    assert_eq!(log.holders(2050, 35), [(1, false), (1, true)]);
    assert_eq!((log.holders(2099, 7), log.holders(2100, 7)), (vec![(1, true)], vec![]));
}

#[test]
fn the_bound_drops_old_history_but_no_standing_holder() {
    let log = Log::new(40_000);
    let mut recorder = log.open();
    tell(&mut recorder, [(true, 1, block(1, 1000))]);
    for round in 1..=250 {
        let (tenure, second) = (block(round, 2000), u64::from(round) * 10);
        tell(&mut recorder, [(true, second, tenure), (false, second + 5, tenure)]);
        let files = files::list(&log.settings.folder).unwrap();
        assert!(files.iter().map(|(_, path)| path.metadata().unwrap().len()).sum::<u64>() <= 40_000);
    }
    assert_eq!(log.holders(2000, 12), []);
    assert_eq!((log.holders(2000, 2002), log.holders(2000, 2007)), (vec![(200, true)], vec![]));
    let standing = log.search(1000, 2500).spans;
    assert_eq!(standing, [Span { tenure: block(1, 1000), from: time(1), until: None, certain: true }]);
}

#[test]
fn a_census_mends_what_a_crash_has_lost() {
    let log = Log::new(1 << 20);
    tell(&mut log.open(), [(true, 10, block(1, 1000)), (true, 20, block(2, 2000))]);
    let torn = log.newest();
    fs::write(&torn, fs::read_to_string(&torn).unwrap() + r#"{"event":"ended","ti"#).unwrap();

    let (mut recorder, later) = (log.open(), Time::now().millis() / 1000 + 100);
    let held = vec![block(1, 1000), block(3, 2000)];
    recorder.handle(Input::Census(Census { time: time(later), held, after: None, lost: Some(2) }));
    recorder.write();
    assert_ne!(log.newest(), torn);
    assert_eq!(log.holders(1000, later - 1), [(1, true)]);
    assert_eq!(log.holders(2000, 25), [(2, true)]);
    assert_eq!(log.holders(2000, later - 1), [(2, false), (3, false)]);
    assert_eq!(log.holders(2000, later + 1), [(3, true)]);
    let found = log.search(2000, later - 1);
    assert_eq!((found.gaps[0].lost, log.counters.with(|totals| totals.inferred)), (Some(2), 2));
    assert!(found.faults[0].ends_with("has 1 damaged lines"), "{found:?}");
}

#[test]
fn a_failing_disk_delays_records_and_counts_those_that_it_costs() {
    let log = Log::new(1 << 30);
    fs::write(&log.settings.folder, "in the way").unwrap();
    let mut recorder = log.open();
    tell(&mut recorder, [(true, 1, block(1, 1000))]);
    assert!(log.counters.with(|totals| totals.error.is_some()));
    tell(&mut recorder, (1..MAX_BACKLOG).map(|turn| (turn % 2 == 1, 2, block(9, 9000))));
    tell(&mut recorder, [(false, 50, block(1, 1000)), (true, 60, block(2, 1000))]);

    fs::remove_file(&log.settings.folder).unwrap();
    recorder.write();
    let totals = log.counters.with(|totals| totals.clone());
    assert_eq!((totals.written, totals.lost.disk, totals.error), (MAX_BACKLOG as u64, 2, None));
    let found = log.search(1000, 60);
    assert_eq!(found.gaps, [Gap { after: time(50), time: time(60), lost: Some(2) }]);
    assert_eq!(Vec::from_iter(found.spans.iter().map(|span| span.certain)), [false, true]);
}

#[test]
fn a_newer_format_is_named_and_left_alone() {
    let (log, text) = (Log::new(1 << 20), "{\"event\":\"header\",\"format\":2}\n");
    fs::create_dir(&log.settings.folder).unwrap();
    let newer = log.settings.folder.join("00000007.jsonl");
    fs::write(&newer, text).unwrap();
    tell(&mut log.open(), [(true, 10, block(1, 1000))]);
    assert_eq!((fs::read_to_string(newer).unwrap(), log.holders(1000, 11)), (text.into(), vec![(1, true)]));
    assert!(log.search(1000, 11).faults[0].contains("it has format 2"));
}

#[test]
fn a_port_that_two_mappings_share_is_held_until_both_end() {
    let log = Log::new(1 << 20);
    let kind = Kind::Mapping { protocol: 6, internal: "100.64.0.1:80".parse().unwrap() };
    let both = Tenure { kind, ..block(1, 1000) };
    tell(&mut log.open(), [(true, 10, both), (true, 20, both), (false, 30, both), (false, 40, both)]);
    assert_eq!(
        log.search(1000, 35).spans,
        [Span { tenure: both, from: time(10), until: Some(time(40)), certain: true }]
    );
}

#[test]
fn a_time_needs_its_zone() {
    let noon = Time::from_millis(1_772_366_400_000);
    for text in [
        "2026-03-01T12:00:00Z",
        "2026-03-01 12:00:00 utc",
        "2026-03-01T06:30:00-05:30",
        "2026-03-01 13:00:00 +0100",
        "@1772366400",
    ] {
        assert_eq!(
            text.parse(),
            Ok(Period { first: noon, last: Time::from_millis(noon.millis() + 999) }),
            "{text}"
        );
    }
    for text in ["2026-03-01T12:00:00.123Z", "1772366400.123"] {
        assert_eq!(text.parse(), Ok(Period::from(Time::from_millis(noon.millis() + 123))), "{text}");
    }
    for text in [
        "",
        "2026-03-01T12:00:00",
        "2026-03-01",
        "2026-03-01T12:00:00+25:00",
        "-5",
        "nan",
        "1e300",
        "é+é1",
        "soon ago",
    ] {
        assert!(text.parse::<Period>().is_err(), "{text}");
    }
}
