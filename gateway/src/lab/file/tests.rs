use std::path::Path;

use clap::ValueEnum;

use super::*;
use crate::lab::layout::Layout;
use crate::lab::{Scenario, drawing};

const PAIR: &str = r#"[[host]]
name = "a"
interfaces = [{ name = "eth0", link = "lan", addresses = ["10.0.0.1/24"] }]
[[host]]
name = "b"
interfaces = [{ name = "eth0", link = "lan" }]
"#;

fn parse(text: &str) -> Result<Topology, ConfigError> {
    TopologyFile::decode("lab.toml", text.as_bytes())?.parse()
}

fn sample(name: &str) -> String {
    std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../deploy/labs").join(name)).unwrap()
}

fn waves(topology: &Topology) -> Vec<(&str, usize)> {
    topology.gateways.iter().map(|gateway| (gateway.host.as_str(), gateway.wave)).collect()
}

#[test]
fn each_scenario_is_read_and_starts_its_outermost_gateway_first() {
    for scenario in Scenario::value_variants() {
        let topology = scenario.file().parse().unwrap();
        let waves = waves(&topology);
        assert!(matches!(waves[..], [("home", 0)] | [("carrier" | "router", 0), ("home", 1)]), "{waves:?}");
    }
}

#[test]
fn a_gateway_waits_for_one_that_is_beyond_a_router_and_a_bridge() {
    let text = r#"
        [[host]]
        name = "inner"
        interfaces = [{ name = "w", link = "near" }, { name = "l", link = "spare" }]
        portgate = { wan.interface = "w", lan.interfaces = ["l"] }
        [[host]]
        name = "router"
        interfaces = [{ name = "a", link = "near" }, { name = "b", link = "far" }]
        [[host]]
        name = "outer"
        interfaces = [{ name = "port", link = "far" }, { name = "w", link = "out" }]
        bridges = [{ name = "br0", ports = ["port"] }]
        portgate = { wan.interface = "w", lan.interfaces = ["br0"] }
        [[link]]
        name = "spare"
        [[link]]
        name = "out"
    "#;
    assert_eq!(waves(&parse(text).unwrap()), [("outer", 0), ("inner", 1)]);
}

#[test]
fn each_copy_gets_its_number_and_other_braces_stay() {
    let text = r#"
        [[host]]
        name = "h{n}"
        count = 300
        interfaces = [
            { name = "w", link = "all", addresses = ["{10.0.0.1+n}/16", "{2001:db8::ff+n}/64"] },
            { name = "l{n}", link = "all", count = 2 },
        ]
        setup = ["{n-1} {n + 1} {7+n} {n:x} ${n} { n } {name} {{n}} {"]
        portgate = { wan.interface = "w", lan.interfaces = ["l1"], upnp.port = "{n+5000}", pcp.max_lifetime = 999 }
    "#;
    let topology = parse(text).unwrap();
    let (host, plugs) = (&topology.hosts[254], &topology.plugs[3 * 254..]);
    assert_eq!((&*host.name, &*host.setup[0].text), ("h255", "254 256 262 ff ${n} { n } {name} {255} {"));
    assert_eq!(plugs[0].addresses, ["10.0.1.0/16", "2001:db8::1fe/64"]);
    assert_eq!([&plugs[1].interface, &plugs[2].interface], ["l1", "l2"]);
    let config = &topology.gateways.iter().find(|it| it.host == "h255").unwrap().config;
    assert_eq!((&config["upnp"]["port"], &config["pcp"]["max_lifetime"]), (&5255.into(), &999.into()));
}

