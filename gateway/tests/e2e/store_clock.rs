//! Leases while the date is set, and over reboots.
//!
//! The machine's clocks are left alone. libfaketime gives the daemon its date, a time namespace its uptime,
//! and a file mounted in the lab its boot id.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, Instant, SystemTime};

use gateway::lab::{CLIENT, Gateway, Lab, Topology, wait_for};
use nix::time::{ClockId, clock_gettime};

use crate::support::*;

const WRAPPER: &str = "/run/lab/portgate";
const DATE: &str = "/run/lab/date";
const BOOT_ID: &str = "/run/lab/boot_id";
const CLOCKS: &str = "/run/lab/clocks";
const STORE: &str = "/run/lab/state/portgate.redb";
const TODAY: u64 = 1_800_000_000;
const DAY: u64 = 86_400;

struct Router {
    lab: Lab,
    began: Instant,
}

impl Router {
    /// Boots at `date`, and maps TCP port 8080 for an hour.
    fn new(date: u64) -> Self {
        let router = Self::switched_off();
        router.boot(date, 10);
        upnpc(&router.lab, &format!("-a {CLIENT} 8000 8080 TCP 3600"));
        router
    }

    fn switched_off() -> Self {
        let library = format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
        assert!(fs::exists(&library).unwrap(), "this test needs libfaketime");
        let lab = Topology::home().build(WRAPPER).unwrap();
        let host = lab.host("home");
        let script = format!(
            "#!/bin/sh\nexec nsenter --time={CLOCKS} env LD_PRELOAD={library} FAKETIME_TIMESTAMP_FILE={DATE} \
             FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1 FAKETIME_DISABLE_SHM=1 '{PORTGATE}' \"$@\"\n"
        );
        for (path, contents) in [(WRAPPER, &*script), (BOOT_ID, ""), (CLOCKS, "")] {
            host.write(path, contents).unwrap();
        }
        host.run(|| fs::set_permissions(WRAPPER, fs::Permissions::from_mode(0o755))).unwrap();
        host.output("mount", &["--bind", BOOT_ID, "/proc/sys/kernel/random/boot_id"]).unwrap();
        Self { lab, began: Instant::now() }
    }

    fn home(&self) -> &Gateway {
        self.lab.gateway("home")
    }

    fn set_date(&self, date: u64) {
        let ahead = date.checked_signed_diff(SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs()).unwrap();
        self.home().host().write("/run/lab/draft", &format!("{ahead:+}")).unwrap();
        self.home().host().run(|| fs::rename("/run/lab/draft", DATE)).unwrap();
    }

    /// Sets the date under the running daemon, and waits until its store has taken note.
    fn step_date(&self, date: u64) {
        let is_noted = || {
            let bytes = self.home().host().run(|| fs::read(STORE))?;
            let text = String::from_utf8_lossy(&bytes);
            let mut dates =
                text.split("\"unix_ms\":").filter_map(|rest| rest.split_once('}')?.0.parse().ok());
            Ok(dates.any(|noted: u64| (date..date + 60).contains(&(noted / 1000))))
        };
        self.set_date(date);
        wait_for("the store to note the date", is_noted).unwrap();
    }

    /// The daemon starts when the box has been up for `uptime` seconds.
    fn boot(&self, date: u64, uptime: u64) {
        let host = self.home().host();
        let real = Duration::from(clock_gettime(ClockId::CLOCK_MONOTONIC).unwrap()).as_secs();
        let offset = format!("--monotonic={}", uptime.checked_signed_diff(real).unwrap());
        host.output("unshare", &[&format!("--time={CLOCKS}"), &offset, "--fork", "true"]).unwrap();
        host.write(BOOT_ID, &uuid::Uuid::new_v4().to_string()).unwrap();
        self.set_date(date);
        self.home().start().unwrap();
    }

    fn reboot(&self, date: u64, uptime: u64) {
        self.home().kill().unwrap();
        self.home().output(&["detach"]).unwrap();
        self.boot(date, uptime);
    }

    /// The mapping forwards, and has this long left, give or take the time that the test has run.
    #[track_caller]
    fn assert_left(&self, seconds: u64) {
        let left =
            self.home().mappings().unwrap().first().expect("the lease has ended")["expires_in"].as_u64();
        assert!(left.unwrap().abs_diff(seconds) <= self.began.elapsed().as_secs() + 5, "{left:?}");
        assert_tcp_open(&self.lab, 8080, 8000);
    }

    #[track_caller]
    fn assert_ended(&self) {
        assert_eq!(self.home().count("/mappings").unwrap(), 0);
        assert_tcp_closed(&self.lab, 8080, 8000);
    }
}

#[test]
fn setting_the_date_changes_no_lease_and_time_switched_off_counts() {
    let router = Router::new(TODAY);
    for date in [TODAY + 2 * DAY, 100] {
        router.step_date(date);
        router.assert_left(3600);
        router.home().restart().unwrap();
        router.assert_left(3600);
    }
    // As NTP does, long after the mapping was stored.
    router.step_date(TODAY + 5 * DAY);
    router.reboot(TODAY + 5 * DAY + 600, 10);
    router.assert_left(3000);
    assert!(router.home().count("/epoch").unwrap() >= 590);
    router.reboot(TODAY + 6 * DAY, 10);
    router.assert_ended();
}

#[test]
fn a_box_that_boots_in_1970_keeps_its_leases_but_not_for_ever() {
    let router = Router::new(TODAY);
    router.reboot(1000, 1000);
    router.assert_left(2600);
    router.reboot(1000, 1000);
    router.assert_left(1600);
    // For once it has the date before the daemon starts: 57 years have not passed.
    router.reboot(TODAY + 3000, 1000);
    router.assert_left(600);
    router.reboot(1000, 1000);
    router.assert_ended();
}

#[test]
fn a_gateway_boots_on_a_store_of_format_1() {
    let router = Router::switched_off();
    let fixture = include_bytes!("../../src/store/tests/format-1.redb");
    router.home().host().run(|| fs::write(STORE, fixture)).unwrap();
    router.boot(1_600_000_600, 10);
    router.assert_left(3000);
    assert_tcp_open(&router.lab, 8002, 8002);
    assert_tcp_closed(&router.lab, 8001, 8001);
}
