//! A router moves from miniupnpd to portgate, with its policy and its open ports.

use gateway::lab::{Gateway, HOME_LAN, Miniupnpd, PUBLIC, Topology};

use crate::support::*;

const RULES: &str =
    "allow 80 192.168.1.10 8080\ndeny 0-4999 192.168.1.0/255.255.255.0 0-65535\ndeny 0-65535 192.168.1.10 22";

/// Which of these pairs of internal and external ports `upnpc` is granted.
fn granted(lab: &gateway::lab::Lab) -> Vec<bool> {
    let pairs = ["8080 80", "8081 81", "8080 4999", "22 6000", "23 6001", "7000 7000"];
    let add = |pair| {
        Outcome::of(
            lab.host("client")
                .command("upnpc")
                .args(format!("-i -e moved -a 192.168.1.10 {pair} tcp").split(' ')),
        )
    };
    pairs.map(|pair| add(pair).stdout.contains("is redirected to")).into()
}

#[test]
fn policy_and_leases_carry_over_and_are_relayed() {
    let old = Topology::home().router("home").build(PORTGATE).unwrap();
    let miniupnpd =
        Miniupnpd::start(old.host("home"), "wan", "lan", &format!("lease_file=/run/leases\n{RULES}"))
            .unwrap();
    let expected = granted(&old);
    assert_eq!(expected, [true, false, false, false, true, true]);
    let asking = ["-g", &HOME_LAN.to_string(), "-a", "7100", "7100", "tcp", "600"];
    old.host("client").output("natpmpc", &asking).unwrap();
    let files =
        ["/run/miniupnpd.conf", "/run/leases"].map(|path| (path, old.host("home").read(path).unwrap()));
    drop(miniupnpd);

    let lab = Topology::cascade()
        .config("carrier", "policy.rules = ['allow 1-65535 any 1-65535']")
        .build(PORTGATE)
        .unwrap();
    let home = lab.gateway("home");
    files.iter().for_each(|(path, text)| home.host().write(path, text).unwrap());
    let import =
        || Outcome::of(&mut home.command(&["import", "miniupnpd", files[0].0, "--leases", files[1].0]));
    let first = import();
    assert_contains(&first.stderr, &["skipped ext_ip", "skipped uuid", "skipped upnp_nat_chain", ": 4\n"]);
    assert_contains(&import().stderr, &["mapped already", ": 0\n"]);
    home.host().write(Gateway::CONFIG, &first.stdout).unwrap();
    lab.gateways().iter().for_each(|gateway| gateway.start().unwrap());
    import().assert_refused(1, &["another portgate has it open"]);

    let is_public =
        |mapping: &serde_json::Value| mapping["public"].as_str().unwrap().starts_with(&PUBLIC.to_string());
    gateway::lab::wait_for("the leases to be relayed", || {
        Ok(home.mappings()?.iter().filter(|it| is_public(it)).count() == 4)
    })
    .unwrap();
    for (public, internal) in [(80, 8080), (6001, 23), (7000, 7000), (7100, 7100)] {
        assert_tcp_open(&lab, public, internal);
    }
    let listed = upnpc(&lab, "-l");
    assert_contains(&listed, &["80->192.168.1.10:8080", "'moved'"]);
    assert_eq!(granted(&lab), expected);
}
