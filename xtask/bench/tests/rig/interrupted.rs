//! Nothing is left of a run that a signal ends.

use std::fs;
use std::process::Stdio;

use gateway::lab::{Process, wait_for};
use nix::sys::signal::Signal;

use crate::nics::{cable, lend};
use crate::support::*;

fn spawn(bench: &Bench, line: &str) -> Process {
    let mut command = bench.command(line);
    command.stdout(Stdio::null());
    Process::spawn(command).unwrap()
}

#[test]
fn a_contenders_daemon_ends_with_the_rig() {
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let bench = Bench::new();
        bench.nat("hung", "nat44", &format!("start = \"{}; sleep 600\"", runaway("pid")));
        let (mut rig, pid) = (spawn(&bench, "--nat=hung.toml"), bench.folder.path().join("pid"));
        wait_for("the daemon", || Ok(fs::read_to_string(&pid).is_ok_and(|text| text.ends_with('\n'))))
            .unwrap();
        assert!(is_alive(&pid));
        rig.signal(signal).unwrap();
        assert!(!rig.wait().unwrap().success());
        wait_for("the daemon to end", || Ok(!is_alive(&pid))).unwrap();
    }
}

#[test]
fn the_nics_come_back() {
    let bench = Bench::new();
    let _far = cable(&bench);
    lend(&bench);
    let mut rig = spawn(&bench, "--nics to-lan to-wan --rounds=60000");
    wait_for("the rig to take the NICs", || Ok(bench.machine.index("to-wan").is_err())).unwrap();
    rig.signal(Signal::SIGINT).unwrap();
    rig.wait().unwrap();
    assert!(bench.machine.index("to-lan").is_ok() && bench.machine.index("to-wan").is_ok());
}

#[test]
fn the_daemons_folders_go() {
    let bench = Bench::new();
    let disk = bench.folder.path().display().to_string();
    bench.machine.output("mount", &["--bind", &disk, "/var/tmp"]).unwrap();
    let mut rig = spawn(&bench, "--only=pcp --rounds=60000");
    let folders = || fs::read_dir(&disk).unwrap().flatten().filter(|it| it.path().is_dir()).count();
    wait_for("a folder of state", || Ok(folders() > 0)).unwrap();
    rig.signal(Signal::SIGINT).unwrap();
    rig.wait().unwrap();
    assert_eq!(folders(), 0);
}
