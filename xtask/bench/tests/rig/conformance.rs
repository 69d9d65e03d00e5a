//! The conformance run tells apart gateways whose behaviour is known.

use std::path::Path;

use gateway::lab::{AFTR, Gateway};

use crate::nics::{cable, lend};
use crate::support::*;

/// Each named row of the gateway's column must contain its text.
fn assert_column(run: &Run, kind: &str, gateway: &str, expected: &[(&str, &str)]) {
    for (check, text) in expected {
        let is_check = |row: &&serde_json::Value| row["name"].as_str().unwrap().starts_with(check);
        let cell = &run.rows("conformance", kind).iter().find(is_check).expect(check)[gateway];
        assert!(
            cell.as_str().is_some_and(|it| it.contains(text)),
            "{gateway}, {check}: {cell} lacks {text:?}"
        );
    }
}

fn add(bench: &Bench, name: &str, start: &str) -> String {
    bench.nat(name, "nat44", &format!("start = '''set -e\n{start}\n'''\ntimeout = '2m'"));
    format!(" --nat={name}.toml")
}

fn portgate(keys: &str) -> String {
    let ends =
        "state_dir = '/run/state'\nwan.interface = '$WAN'\nlan.interfaces = ['$LAN']\ndatapath.mode = 'tc'";
    format!("cat > /run/a.toml <<END\n{ends}\n{keys}\nEND\nexec $PORTGATE run --config /run/a.toml")
}

/// A chain on the hook, at a priority, in a table of its own.
fn chain(kind: &str, hook: &str, priority: i32, rules: &str) -> String {
    format!(
        "nft 'table ip {hook} {{ chain c {{ type {kind} hook {hook} priority {priority}; {rules}; }}; }}'\n"
    )
}

const PCP: [(&str, &str); 5] = [
    ("PCP: ANNOUNCE", "met: SUCCESS"),
    ("PCP: MAP", "met: granted, and forwards"),
    ("PCP: deletion", "met: the port closes"),
    ("PCP: unknown version", "met: UNSUPP_VERSION"),
    ("PCP: address mismatch", "met: ADDRESS_MISMATCH"),
];
const NATPMP_AND_UPNP: [(&str, &str); 6] = [
    ("NAT-PMP: mapping", "met: granted, and forwards"),
    ("NAT-PMP: deletion", "met: the port closes"),
    ("UPnP: discovery", "met"),
    ("UPnP: AddPortMapping", "met: granted, and forwards"),
    ("UPnP: DeletePortMapping", "met: the port closes"),
    ("UPnP: a mapping for another host", "UPnP error"),
];
const PORTGATE: [(&str, &str); 12] = [
    ("REQ-1:", "met: endpoint-independent"),
    ("REQ-3:", "met"),
    ("REQ-3a", "met"),
    ("REQ-5:", "not seen: still there after"),
    ("REQ-6:", "not seen: no mapping ended"),
    ("REQ-8", "met: address-dependent"),
    ("REQ-9a", "met: external"),
    ("REQ-11", "met"),
    ("REQ-12:", "met"),
    ("REQ-12a", "met"),
    ("REQ-14", "met: in any order"),
    ("PCP: external address", "met: 203.0.113.1"),
];

