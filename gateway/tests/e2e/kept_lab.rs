//! `portgate lab`: a kept lab's life, and its daemons.

mod files;
mod links;
mod named;

use gateway::lab::{Namespace, Process, wait_for};
use serde_json::json;

pub use self::named::Named;
use self::named::{has_ended, kill};
use crate::support::*;

#[test]
fn a_lab_lasts_from_up_to_down() {
    let machine = Namespace::new().unwrap();
    let lab = Named(&machine, "default");
    let shown = lab.run("show cascade");
    assert_contains(&lab.up(&shown), &["client", "home", "carrier", "remote"]);
    assert_eq!(lab.run("show"), shown);
    lab.outcome("up home").assert_refused(1, &["up already", "lab down"]);

    let status = lab.json("status --json");
    assert_eq!(status["hosts"][1]["gateway"], "running");
    assert_eq!(status["hosts"][1]["interfaces"][1]["addresses"], json!(["100.64.0.2/24"]));

    assert_eq!(lab.json("exec home -- portgate status --json")["public_address"], "203.0.113.1");
    lab.run("exec client -- upnpc -i -a 192.168.1.10 8000 8080 TCP");
    assert_contains(&lab.run("exec carrier -- portgate mappings"), &["203.0.113.1:8080"]);
    assert_eq!(lab.outcome("exec remote -- grep -qs word /nowhere").code, Some(2));
    lab.outcome("exec moon -- true").assert_refused(2, &["moon", "client, home, carrier, remote"]);
    lab.outcome("exec home -- no-such-tool").assert_refused(1, &["no-such-tool"]);
    lab.outcome("restart client").assert_refused(2, &["client runs no portgate"]);
    lab.outcome("reload client").assert_refused(2, &["client runs no portgate"]);

    let pids = || lab.sh("home", "ss -Hxlp | grep -o 'pid=[0-9]*' | cut -c5- | sort -u");
    let state = || lab.json("status --json")["hosts"][1]["gateway"].clone();
    let first = pids();
    kill(&first);
    wait_for("the keeper to reap its daemon", || Ok(!std::fs::exists(format!("/proc/{}", first.trim()))?))
        .unwrap();
    assert_eq!(state(), "stopped");
    assert_eq!(lab.json("list --json")[0]["stopped_gateways"], 1);
    let mut by_hand =
        Process::spawn(lab.command("exec home -- portgate run --config /run/lab/portgate.toml")).unwrap();
    wait_for("the status to show the daemon", || Ok(state() == "running")).unwrap();

    lab.sh("home", "cp /run/lab/portgate.toml /run/good; echo '[nta]' >> /run/lab/portgate.toml");
    for line in ["reload home", "restart home"] {
        lab.outcome(line).assert_refused(2, &["did you mean `nat`?"]);
    }
    assert_eq!(pids().trim(), by_hand.id().to_string());
    lab.sh("home", "cp /run/good /run/lab/portgate.toml");
    assert_contains(&lab.run("reload home"), &["reloaded"]);
    lab.run("restart home");
    assert!(by_hand.wait().unwrap().success());
    assert_eq!(state(), "running");
    assert_contains(&lab.run("exec home -- portgate mappings"), &["192.168.1.10:8000"]);

    lab.run("down");
    assert_eq!(lab.json("list --json"), json!([]));
    for line in ["status", "exec home -- true", "down"] {
        lab.outcome(line).assert_refused(1, &["no lab named", "lab up"]);
    }
}

#[test]
fn down_ends_what_runs_in_its_lab_and_spares_another_lab() {
    let machine = Namespace::new().unwrap();
    let labs = [Named(&machine, "one"), Named(&machine, "two")];
    let mut sleepers = labs.each_ref().map(|lab| {
        lab.run("up home");
        let sleeper = Process::spawn(lab.command("exec client -- sleep 600")).unwrap();
        let name = format!("/proc/{}/comm", sleeper.id());
        wait_for("sleep to start", || Ok(std::fs::read_to_string(&name)? == "sleep\n")).unwrap();
        sleeper
    });

    assert_eq!(labs[1].json("status --json")["scenario"], "home");
    assert_contains(&labs[0].run("list"), &["one", "two", "home"]);
    labs[0].run("down");
    assert!(!sleepers[0].wait().unwrap().success());
    assert_eq!(sleepers[1].exit_status().unwrap(), None);
    labs[1].run("exec client -- ping -n -c1 -W20 203.0.113.10");
    labs[0].run("up home");
}

