use std::time::Duration;

use super::*;
use crate::net::Nonce;

fn import(bytes: impl AsRef<[u8]>) -> Result<Imported, ConfigError> {
    let interface_of = &|address| (address == Ipv4Addr::new(192, 168, 1, 1)).then(|| "br-lan".into());
    let has_interface = &|name: &str| ["wan0", "lan0", "guest"].contains(&name);
    let context =
        Context { wan: None, lans: Vec::new(), interface_of, has_interface, folders: &Config::default() };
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
        ("deny=0-65535 0.0.0.0/0 0-65535", "neither"),
        ("dney 80 10.0.0.1 80 # port=web", "neither"),
        ("ext_ip=203.0.113.1/24", "one host's IPv4 address"),
        ("ext_stun_host=stun.example.net:http", "not a STUN server's name"),
        ("port=http", "a port"),
        ("listening_ip=\"br0\"", "quotes"),
        ("ext_ifname=eth0 eth1", "one interface"),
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
    let (found, notices) = leases("", file.as_bytes(), Duration::from_secs(1_767_225_600));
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
}

#[test]
fn a_switch_that_only_seems_on_is_named() {
    let Imported { toml, notices } = import("ext_ifname=a\nlistening_ip=b\nenable_upnp=yes # games").unwrap();
    assert!(toml.contains("[upnp]\nenabled = false") && notices[0].contains("enable_upnp as no"), "{toml}");
}

#[test]
fn each_description_is_read_in_its_own_encoding() {
    let file = b"TCP:1:10.0.0.2:1:0:Zo\xc3\xa9\nTCP:2:10.0.0.2:2:0:Zo\xe9\n";
    let origins = leases("", file, Duration::ZERO).0.into_iter().map(|lease| lease.origin);
    assert_eq!(
        Vec::from_iter(origins),
        ["Zo\u{e9}"; 2].map(|text| Origin::Upnp { description: text.into() })
    );
}

const UCI: &str = include_str!("../../../tests/miniupnpd/openwrt-uci-upnpd");

fn config_of(file: impl AsRef<[u8]>) -> (Config, Vec<String>) {
    let Imported { toml, notices } = import(file).unwrap();
    (Config::parse("", toml.as_bytes()).unwrap(), notices)
}

#[track_caller]
fn assert_rules(config: &Config, rules: &[&str]) {
    assert_eq!(
        config.policy.rules,
        Vec::from_iter(rules.iter().map(|&it| it.to_owned().try_into().unwrap()))
    );
}

#[test]
fn a_key_that_is_not_known_is_named_and_skipped() {
    let file = include_str!("../../../tests/miniupnpd/openwrt-added-key.conf");
    let (config, notices) = config_of(format!("{file}enable_natpnp=yes\ntime_to_live=4"));
    assert_rules(&config, &["allow 2000-2999 192.168.1.0/24 2000-2999", "deny 1-65535 0.0.0.0/0 1-65535"]);
    assert!(notices[0].starts_with("skipped force_forwarding: "), "{notices:?}");
    let unknown = [
        "skipped enable_natpnp: portgate does not know this key; did you mean `enable_natpmp`?",
        "skipped time_to_live: portgate does not know this key",
    ];
    assert_eq!(notices[1..], unknown);
}

#[test]
fn the_public_address_or_the_stun_server_is_carried_over() {
    for (lines, address, server, notice) in [
        ("ext_ip=203.0.113.40", Some("203.0.113.40"), None, None),
        ("ext_ip=\next_stun_host=", None, None, None),
        ("ext_perform_stun=yes\next_stun_host=a.example", None, Some("a.example:3478"), None),
        (
            "ext_stun_port=80\next_stun_host=192.0.2.1\next_perform_stun=allow-filtered",
            None,
            Some("192.0.2.1:80"),
            None,
        ),
        ("ext_perform_stun=no\next_stun_host=a.example", None, None, Some("does not turn STUN on")),
        ("ext_perform_stun=yes", None, None, Some("names no server")),
        (
            "ext_ip=192.0.2.9\next_perform_stun=yes\next_stun_host=a",
            Some("192.0.2.9"),
            None,
            Some("public address too"),
        ),
    ] {
        let (Config { wan, .. }, notices) = config_of(format!("ext_ifname=a\nlistening_ip=b\n{lines}"));
        assert_eq!(wan.public_address, address.map(|it| it.parse().unwrap()), "{lines}");
        assert_eq!(wan.stun, Vec::from_iter(server.map(|it| it.parse().unwrap())), "{lines}");
        assert_eq!(notices.len(), notice.iter().len(), "{lines}: {notices:?}");
        assert!(notice.is_none_or(|words| notices[0].contains(words)), "{lines}: {notices:?}");
    }
}

#[test]
fn openwrts_file_is_read_with_its_scripts_defaults() {
    let (config, notices) = config_of(UCI);
    assert_eq!(Vec::from_iter(config.interfaces()), ["wan0", "lan0"]);
    assert_rules(&config, &["allow 2000-2999 192.168.1.0/24 2000-2999", "allow 1-65535 0.0.0.0/0 1-65535"]);
    assert!(config.upnp.enabled && config.pcp.enabled && config.pcp.natpmp && config.upnp.port == 5000);
    assert!(notices[0].contains("--wan and --lan") && notices[2].contains("allows the rest"), "{notices:?}");

    let (off, notices) = config_of(UCI.replace("enabled '1'", "enabled '0'"));
    assert!(
        !off.upnp.enabled && !off.pcp.enabled && !off.pcp.natpmp && notices[0].contains("off"),
        "{notices:?}"
    );
}