#[test]
fn known_gateways_are_told_apart_and_one_that_does_not_translate_has_no_column() {
    let bench = Bench::new();
    let masquerade = |how: &str| chain("nat", "postrouting", 100, &format!("oifname wan {how}"));
    let brief = "for timer in /proc/sys/net/netfilter/nf_conntrack_udp_timeout*; do echo 5 > $timer; done\n";
    let pool = "ip address add 203.0.113.2/24 dev wan\n";
    // These pass the rig's first trial, to ports 7 and 9, as any NAT with one address does.
    let by = |key: &str| masquerade(&format!("udp dport {{ 7, 9 }} masquerade; oifname wan snat to {key}"));
    let arbitrary = by("numgen inc mod 2 map { 0 : 203.0.113.1, 1 : 203.0.113.2 }");
    let paired = by("ip saddr map { 192.168.1.10/31 : 203.0.113.1, 192.168.1.12/31 : 203.0.113.2 }");
    let deaf = chain("filter", "prerouting", -450, "ip protocol icmp drop; ip frag-off & 0x3fff != 0 drop");
    let peers_errors = chain("filter", "prerouting", -450, "ip protocol icmp ip saddr 203.0.113.11 drop");
    let files = [
        add(
            &bench,
            "one-way",
            &(masquerade("masquerade") + &chain("filter", "forward", 0, "iifname wan udp sport > 9 drop")),
        ),
        add(&bench, "open", &portgate("nat.filtering = 'endpoint-independent'\nnat.udp_timeout = 5")),
        add(
            &bench,
            "strict",
            &portgate("nat.filtering = 'address-and-port-dependent'\npcp.natpmp = false\nupnp.igd = '1'"),
        ),
        add(&bench, "random", &(masquerade("masquerade random") + brief)),
        add(&bench, "arbitrary", &format!("{pool}{deaf}{arbitrary}")),
        add(&bench, "paired", &format!("{pool}{peers_errors}{paired}")),
    ];
    let run =
        bench.run(&format!("--only=conformance --idle=10s --nat=miniupnpd{}", files.concat())).expect(1);
    run.assert_says(&["conformance, one-way", "it does not translate"]);
    assert_eq!(run.json["failures"].as_object().unwrap().len(), 1);
    assert!(run.rows("conformance", "nat44").iter().all(|row| row.get("one-way").is_none()));

    let column = |gateway, expected: &[(&str, &str)]| assert_column(&run, "nat44", gateway, expected);
    column("portgate, XDP", &[&PORTGATE[..], &PCP, &NATPMP_AND_UPNP, &[("UPnP: version", "IGD 2")]].concat());
    column(
        "open",
        &[
            ("REQ-8", "met: endpoint-independent"),
            ("REQ-5:", "departs: ends between"),
            ("REQ-6:", "met: refreshes"),
            ("REQ-6a", "does not refresh"),
        ],
    );
    column(
        "strict",
        &[
            ("REQ-8", "departs: address-and-port-dependent"),
            ("REQ-9:", "met"),
            ("NAT-PMP: mapping", "not seen: no NAT-PMP"),
            ("UPnP: version", "IGD 1"),
        ],
    );
    column(
        "nftables masquerade",
        &[
            ("REQ-1:", "met: endpoint-independent"),
            ("REQ-2", "not seen: one external address"),
            ("REQ-3:", "departs: hosts share a port"),
            ("REQ-4", "departs: kept only while the port is free"),
            ("REQ-8", "departs: address-and-port-dependent"),
            ("REQ-9:", "departs"),
            ("REQ-12a", "met"),
            ("REQ-14", "met"),
            ("PCP: ANNOUNCE", "no answer"),
            ("PCP: MAP", "not seen: no PCP"),
            ("UPnP: discovery", "no answer"),
        ],
    );
    column(
        "random",
        &[
            ("REQ-1:", "departs: address-and-port-dependent"),
            ("REQ-4", "departs: not kept"),
            ("REQ-5:", "departs: ends between"),
            ("REQ-6:", "met: refreshes"),
            ("REQ-6a", "refreshes"),
        ],
    );
    column(
        "arbitrary",
        &[("REQ-2", "departs: arbitrary"), ("REQ-12b", "departs"), ("REQ-14", "departs: none")],
    );
    column("paired", &[("REQ-2", "met: paired"), ("REQ-12a", "departs"), ("REQ-12b", "met")]);
    let reported = [("UPnP: external address", "11.0.0.1, though packets leave from 203.0.113.1")];
    column("nftables and miniupnpd", &[&PCP[..], &NATPMP_AND_UPNP, &reported].concat());
}

#[test]
fn a_nat64_and_an_aftr_are_examined_in_a_lab() {
    let run = Bench::new().run("--only=conformance --idle=1s --kind=aftr --nat=tayga").expect(0);
    for kind in ["nat64", "aftr"] {
        assert_column(&run, kind, "portgate, XDP", &[&PORTGATE[..], &PCP].concat());
    }
    let tayga = [("REQ-1:", "met"), ("REQ-8", "departs"), ("PCP: ANNOUNCE", "no answer")];
    assert_column(&run, "nat64", "tayga and nftables", &tayga);
}

#[test]
fn a_gateway_behind_the_nics_is_examined() {
    let bench = Bench::new();
    let far = cable(&bench);
    lend(&bench);
    let line = "--nics to-lan to-wan --only=conformance --idle=1s";
    bench.run(line).expect(1).assert_says(&["to-lan and to-wan: it does not translate"]);
    let gateway =
        Gateway::new("far", &far, &Path::new(RIG).with_file_name("portgate"), "wan", &["lan"]).unwrap();
    gateway.configure(&format!("datapath.mode = 'tc'\naftr.address = '{AFTR}'")).unwrap();
    gateway.start().unwrap();
    for kind in ["nat44", "aftr"] {
        let run = bench.run(&format!("{line} --kind={kind}")).expect(0);
        assert_column(&run, kind, "the gateway between to-lan and to-wan", &[&PORTGATE[..], &PCP].concat());
    }
    bench.run("--only=conformance --idle=3").expect(2).assert_says(&["from 1s to 2h"]);
}
