//! What the daemon gives up, and who may command it.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use caps::Capability::{self, *};
use gateway::lab::{CLIENT, Gateway, Topology};

use crate::support::*;

const NEEDED: [Capability; 5] = [CAP_NET_ADMIN, CAP_BPF, CAP_PERFMON, CAP_NET_RAW, CAP_NET_BIND_SERVICE];

/// Every thread has these capabilities and no others, and cannot gain any.
fn assert_holds(gateway: &Gateway, capabilities: &[Capability]) {
    let mask: u64 = capabilities.iter().map(Capability::bitmask).sum();
    let threads = fs::read_dir(format!("/proc/{}/task", gateway.pid().unwrap())).unwrap();
    let states =
        Vec::from_iter(threads.filter_map(|it| fs::read_to_string(it.ok()?.path().join("status")).ok()));
    assert!(states.len() > 1, "a reload has just used a second thread");
    for state in states {
        for (set, mask) in [("Eff", mask), ("Prm", mask), ("Bnd", mask), ("Inh", 0), ("Amb", 0)] {
            assert_contains(&state, &[&format!("Cap{set}:\t{mask:016x}"), "NoNewPrivs:\t1"]);
        }
    }
}

#[test]
fn five_capabilities_are_kept_and_suffice_for_a_reload() {
    let lab = start(Topology::home());
    let home = lab.gateway("home");
    let (inside, outside) = connect_out(&lab);
    home.reconfigure("nat.max_sessions = 5000\nupnp.port = 80\n[nat64]").unwrap();
    assert_holds(home, &NEEDED);
    gateway::lab::exchange(&inside, &outside, 64 << 10).unwrap();
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    assert_tcp_open(&lab, 8080, 8000);
}

#[test]
fn files_of_another_user_take_one_more_capability() {
    let lab = Topology::home().build(PORTGATE).unwrap();
    let home = lab.gateway("home");
    for path in [Gateway::CONFIG, Gateway::STATE_DIR] {
        home.host().output("sh", &["-c", "chown 65534 $0 && chmod go= $0", path]).unwrap();
        home.start().unwrap();
        home.reload().unwrap();
        assert_holds(home, &[&NEEDED[..], &[CAP_DAC_OVERRIDE]].concat());
        assert_contains(&home.log(), &[&format!("permissions of {path}")]);
        home.stop().unwrap();
        home.host().output("chown", &["0", path]).unwrap();
    }
}

#[test]
fn the_control_socket_is_for_the_administrator_alone() {
    let lab = start(Topology::home());
    let home = lab.gateway("home");
    upnpc(&lab, &format!("-a {CLIENT} 8000 8080 TCP"));
    for (path, mode) in
        [(Gateway::RUN_DIR.to_owned(), 0o700), (format!("{}/control.sock", Gateway::RUN_DIR), 0o600)]
    {
        assert_eq!(home.host().run(|| fs::metadata(&path)).unwrap().permissions().mode() & 0o777, mode);
    }
    // A user whom the modes do not stop.
    let mut command = home.host().command("setpriv");
    command.args(["--reuid=65534", "--inh-caps=+dac_override", "--ambient-caps=+dac_override", PORTGATE]);
    command.args(["forget", &CLIENT.to_string(), "--config", Gateway::CONFIG]);
    Outcome::of(&mut command).assert_refused(1, &["administrator alone"]);
    assert_eq!(home.count("/refusals/admin/not_administrator").unwrap(), 1);
    assert_eq!(home.count("/mappings").unwrap(), 1);
}
