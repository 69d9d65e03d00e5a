//! The notify protocol, heard on a socket of the test's own.

mod guard;

use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use gateway::lab::{PATIENCE, Topology};
use nix::sys::signal::Signal;
use nix::time::{ClockId, clock_gettime};

use crate::support::*;

const SOCKET: &str = "/run/lab/notify";
const WATCHDOG: &str = "WATCHDOG=1\n";

#[test]
fn the_service_manager_hears_of_the_start_each_reload_and_the_end() {
    let lab = Topology::home().build(PORTGATE).unwrap();
    let home = lab.gateway("home");
    let socket = home.host().run(|| UnixDatagram::bind(SOCKET)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let receive = || {
        let mut message = [0; 1024];
        let len = socket.recv(&mut message).unwrap();
        String::from_utf8(message[..len].into()).unwrap()
    };
    let next_state =
        || std::iter::repeat_with(receive).take(100).find(|message| message != WATCHDOG).unwrap();
    let now = || Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC).unwrap()).as_micros();

    let mut command = home.command(&["run"]);
    command.env("NOTIFY_SOCKET", SOCKET).env("WATCHDOG_USEC", "1000000").env_remove("WATCHDOG_PID");
    home.start_with(command).unwrap();
    assert_eq!(receive(), "READY=1\nSTATUS=serving\n");
    assert_eq!([receive(), receive()], [WATCHDOG; 2]);
    for (change, status) in [("", "serving"), ("nonsense = 1", "the old configuration stays in force")] {
        home.configure(change).unwrap();
        let before = now();
        home.signal(Signal::SIGHUP).unwrap();
        let reloading = next_state();
        let began = reloading.strip_prefix("RELOADING=1\nMONOTONIC_USEC=").unwrap().trim().parse().unwrap();
        assert!((before..=now()).contains(&began));
        let ready = next_state();
        assert!(
            ready.starts_with(&format!("READY=1\nSTATUS={status}")) && ready.lines().count() == 2,
            "{ready}"
        );
    }
    home.stop().unwrap();
    assert_eq!(next_state(), "STOPPING=1\n");
}
