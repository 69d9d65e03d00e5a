//! The defaults of each release stay. The tests in `tests/e2e/releases` hold the keys themselves.

use std::fs;
use std::path::Path;

use super::Config;

fn parse(text: &str) -> Config {
    Config::parse("test.toml", text.as_bytes()).unwrap()
}

/// A release's `sample.toml` is its `deploy/portgate.toml`, which its own tests held to its defaults.
#[test]
fn the_defaults_that_each_releases_sample_shows_stay() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/releases");
    for release in include_str!("../../tests/releases/list.txt").lines() {
        let sample = fs::read_to_string(folder.join(release).join("sample.toml")).unwrap();
        let spelt_out = sample.replace("\n#- ", "\n");
        assert_ne!(spelt_out, sample, "{release} shows no default");
        assert_eq!(parse(&spelt_out), parse(&sample), "{release}");
    }
}

#[test]
fn the_defaults_of_the_optional_sections_stay() {
    for (section, defaults) in [
        ("nat64", "prefix = '64:ff9b::/96'"),
        ("admin", "listen = '127.0.0.1:9470'\nnames = []"),
        ("carrier", "blocks_per_subscriber = 4"),
    ] {
        let bare = format!("wan.interface = 'eth0'\nlan.interfaces = ['eth1']\n[{section}]");
        assert_eq!(parse(&format!("{bare}\n{defaults}")), parse(&bare), "{section}");
    }
}