#[test]
fn each_mistake_is_shown_with_its_line() {
    let gateway = "[host.portgate]\nwan.interface = 'eth0'\n";
    let third = "[[host]]\nname = 'c'\ninterfaces = ";
    // The mistake is on the last line of each.
    for (more, words) in [
        ("forwardng = true", "did you mean `forwarding`?"),
        ("forwarding = yes", "did you mean `true`?"),
        ("[[hosts]]", "did you mean `host`?"),
        ("count = 4000000000", "from 1 to 1000"),
        ("count = 0", "from 1 to 1000"),
        ("[[host]]\ncount = 2\nname = 'c'", "put {n} in the name"),
        ("[[host]]\nname = 'c{n}'", "in an entry with a `count`"),
        ("[[host]]\ncount = 2\nname = 'c{n-2}'", "`{n-2}` is out of range when n is 1"),
        (
            "[[host]]\ncount = 1000\nname = 'c{n}'\n[[host]]\ncount = 1000\nname = 'd{n}'",
            "2000 hosts at most",
        ),
        ("[[link]]\ncount = 1000\nname = 'c{n}'\n[[link]]\nname = 'd'", "1000 links at most"),
        (&format!("{third}[{{ count = 1000, name = 'e{{n}}', link = 'lan' }}]"), "1001 ends at most"),
        ("routes = [{ count = 1000, a = [{ count = 1000, b = [{ count = 1000 }] }] }]", "larger than 32 MiB"),
        (&format!("{third}[{{ name = 'e', link = 'lna' }}]"), "did you mean `lan`?"),
        (&format!("{third}[{{ name = 'e', link = 'lan', addresses = ['10.0.0.1/8'] }}]"), "a has 10.0.0.1"),
        (
            &format!("{third}[{{ name = 'e', link = 'lan', addresses = ['10.0.0.2'] }}]"),
            "with a prefix length",
        ),
        (&format!("{third}[{{ name = 'e', link = 'lan', mtu = 900, addresses = ['fd::1/64'] }}]"), "1280"),
        (&format!("{third}[{{ name = 'lo', link = 'lan' }}]"), "keeps the name"),
        ("[[link]]\nname = 'wan'", "no interface is on the link"),
        ("[[link]]\nname = 'lan'\nrate = '10 Mbps'", "10 Mbit/s"),
        ("[[link]]\nname = 'lan'\nloss = 0.5", "0.5%"),
        ("[[link]]\nname = 'lan'\ndelay = '-1 ms'", "20 ms"),
        ("[[link]]\nname = 'lan'\nmtu = 9", "from 68"),
        ("[[link]]\nname = 'lan'\noffloads = ['tso']", "needs `tx-checksum`"),
        ("bridges = [{ name = 'br0', ports = ['eth1'] }]", "b has no interface `eth1`"),
        ("bridges = [{ name = 'eth0', ports = [] }]", "is named `eth0`"),
        ("routes = [{ to = 'default', via = '10.0.0.1' }]", "on none of b's subnets"),
        ("routes = [{ to = '::/0', via = '10.0.0.1' }]", "not of the family"),
        ("routes = [{ to = 'default', via = 'fe80::1' }]", "needs `interface` too"),
        ("routes = [{ to = 'default' }]", "needs `via` or `interface`"),
        ("files.'/etc/hosts' = ''", "under /run"),
        ("files.'/run/../etc/hosts' = ''", "under /run"),
        (&format!("{gateway}lan.interfaces = ['eth1']"), "b has no interface `eth1`"),
        (&format!("{gateway}lan.interfaces = ['eth0']"), "which is the WAN"),
        (
            "bridges = [{ name = 'br0', ports = ['eth0'] }]\n\
             [host.portgate]\nlan.interfaces = ['br0']\nwan.interface = 'eth0'",
            "`eth0` is a port of `br0`",
        ),
        (&format!("{gateway}nat.max_sesions = 1"), "did you mean `max_sessions`?"),
        (&format!("{gateway}state_dir = '/var/tmp'"), "the lab sets state_dir"),
    ] {
        let text = format!("{PAIR}{more}");
        let message = parse(&text).err().unwrap_or_else(|| panic!("{more} was accepted")).0;
        let place = format!("lab.toml:{}:", text.lines().count());
        assert!(message.contains(words) && message.contains(&place), "{more}:\n{message}");
    }
    assert!(parse("").err().unwrap().0.contains("no [[host]]"));
    assert!(parse(&"#".repeat(TopologyFile::MAX_BYTES + 1)).err().unwrap().0.contains("1 MiB"));
}

#[test]
fn a_file_from_windows_says_the_same() {
    let text = sample("tayga.toml");
    let utf16 = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let bytes = Vec::from_iter(utf16.encode_utf16().flat_map(u16::to_le_bytes));
    assert_eq!(TopologyFile::decode("lab.toml", &bytes).unwrap().text, text);
}

#[test]
fn rates_losses_and_delays_have_their_units() {
    let link = "[[link]]\nname = 'lan'\nrate = '1.5mbit'\nloss = '0.25 %'\ndelay = '500us'";
    let impairment = parse(&format!("{PAIR}{link}")).unwrap().links[0].impairment;
    assert_eq!(impairment.rate, Some(1_500_000));
    assert_eq!(impairment.to_string(), "1.5 Mbit/s, 0.25% loss, 0.5 ms delay");
}

#[test]
fn only_a_chain_is_drawn_as_one_and_only_what_is_alike_as_a_stack() {
    let chain = Layout::of(&Scenario::Cascade.file().parse().unwrap()).to_string();
    assert!(chain.matches('|').count() == 3 && !chain.contains(" on "), "{chain}");
    let b4s = Layout::of(&parse(&sample("three-b4s.toml")).unwrap()).to_string();
    assert!(!b4s.contains('|') && b4s.matches(" on access ").count() == 4, "{b4s}");

    let siblings = r#"
        [[host]]
        name = "pc{n}"
        count = 3
        interfaces = [{ name = "eth0", link = "lan{n}" }]
        [[host]]
        name = "home{n}"
        count = 2
        interfaces = [{ name = "lan", link = "lan{n}" }, { name = "wan", link = "access" }]
        [[host]]
        name = "other"
        interfaces = [{ name = "lan", link = "lan3" }, { name = "wan", link = "access" }]
    "#;
    let svg = drawing::svg(&Layout::of(&parse(siblings).unwrap()), "");
    for title in ["pc1 … pc2 (2)", "lan1 … lan2 (2)", "home1 … home2 (2)", "pc3", "lan3"] {
        assert!(svg.contains(&format!(">{title}<")), "{title}: {svg}");
    }
}

#[test]
fn two_hundred_homes_fit_on_a_screen() {
    let layout = Layout::of(&parse(&sample("200-homes.toml")).unwrap());
    assert_eq!((layout.hosts.len(), layout.links.len()), (402, 202));
    assert!((layout.to_string() + &layout.describe_links()).lines().count() < 25);

    let svg = drawing::svg(&layout, "<&>");
    let (mut reader, mut elements) = (quick_xml::Reader::from_str(&svg), 0);
    loop {
        match reader.read_event().unwrap() {
            quick_xml::events::Event::Start(_) | quick_xml::events::Event::Empty(_) => elements += 1,
            quick_xml::events::Event::Eof => break,
            _ => {}
        }
    }
    assert!(elements < 70, "{svg}");
    assert_eq!((svg.matches("<g ").count(), svg.matches("<line ").count()), (7, 6));
    assert!(
        svg.contains("home1 … home200 (200)") && svg.contains("100.64.0.2/16 … 100.64.0.201/16"),
        "{svg}"
    );
}
