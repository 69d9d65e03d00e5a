//! The configuration's keys and keywords, as `portgate check` lists them for one that it does not know.
//!
//! The program never prints a default, so the library's `config::released` holds those.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use super::recording::{Facts, assert_kept};
use crate::support::Outcome;

const REQUIRED: &str = "wan.interface = 'eth0'\nlan.interfaces = ['eth1']";

/// The forms of value that the sample file's defaults do not show.
const EXAMPLES: &[&str] = &[
    "wan.mode = 'b4'\nwan.aftr = 'aftr.example.net'",
    "wan.mode = 'b4'\nwan.aftr = '2001:db8::1'",
    "wan.addresses = ['203.0.113.8/29']",
    "nat = { sessions_per_subscriber = 100, ports_per_subscriber = 100, udp_timeout = 90 }",
    "policy.rules = ['deny 3389 any 0-65535', 'allow 80 192.168.1.10 80', 'allow 1-9 2001:db8::/32 1-9']",
    "pcp.third_party = ['192.168.1.0/24', '2001:db8::/32']",
    "upnp = { administrators = ['192.168.1.10'], igd = 1 }",
    "upstream.servers = ['100.64.0.1', ['100.64.0.2', '100.64.0.3']]",
    "nat64.prefix = '2001:db8:64::/48'",
    "aftr.address = '2001:db8::1'",
    "carrier = { port_block = 512, blocks_per_subscriber = 16, deterministic = '100.64.0.0/28' }",
    "carrier = { log_megabytes = 10, ipfix = '192.0.2.50' }",
    "carrier.ipfix = '192.0.2.50:4739'",
    "admin = { listen = '[::1]:9470', names = ['router.lan'] }",
    "forward = [{ protocol = 'tcp', external_port = 2222, internal = '192.168.1.10:22' }]",
];

#[test]
fn every_key_keyword_and_form_of_value_stays() {
    assert_kept("config.txt", |program, facts| {
        observe(program, "", facts);
        for example in EXAMPLES.iter().filter(|it| fault(program, &format!("{REQUIRED}\n{it}")).is_none()) {
            facts.add(format!("valid: {}", example.replace('\n', "; ")));
        }
    });
}

/// Finds the keys of a table, such as `[nat]` or `[[forward]]`, and those of the tables in it.
fn observe(program: &Path, header: &str, facts: &mut Facts) {
    for key in expected(program, &format!("{header}\nunheard_of = 0"), "unknown key `unheard_of`") {
        let name = format!("{header} {key}");
        for word in expected(program, &format!("{header}\n{key} = 'unheard_of'"), "unknown value") {
            facts.add(format!("{} takes {word}", name.trim()));
        }
        if header.is_empty() {
            observe(program, &format!("[{key}]"), facts);
            observe(program, &format!("[[{key}]]"), facts);
        }
        facts.add(name.trim());
    }
}

/// The words that are listed after `complaint`, if that is what the program says of the file.
fn expected(program: &Path, file: &str, complaint: &str) -> Vec<String> {
    let fault = fault(program, file).unwrap_or_default();
    let line = fault.lines().find(|line| line.contains(complaint));
    let listed = line.and_then(|line| line.split_once("expected")).map_or("", |(_, listed)| listed);
    listed.split('`').skip(1).step_by(2).map(String::from).collect()
}

fn fault(program: &Path, text: &str) -> Option<String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    let outcome = Outcome::of(Command::new(program).args(["check", "--json", "--config"]).arg(file.path()));
    serde_json::from_str::<Value>(&outcome.stdout).unwrap()["error"].as_str().map(String::from)
}
