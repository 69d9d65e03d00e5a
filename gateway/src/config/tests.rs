use std::time::Duration;

use super::{Config, DatapathMode, IgdVersion};

const MINIMAL: &str = "[wan]\ninterface = \"eth0\"\n[lan]\ninterfaces = [\"eth1\"]\n";

fn parse(extra: &str) -> Result<Config, String> {
    Config::parse("test.toml", format!("{MINIMAL}{extra}").as_bytes()).map_err(|error| error.0)
}

#[test]
fn two_keys_are_enough() {
    assert_eq!(parse("").unwrap(), Config::new("eth0", &["eth1"]));
}

#[test]
fn the_sample_file_shows_the_defaults() {
    let sample = include_str!("../../../deploy/portgate.toml");
    let uncommented = sample.replace("\n#- ", "\n");
    assert_eq!(Config::parse("sample", uncommented.as_bytes()).unwrap(), Config::new("eth0", &["eth1"]));
}

#[test]
fn durations_are_seconds_or_words() {
    for (written, seconds) in [("90", 90), ("\"90\"", 90), ("\"2h 4m\"", 7440), ("\"5M\"", 300)] {
        let config = parse(&format!("[nat]\nudp_timeout = {written}")).unwrap();
        assert_eq!(config.nat.udp_timeout, Duration::from_secs(seconds), "{written}");
    }
}

#[test]
fn keywords_take_any_case() {
    let config = parse("[datapath]\nmode = \"XDP\"\n[upnp]\nigd = 1").unwrap();
    assert_eq!((config.datapath.mode, config.upnp.igd), (DatapathMode::Xdp, IgdVersion::V1));
}

#[test]
fn encodings_do_not_matter() {
    let text = format!("# caf\u{e9}\n{MINIMAL}").replace('\n', "\r\n");
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let latin1 = text.chars().map(|c| c as u8).collect();
    let marked = format!("\u{feff}{text}");
    for bytes in [marked.clone().into_bytes(), utf16(&marked), utf16(&text), latin1] {
        assert_eq!(Config::parse("test.toml", &bytes).unwrap(), parse("").unwrap());
    }
}

#[test]
fn a_fault_is_shown_with_its_line() {
    for (extra, expected) in [
        ("[nat]\nudp_timeuot = 5", "did you mean `udp_timeout`?"),
        ("[datapath]\nmode = \"xpd\"", "did you mean `xdp`?"),
        ("[datapath]\nmode = \u{201c}tc\u{201d}", "curly quotes"),
        ("[datapath]\nmode =\u{a0}\"tc\"", "U+00A0"),
        ("[upnp]\nenabled = yes", "did you mean `true`?"),
        ("[nat]\nudp_timeout = 0", "whole seconds"),
        ("[nat]\nudp_timeout = -5", "not a number of seconds"),
        ("[nat]\ntcp_timeout = \"1y\"", "7 days or less"),
        ("[nat]\nmax_sessions = 0", "must be from 1"),
        ("[carrier]\nipfix = \"collector:4739\"", "is not a collector's address"),
        ("[upnp]\nport = 70000", "70000"),
        ("[admin]\nlisten = 9470", "an address and a port"),
        ("[admin]\nnames = [\"router.lan:9470\"]", "not a host name"),
        ("[pcp]\nmax_lifetime = 10", "above the maximum"),
        ("[upstream]\nservers = [\"0.0.0.0\"]", "not a host's"),
    ] {
        let message = parse(extra).unwrap_err();
        assert!(message.contains(expected) && message.contains("test.toml:6:"), "{message}");
    }
}

#[test]
fn interfaces_are_required_and_distinct() {
    let fault = |text: &str| Config::parse("test.toml", text.as_bytes()).unwrap_err().0;
    assert!(fault("").contains("wan.interface is required"));
    assert!(fault("wan.interface = \"eth0\"").contains("lan.interfaces is required"));
    assert!(fault(&MINIMAL.replace("eth1", "eth0")).contains("which is the WAN"));
    assert!(fault(&MINIMAL.replace("eth1", "../all")).contains("cannot be an interface's name"));
}
