use std::time::Duration;

use super::*;
use crate::net::Nonce;

fn import(bytes: impl AsRef<[u8]>) -> Result<Imported, ConfigError> {
    let interface_of = &|address| (address == Ipv4Addr::new(192, 168, 1, 1)).then(|| "br-lan".into());
    let context = Context { wan: None, lans: Vec::new(), interface_of, folders: &Config::default() };
    configuration("test.conf", bytes.as_ref(), &context)
}

const FILE: &str = "ext_ifname=eth0\nlistening_ip=192.168.1.1/255.255.0.0\nlistening_ip = guest\n# r\u{e9}seau\n\
    enable_natpmp=yes\nport=2189\nmin_lifetime=5\nmax_lifetime=3600\nsecure_mode=no\nuuid=0\n\
    allow 0-65535 192.168.1.7 80 # web\ndeny 0-1023 0.0.0.0/0 0-65535\n";

#[test]
fn settings_are_translated_and_the_skipped_are_named() {
    let Imported { toml, notices } = import(FILE).unwrap();
    let config = Config::parse("", toml.as_bytes()).unwrap();
    assert_eq!(Vec::from_iter(config.interfaces()), ["eth0", "br-lan", "guest"]);
    assert!(config.pcp.enabled && config.pcp.natpmp && config.upnp.enabled);
    assert_eq!(
        (config.upnp.port, config.pcp.min_lifetime.as_secs(), config.pcp.max_lifetime.as_secs()),
        (2189, 120, 3600)
    );
    let rules = [
        "allow 1-65535 192.168.1.7/32 80",
        "deny 1-1023 0.0.0.0/0 1-65535",
        "allow 1-65535 0.0.0.0/0 1-65535",
    ];
    assert_eq!(config.policy.rules, rules.map(|rule| rule.to_owned().try_into().unwrap()));
    assert_eq!(
        Vec::from_iter(notices.iter().map(|it| it.split(':').next().unwrap())),
        ["skipped secure_mode=no", "skipped uuid"]
    );
}

#[test]
fn the_way_a_file_was_saved_changes_nothing() {
    let utf16 = Vec::from_iter(format!("\u{feff}{FILE}").encode_utf16().flat_map(u16::to_le_bytes));
    let latin1 = Vec::from_iter(FILE.chars().map(|letter| letter as u8));
    let shouted = FILE.replace("allow", "ALLOW").replace("yes", "Yes").replace('\n', "\r\n");
    for variant in [utf16, latin1, format!("\u{feff}{shouted}").into()] {
        assert_eq!(import(variant).unwrap().toml, import(FILE).unwrap().toml);
    }
}

#[test]
fn a_rule_that_cannot_be_said_allows_no_more() {
    let rules =
        "allow 80 10.0.0.1 80 \"web # 1\"\ndeny 81 10.0.0.1/255.0.255.0 81\ndeny 0-65535 0.0.0.0/0 0-65535";
    let Imported { toml, notices } = import(format!("ext_ifname=a\nlistening_ip=b\n{rules}")).unwrap();
    assert!(
        toml.contains("[\n    \"deny 81 10.0.0.0/8 81\",\n    \"deny 1-65535 0.0.0.0/0 1-65535\",\n]"),
        "{toml}"
    );
    assert_eq!(notices.len(), 2);
}

#[test]
fn a_fault_is_shown_with_its_line() {
    for (line, words) in [
        ("enable_natpnp=yes", "did you mean `enable_natpmp`"),
        ("port=http", "a port"),
        ("listening_ip=\"br0\"", "quotes"),
        ("ext_ifname=eth0 # fibre", "a line of its own"),
        ("allow 80", "a rule has"),
        ("listening_ip=10.9.9.9", "--lan"),
    ] {
        let message = import(format!("ext_ifname=a\n\n {line}")).err().unwrap().0;
        assert!(message.contains(words) && message.contains("test.conf:3:2"), "{message}");
    }
}

#[test]
fn leases_keep_their_time_and_origin() {
    let file = "UDP:1:10.0.0.2:2:1767225700:a:b\ntcp:3:10.0.0.2:4:0:NAT-PMP 3 TCP\n\
        TCP:5:10.0.0.2:6:60:PCP MAP 0101010101010101010101ff\nTCP:7:10.0.0.2:8:1767225500:\nUDPLITE:9:10.0.0.2:9:0:";
    let (found, notices) = leases("", file.as_bytes(), Duration::from_secs(1_767_225_600)).unwrap();
    let found =
        Vec::from_iter(found.into_iter().map(|it| (it.remaining.map(|left| left.as_secs()), it.origin)));
    let nonce = Nonce([1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0xff]);
    assert_eq!(
        found,
        [
            (Some(100), Origin::Upnp { description: "a:b".into() }),
            (None, Origin::NatPmp),
            (Some(60), Origin::Pcp(nonce))
        ]
    );
    assert_eq!(notices.len(), 2);
    assert!(leases("old", b"\nTCP:0:10.0.0.2:8:0:", Duration::ZERO).unwrap_err().0.contains("old:2:1"));
}

#[test]
fn a_switch_that_only_seems_on_is_named() {
    let Imported { toml, notices } = import("ext_ifname=a\nlistening_ip=b\nenable_upnp=yes # games").unwrap();
    assert!(toml.contains("[upnp]\nenabled = false") && notices[0].contains("enable_upnp as no"), "{toml}");
}

#[test]
fn each_description_is_read_in_its_own_encoding() {
    let file = b"TCP:1:10.0.0.2:1:0:Zo\xc3\xa9\nTCP:2:10.0.0.2:2:0:Zo\xe9\n";
    let origins = leases("", file, Duration::ZERO).unwrap().0.into_iter().map(|lease| lease.origin);
    assert_eq!(
        Vec::from_iter(origins),
        ["Zo\u{e9}"; 2].map(|text| Origin::Upnp { description: text.into() })
    );
}
