//! The sample topologies, and files that are refused.

use std::{env, fs};

use gateway::lab::{CLIENT, Namespace, PUBLIC, exchange, peer_program, stdout_of};

use super::Named;
use crate::support::*;

pub fn sample(name: &str) -> String {
    fs::read_to_string(format!("{}/../deploy/labs/{name}.toml", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Each home's host opens a port by UPnP, and `remote` reaches that very host by it.
fn assert_each_home_opens_a_port(lab: &Named, homes: u16) {
    let remote = lab.host("remote");
    for n in 1..=homes {
        let (client, port) = (lab.host(&format!("client{n}")), 8000 + n);
        run(&client, &format!("upnpc -i -a {CLIENT} 8000 {port} TCP"));
        let listener = client.listen((CLIENT, 8000)).unwrap();
        exchange(&remote.connect((PUBLIC, port)).unwrap(), &listener.accept().unwrap().0, 10_000).unwrap();
    }
}

#[test]
fn each_of_three_b4s_opens_a_port_on_their_aftr() {
    let machine = Namespace::new().unwrap();
    let lab = Named(&machine, "default");
    lab.up(&sample("three-b4s"));
    assert_each_home_opens_a_port(&lab, 3);
}

/// With `HOMES=200`, this is the sample as it is shipped.
#[test]
fn each_home_behind_a_carrier_opens_a_port_through_both_nats() {
    let (machine, homes) = (Namespace::new().unwrap(), env::var("HOMES").map_or(2, |it| it.parse().unwrap()));
    let lab = Named(&machine, "default");
    lab.up(&sample("200-homes").replace("count = 200", &format!("count = {homes}")));
    assert_each_home_opens_a_port(&lab, homes);

    // On a link of more than two ends, one can be cut alone.
    let carriers = || ["home1", "home2"].map(|home| lab.sh(home, "cat /sys/class/net/wan/carrier"));
    lab.run("cut access home2");
    assert_eq!(carriers(), ["1\n", "0\n"]);
    assert_contains(&lab.run("status"), &["(cut at home2)"]);
    lab.run("mend access");
    assert_eq!(carriers(), ["1\n", "1\n"]);
    lab.outcome("cut access remote").assert_refused(2, &["no end in 'remote'"]);
}

#[test]
fn tayga_and_miniupnpd_stand_in_a_lab() {
    let machine = Namespace::new().unwrap();
    let lab = Named(&machine, "default");
    let up = |package, name| {
        let folder = peer_program(package, name).unwrap().with_file_name("");
        let path = format!("{}:{}", folder.display(), env::var("PATH").unwrap());
        stdout_of(lab.reading("up -", &sample(name)).env("PATH", path)).unwrap();
    };
    up("tayga", "tayga");
    lab.run("exec client -- ping -n -c1 -w20 2001:db8:64::203.0.113.10");
    lab.run("down");

    up("miniupnpd-nftables", "miniupnpd");
    let client = lab.host("client");
    let listener = client.listen((CLIENT, 8000)).unwrap();
    gateway::lab::wait_for("miniupnpd", || {
        Ok(client.output("upnpc", &["-a", "192.168.1.10", "8000", "8080", "TCP"]).is_ok())
    })
    .unwrap();
    let outside = lab.host("remote").connect(([11, 0, 0, 1], 8080)).unwrap();
    exchange(&outside, &listener.accept().unwrap().0, 10_000).unwrap();
}

#[test]
fn a_bad_file_is_refused_before_anything_is_built() {
    let machine = Namespace::new().unwrap();
    let (lab, homes) = (Named(&machine, "default"), sample("200-homes"));
    for (from, to, words) in [
        ("count = 200", "count = 4000000000", "from 1 to 1000"),
        ("upnp.enabled", "upnp.enbled", "did you mean `enabled`?"),
        ("max_sessions = 1024", "max_sessions = 16777216", "MiB are available"),
    ] {
        Outcome::of(&mut lab.reading("up -", &homes.replace(from, to)))
            .assert_refused(2, &["standard input", words]);
    }
    lab.outcome("up cascde").assert_refused(2, &["did you mean `cascade`?"]);
    lab.outcome("up /dev/zero").assert_refused(2, &["1 MiB at most"]);
    assert_contains(&lab.run("list"), &["No lab"]);
    assert_contains(
        &stdout_of(unprivileged(&machine).args(["lab", "show", "dslite", "--svg"])).unwrap(),
        &["<svg", "carrier"],
    );
}