#[test]
fn a_uci_file_and_what_uci_shows_of_it_mean_the_same() {
    let file = "package upnpd\n# Ours.\nconfig 'upnpd' config\n option external_iface wan0 # fibre\n\
        list internal_iface \"lan0\"\n list internal_iface guest\n option enable_natpmp off\n option igdv1 '1'\n\
        option port 2189\n option use_stun 1\n option stun_host a.example\n option stun_port 80\n option upload 512\n\
        config perm_rule\n option comment 'Zoe'\\''s # 1'\n option action allow\n option ext_ports 80:90\n\
        option int_addr 10.0.0.2\n option int_ports ''\nconfig perm_rule";
    let shown = "upnpd.config=upnpd\nupnpd.config.external_iface='wan0'\nupnpd.config.internal_iface='lan0' 'guest'\n\
        upnpd.config.enable_natpmp='0'\nupnpd.config.igdv1='1'\nupnpd.config.port='2189'\nupnpd.config.use_stun='1'\n\
        upnpd.config.stun_host='a.example:80'\nupnpd.config.upload='512'\nupnpd.@perm_rule[0]=perm_rule\n\
        upnpd.@perm_rule[0].action='allow'\nupnpd.@perm_rule[0].ext_ports='80-90'\n\
        upnpd.@perm_rule[0].int_addr='10.0.0.2/32'\nupnpd.@perm_rule[1]=perm_rule";
    let (config, notices) = config_of(file);
    assert_eq!(Vec::from_iter(config.interfaces()), ["wan0", "lan0", "guest"]);
    assert_rules(&config, &["allow 80-90 10.0.0.2/32 1-65535", "deny 1-65535 0.0.0.0/0 1-65535"]);
    assert_eq!(
        (config.pcp.enabled, config.upnp.port, config.upnp.igd),
        (false, 2189, crate::config::IgdVersion::V1)
    );
    assert_eq!(config.wan.stun, ["a.example:80".parse().unwrap()]);
    assert_eq!(notices[0], "skipped upload: portgate describes and announces itself");
    assert_eq!(config_of(shown), (config, notices));
}

#[test]
fn a_fault_in_openwrts_file_is_shown_with_its_line() {
    for (old, new, line, words) in [
        ("'wan0'", "'wan'", 3, "--wan and --lan"),
        ("option external_iface 'wan0'", "", 1, "--wan and --lan"),
        ("'lan0'", "'lan0 iot'", 4, "--wan and --lan"),
        ("'lan0'", "'lan0", 4, "not closed"),
        ("enabled '1'", "enabled 'maybe'", 2, "'1' or '0'"),
        ("enabled '1'", "config_file '/etc/miniupnpd.conf'", 2, "the file that it names"),
        ("config perm_rule", "config acl_entry", 6, "/var/etc/miniupnpd.conf"),
        ("enabled '1'", "access_defaults 'accept-high-ports'", 2, "/var/etc/miniupnpd.conf"),
        ("'allow'", "'permit'", 6, "`allow` or `deny`"),
        ("ext_ports '2000-2999'", "ext_ports '80 443'", 8, "one word"),
        ("option int_addr", "opton int_addr", 9, "UCI has lines"),
    ] {
        let message = import(UCI.replace(old, new)).err().unwrap().0;
        assert!(message.contains(words) && message.contains(&format!("test.conf:{line}:")), "{message}");
    }
}

#[test]
fn a_lease_keeps_its_remote_host_and_a_line_that_cannot_be_read_is_named() {
    let file = concat!(
        include_str!("../../../tests/miniupnpd/remote-host.leases"),
        "TCP:1::10.0.0.2:1:0:a:b\nTCP:2:*:10.0.0.2:2:0:\nTCP:3:10.0.0.2:3:0:v1.2\n\
        TCP:4:peer.example:10.0.0.2:4:0:\nTCP:5:10.0\x1b\nTCP;2001:db8::2;80;::;0;1;0;web\nTCP:6:10.0.0.2:6:0:"
    );
    let (found, notices) = leases("old", file.as_bytes(), Duration::ZERO);
    let read = Vec::from_iter(found.iter().map(|it| (it.external.0, it.remote, it.internal.port())));
    let backup = Some(Ipv4Addr::new(203, 0, 113, 2));
    assert_eq!(read, [(4042, backup, 4042), (1, None, 1), (2, None, 2), (3, None, 3), (6, None, 6)]);
    assert_eq!(found[1].origin, Origin::Upnp { description: "a:b".into() });
    assert_eq!(notices.len(), 3);
    for (notice, words) in
        notices.iter().zip(["old:5, `TCP:4:peer", "old:6, `TCP:5:10.0\\u{1b}`", "lease_file6"])
    {
        assert!(notice.contains(words), "{notice}");
    }
}

#[test]
fn a_comment_after_a_value_changes_nothing_and_an_empty_file_is_refused() {
    let file = "ext_ifname=a\nlistening_ip=b\nport=2189\nmax_lifetime=600\next_ip=192.0.2.1\n";
    assert_eq!(config_of(file.replace('\n', "\t# ours\n")), config_of(file));
    assert!(import("\r\n").err().unwrap().0.contains("is empty"));
}
