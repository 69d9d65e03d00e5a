//! `portgate reload`.

use gateway::lab::{CLIENT, Gateway, HOME_LAN, Topology};
use serde_json::Value;

use crate::flow::Flow;
use crate::listings::{run, text};
use crate::support::*;

#[test]
fn it_returns_once_the_file_is_in_force_or_says_why_it_is_not() {
    let lab = start(Topology::home());
    let (home, flow) = (lab.gateway("home"), Flow::from(&lab, "client"));
    let forward = format!("[[forward]]\nprotocol = 'tcp'\nexternal_port = 8080\ninternal = '{CLIENT}:8000'");
    home.configure(&format!("nat.max_sessions = 50000\n{forward}")).unwrap();
    flow.assert_outlasts(|| assert_eq!(text(home, "reload"), format!("reloaded {}\n", Gateway::CONFIG)));
    assert_eq!(home.count("/max_sessions").unwrap(), 50_000);
    assert_tcp_open(&lab, 8080, 8000);

    let good = home.host().read(Gateway::CONFIG).unwrap();
    home.configure("nat.max_sesions = 1").unwrap();
    run(home, "reload").assert_refused(2, &["max_sesions", "old configuration stays"]);
    home.host().write(Gateway::CONFIG, &good).unwrap();
    let _rival = home.host().listen((HOME_LAN, 9471)).unwrap();
    home.configure(&format!("admin.listen = '{HOME_LAN}:9471'")).unwrap();
    run(home, "reload").assert_refused(1, &["admin.listen", "old configuration stays"]);
    let refused = run(home, "reload --json");
    let outcome: Value = serde_json::from_str(&refused.stdout).unwrap();
    assert_eq!((refused.code, outcome["error"].is_string()), (Some(1), true), "{outcome}");
    assert_tcp_open(&lab, 8080, 8000);

    let _service = home.host().listen((gateway::lab::PUBLIC, 8081)).unwrap();
    home.host().write(Gateway::CONFIG, &good.replace("8080", "8081")).unwrap();
    let warned = run(home, "reload");
    assert_eq!(warned.code, Some(0));
    assert_contains(&warned.stderr, &["warning", "8081", "not in force"]);

    home.stop().unwrap();
    run(home, "reload").assert_refused(1, &["no daemon"]);
}
