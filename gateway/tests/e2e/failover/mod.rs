//! More than one box, under the real keepalived and BIRD, with the files of deploy/failover as they are.

mod bird;
mod keepalived;

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::process::Command;
use std::time::Duration;

use gateway::lab::{Gateway, Namespace, wait_for};

use crate::daemon::Daemon;
use crate::support::*;

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/failover");
const BOX: &str = include_str!("../../../../deploy/failover/portgate.toml");
const SBIN: &str = "/usr/local/sbin";
const ANYWHERE: &str = "0.0.0.0/0";

/// Gives the box a folder of scripts that is its own, with `portgate` and the health check in it.
fn install(host: &Namespace) {
    host.output("mount", &["-t", "tmpfs", "-o", "mode=755", "tmpfs", SBIN]).unwrap();
    // keepalived runs no program as root from a folder that a user can write, such as the build's.
    host.write("/run/wrapper", &format!("#!/bin/sh\nexec '{PORTGATE}' \"$@\"\n")).unwrap();
    host.output("install", &["/run/wrapper", &format!("{SBIN}/portgate")]).unwrap();
    host.output("install", &[&format!("{DEPLOY}/portgate-health"), SBIN]).unwrap();
}

/// A command whose children end with it.
fn contained(host: &Namespace, program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = host.command("unshare");
    command.args(["--pid", "--kill-child"]).arg(program);
    command.env("PATH", format!("{SBIN}:/usr/sbin:/usr/bin:/sbin:/bin"));
    command
}

/// The links go first, so that nothing on the box can say goodbye. Its neighbours keep their carrier.
fn cut_power(gateway: &Gateway, daemons: impl IntoIterator<Item = Daemon>) {
    ["lan", "wan"].iter().for_each(|link| gateway.host().set_down(link).unwrap());
    daemons.into_iter().for_each(drop);
    gateway.kill().unwrap();
}

/// Sends until a datagram arrives, and returns its source.
#[track_caller]
fn await_delivery(from: &UdpSocket, destination: impl Into<SocketAddr>, to: &UdpSocket) -> SocketAddr {
    let (destination, patience, mut source) = (destination.into(), to.read_timeout().unwrap(), None);
    let (sent, mut received): ([u8; 8], _) = (rand::random(), [0; 8]);
    to.set_read_timeout(Some(Duration::from_millis(50))).unwrap();
    wait_for(&format!("a datagram to reach {destination}"), || {
        // There may be no route yet.
        let _ = from.send_to(&sent, destination);
        while let Ok((_, sender)) = to.recv_from(&mut received) {
            source = source.or((received == sent).then_some(sender));
        }
        Ok(source.is_some())
    })
    .unwrap();
    to.set_read_timeout(patience).unwrap();
    source.unwrap()
}

/// Waits until `home` has one of a pool. Until a box has answered, it reports its WAN's own.
fn public_address(home: &Gateway) -> Ipv4Addr {
    let mut address = None;
    wait_for("a public address", || {
        let status = home.status()?;
        address = status["public_address"].as_str().filter(|it| it.starts_with("203.0.113.")).map(str::parse);
        Ok(address.is_some())
    })
    .unwrap();
    address.unwrap().unwrap()
}