/// A host whose command leaves a daemon in a session of its own, and writes the daemon's process id to `pid`.
fn with_daemon(key: &str, then: &str) -> String {
    format!("[[host]]\nname = 'a'\n{key} = ['setsid sleep 600 & echo $! > pid.new; mv pid.new pid; {then}']")
}

#[test]
fn status_tells_what_has_become_of_each_start_command() {
    let machine = Namespace::new().unwrap();
    let lab = Named(&machine, "default");
    let (forks, stays) =
        ("setsid sleep 600 & echo $! > /run/forked", "echo $$ > /run/stayed; exec sleep 600");
    lab.up(&format!("[[host]]\nname = 'a'\nstart = ['true', '{forks}', '{stays}']"));
    let wait_for_states = |states: [&str; 3]| {
        wait_for(&format!("{states:?}"), || {
            let start = &lab.json("status --json")["hosts"][0]["start"];
            Ok((0..3).all(|at| start[at]["state"] == states[at]))
        })
        .unwrap();
    };
    wait_for_states(["finished", "running", "running"]);
    let status = lab.run("status");
    assert!(status.contains("start running") && !status.contains("start.log"), "{status}");
    for file in ["/run/forked", "/run/stayed"] {
        kill(
            &lab.sh("a", &format!("timeout 20 sh -c 'until test -s {file}; do sleep 0.1; done'; cat {file}")),
        );
    }
    wait_for_states(["finished", "stopped", "failed"]);
    let (stopped, failed) =
        (format!("`{forks}` left a daemon, which has ended"), format!("`{stays}` has failed"));
    assert_contains(&lab.run("status"), &["start stopped", &stopped, &failed, "/run/lab/start.log"]);
}

#[test]
fn nothing_is_left_however_a_lab_ends() {
    let (machine, folder) = (Namespace::new().unwrap(), tempfile::tempdir().unwrap());
    let (lab, file, pid) =
        (Named(&machine, "default"), folder.path().join("lab.toml"), folder.path().join("pid"));
    let begin = |topology: String| {
        std::fs::write(&file, topology).unwrap();
        Process::spawn(lab.command(&format!("up {}", file.display()))).unwrap()
    };
    let take_pid = || {
        wait_for("the daemon", || Ok(pid.exists())).unwrap();
        (std::fs::read_to_string(&pid).unwrap(), std::fs::remove_file(&pid).unwrap()).0
    };
    let assert_gone = |pid: &str| {
        wait_for("all to end", || Ok(has_ended(pid) && lab.json("list --json") == json!([]))).unwrap();
    };

    let (mut up, daemon) = (begin(with_daemon("setup", "sleep 600")), take_pid());
    assert_eq!(lab.json("list --json")[0]["state"], "starting");
    lab.outcome("status").assert_refused(1, &["still starting"]);
    up.signal(nix::sys::signal::Signal::SIGINT).unwrap();
    assert_gone(&daemon);

    let (mut up, daemon) = (begin(with_daemon("setup", "sleep 600")), take_pid());
    lab.run("down");
    assert_eq!(up.wait().unwrap().code(), Some(1));
    assert_gone(&daemon);

    for key in ["setup", "start"] {
        std::fs::write(&file, with_daemon(key, "echo out of luck; exit 3")).unwrap();
        let failed = lab.outcome(&format!("up {}", file.display()));
        failed.assert_refused(
            1,
            &[&format!("a {key} command of a failed"), "lab.toml:3:", "status: 3", "    out of luck"],
        );
        assert_gone(&take_pid());
    }

    // The keeper must not hold the lock that `up` has inherited.
    std::fs::write(&file, with_daemon("start", "true")).unwrap();
    run(&machine, &format!("flock /run/lock {PORTGATE} lab up {}", file.display()));
    run(&machine, "flock --nonblock /run/lock true");
    let first = take_pid();
    lab.run("restart a");
    let second = take_pid();
    assert!(has_ended(&first) && !has_ended(&second));
    let occupant = lab.sh("a", "setsid sleep 600 >/dev/null 2>&1 & echo $!");
    kill(&lab.json("status --json")["pid"].to_string());
    assert_gone(&second);
    assert_gone(&occupant);
}
